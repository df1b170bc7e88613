// Runs numbered tasks on several threads: OpenMP's where present, else the standard library's.
#pragma once

#include <algorithm>
#include <atomic>
#include <exception>

#include "fastrope/detail/config.hpp"

#ifdef _OPENMP
#include <omp.h>
#else
#include <thread>
#include <vector>
#ifdef __linux__
#include <sched.h>
#endif
#endif

namespace fastrope::detail {

inline int available_threads() {
#ifdef _OPENMP
  return omp_get_max_threads();
#else
#ifdef __linux__
  cpu_set_t allowed;
  if (sched_getaffinity(0, sizeof allowed, &allowed) == 0) return CPU_COUNT(&allowed);
#endif
  return std::max(1, static_cast<int>(std::thread::hardware_concurrency()));
#endif
}

/// Refers to a callable (task, worker) without copying it.
class TaskRef {
 public:
  template <class Body>
  TaskRef(const Body& body)
      : body_(&body), call_([](const void* erased, Index task, int worker) {
          (*static_cast<const Body*>(erased))(task, worker);
        }) {}

  void operator()(Index task, int worker) const { call_(body_, task, worker); }

 private:
  const void* body_;
  void (*call_)(const void*, Index, int);
};

/// Hands out tasks in order, and keeps the first exception.
class TaskQueue {
 public:
  TaskQueue(Index tasks, TaskRef body) : tasks_(tasks), body_(body) {}

  void drain(int worker) noexcept {
    try {
      for (Index task = next_++; task < tasks_ && !failed_; task = next_++) body_(task, worker);
    } catch (...) {
      if (!failed_.exchange(true)) error_ = std::current_exception();
    }
  }

  void rethrow() const {
    if (error_) std::rethrow_exception(error_);
  }

 private:
  Index tasks_;
  TaskRef body_;
  std::atomic<Index> next_{0};
  std::atomic<bool> failed_{false};
  std::exception_ptr error_;
};

/// Calls body(task, worker) for every task, with worker < threads; worker 0 is the calling thread.
/// Which worker gets which task varies, so results must depend on the task alone. After an
/// exception no more tasks start, and it is thrown here once the running ones have ended.
[[gnu::noinline]] inline void parallel_for(int threads, Index tasks, TaskRef body) {
  const int team = static_cast<int>(std::min<Index>(threads, tasks));
  TaskQueue queue(tasks, body);
  if (team <= 1) {
    queue.drain(0);
  } else {
#ifdef _OPENMP
#pragma omp parallel num_threads(team)
    queue.drain(omp_get_thread_num());
#else
    std::vector<std::thread> helpers(to_size(team - 1));
    try {
      int worker = 0;
      for (std::thread& helper : helpers) helper = std::thread(&TaskQueue::drain, &queue, ++worker);
    } catch (const std::exception&) {  // The threads that did start do all the work.
    }
    queue.drain(0);
    for (std::thread& helper : helpers) {
      if (helper.joinable()) helper.join();
    }
#endif
  }
  queue.rethrow();
}

}  // namespace fastrope::detail

// The numbered tasks of one parallel step, and the loop that every worker runs on them.
#pragma once

#include <atomic>
#include <exception>

#include "fastrope/detail/arithmetic.hpp"

namespace fastrope::FASTROPE_DETAIL {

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

/// Hands out tasks in order, and keeps the first exception. No task starts after that.
class TaskQueue {
 public:
  TaskQueue(Index tasks, TaskRef body) : tasks_(tasks), body_(body) {}

  /// Runs tasks until none is left, or until `*pause` is set at the end of one. They get the
  /// rounding mode and the treatment of subnormals of the thread that made the queue, so that a
  /// result does not depend on whose thread this is.
  [[gnu::noinline]] void drain(int worker, const std::atomic<bool>* pause = nullptr) noexcept {
    const ArithmeticState own_arithmetic = ArithmeticState::of_this_thread();
    arithmetic_.give_to_this_thread();
    try {
      for (Index task = next_++; task < tasks_ && !failed_; task = next_++) {
        body_(task, worker);
        if (pause != nullptr && *pause) break;
      }
    } catch (...) {
      if (!failed_.exchange(true)) error_ = std::current_exception();
    }
    own_arithmetic.give_to_this_thread();
  }

  bool has_tasks() const { return next_ < tasks_; }

  void rethrow() const {
    if (error_) std::rethrow_exception(error_);
  }

 private:
  Index tasks_;
  TaskRef body_;
  ArithmeticState arithmetic_ = ArithmeticState::of_this_thread();
  std::atomic<Index> next_{0};
  std::atomic<bool> failed_{false};
  std::exception_ptr error_;
};

}  // namespace fastrope::FASTROPE_DETAIL

// Runs numbered tasks on several threads: OpenMP's where they can be used, else the library's pool.
#pragma once

#include <algorithm>

#include "fastrope/detail/config.hpp"
#include "fastrope/detail/threads/pool.hpp"
#include "fastrope/detail/threads/process.hpp"
#include "fastrope/detail/threads/task_queue.hpp"

#ifdef _OPENMP
#include <omp.h>
#endif

namespace fastrope::FASTROPE_DETAIL {

/// Drains the queue on up to `team` threads, of which the calling one is worker 0.
inline void run_team(int team, TaskQueue& queue) {
#ifdef _OPENMP
  // In a child, GCC's OpenMP would wait for ever for the threads that it had in the parent.
  if (!may_be_forked()) {
#pragma omp parallel num_threads(team)
    queue.drain(omp_get_thread_num());
    return;
  }
#endif
  ThreadPool::run(team, queue);
}

/// Calls body(task, worker) for every task, with worker < threads; worker 0 is the calling thread.
/// Which worker gets which task varies, so results must depend on the task alone. After an
/// exception no more tasks start, and it is thrown here once the running ones have ended.
[[gnu::noinline]] inline void parallel_for(int threads, Index tasks, TaskRef body) {
  const int team = static_cast<int>(std::min<Index>(threads, tasks));
  if (team <= 1) {
    for (Index task = 0; task < tasks; ++task) body(task, 0);
    return;
  }
  TaskQueue queue(tasks, body);
  run_team(team, queue);
  queue.rethrow();
}

}  // namespace fastrope::FASTROPE_DETAIL

// A proof that workers run side by side, with no clock.
#pragma once

#include <sched.h>

#include <atomic>

#include "fastrope/detail/threads.hpp"

namespace support {

/// Has `parallel_for` run `team` tasks that each wait for all the others, so it returns only if
/// there are that many threads. Returns whether they were workers 0, …, team − 1.
template <class ParallelFor>
bool workers_meet(int team, const ParallelFor& parallel_for) {
  std::atomic<int> arrived{0};
  std::atomic<int> workers{0};
  parallel_for(team, team, [&](fastrope::Index, int worker) {
    workers |= 1 << worker;
    ++arrived;
    while (arrived < team) sched_yield();
  });
  return workers == (1 << team) - 1;
}

/// detail::parallel_for on the library's own pool, even in a build with OpenMP.
inline void on_own_pool(int threads, fastrope::Index tasks, fastrope::detail::TaskRef body) {
  fastrope::detail::TaskQueue queue(tasks, body);
  fastrope::detail::ThreadPool::run(threads, queue);
  queue.rethrow();
}

}  // namespace support

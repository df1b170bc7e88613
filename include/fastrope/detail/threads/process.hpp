// How many threads this process can use, and whether it was forked. Each answer is read from the
// system once, and again after a fork.
#pragma once

#include <algorithm>
#include <atomic>

#include "fastrope/detail/threads/cpu_quota.hpp"
#include "fastrope/detail/threads/fork.hpp"

#ifdef _OPENMP
#include <omp.h>
#elif defined(__linux__)
#include <sched.h>
#else
#include <thread>
#endif

// A fork handler ends with the shared library that set it, so each library keeps its own answers.
#pragma GCC visibility push(hidden)

namespace fastrope::FASTROPE_DETAIL {

enum class Origin { unknown, exec, fork };

inline std::atomic<Origin> known_origin{Origin::unknown};
inline std::atomic<int> known_quota{0};   // 0 until it is read
inline thread_local int known_cores = 0;  // the same; each thread has an affinity of its own

/// Set on loading, because the host may start OpenMP's threads and fork before its first call.
inline const bool forks_are_watched = on_fork(nullptr, nullptr, [] {
  known_origin = Origin::fork;
  known_quota = 0;
  known_cores = 0;
});

/// False only if this process is known not to be a copy made by fork().
inline bool may_be_forked() {
#ifdef __linux__
  if (known_origin == Origin::unknown) {  // The fork may have come before the loading.
    known_origin = is_marked_as_forked("/proc/self/stat") ? Origin::fork : Origin::exec;
  }
#endif
  return !forks_are_watched || known_origin == Origin::fork;
}

/// OpenMP's thread count, or else the cores that the calling thread may run on.
inline int allowed_cores() {
#ifdef _OPENMP
  return omp_get_max_threads();
#else
  if (known_cores == 0) {
#ifdef __linux__
    cpu_set_t allowed[8];  // for 8192 cores, the most that Linux can be built for
    const bool read = sched_getaffinity(0, sizeof allowed, allowed) == 0;
    known_cores = read ? CPU_COUNT_S(sizeof allowed, allowed) : 1;
#else
    known_cores = std::max(1, static_cast<int>(std::thread::hardware_concurrency()));
#endif
  }
  return known_cores;
#endif
}

/// What a thread count of 0 stands for.
[[gnu::noinline]] inline int available_threads() {
#ifdef __linux__
  if (known_quota == 0) known_quota = cpu_quota("/proc/self/cgroup", "/sys/fs/cgroup");
  return std::min(allowed_cores(), known_quota.load());
#else
  return allowed_cores();
#endif
}

}  // namespace fastrope::FASTROPE_DETAIL

#pragma GCC visibility pop

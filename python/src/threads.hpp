// Runs the library's jobs on PyTorch's OpenMP threads.
//
// Those threads spin for a while after each of PyTorch's operations, so a second pool would have to
// compete with them for the cores. The module links no OpenMP runtime of its own. It looks up the
// one that PyTorch has loaded, by the entry point that GCC's, LLVM's and Intel's all have.
#pragma once

#include <dlfcn.h>

#include <algorithm>
#include <atomic>
#include <functional>

#include "binding.hpp"
#include "fastrope/core/errors.hpp"
#include "fastrope/core/limits.hpp"
#include "fastrope/core/threading.hpp"
#include "fastrope/detail/threads.hpp"

namespace fastrope::python {

struct OpenMp {
  void (*parallel)(void (*body)(void*), void* data, unsigned threads, unsigned flags) = nullptr;
  int (*max_threads)() = nullptr;
};

/// Read and written only with the GIL held.
inline OpenMp borrowed_openmp;

/// Borrows the OpenMP runtime that a loaded shared library depends on. Returns whether it has one.
inline bool borrow_threads_of(const char* library_path) {
  void* const library = dlopen(library_path, RTLD_LAZY | RTLD_NOLOAD);
  if (library == nullptr) return false;
  OpenMp found;
  found.parallel = reinterpret_cast<decltype(found.parallel)>(dlsym(library, "GOMP_parallel"));
  found.max_threads = reinterpret_cast<int (*)()>(dlsym(library, "omp_get_max_threads"));
  if (found.parallel == nullptr || found.max_threads == nullptr) return false;
  borrowed_openmp = found;
  return true;
}

inline void run_on_openmp(const OpenMp& openmp, int count, const std::function<void(int)>& job) {
  // In a child, GCC's OpenMP would wait for ever for the threads that it had in the parent.
  if (detail::may_be_forked()) {
    detail::parallel_for(count, count, [&](Index at, int) { job(static_cast<int>(at)); });
    return;
  }
  std::atomic<int> next{0};
  auto take_jobs = [&] {
    for (int at = next++; at < count; at = next++) job(at);
  };
  // Never a smaller team than PyTorch's: GCC's OpenMP would end the other threads, and PyTorch's
  // next operation would have to start them again.
  const auto team = static_cast<unsigned>(std::max(count, openmp.max_threads()));
  openmp.parallel([](void* body) { (*static_cast<decltype(take_jobs)*>(body))(); }, &take_jobs,
                  team, 0);
}

/// Only a call on tensors borrows. Once PyTorch's threads have started, its operations hang in a
/// forked child, and a program that gave us only NumPy's arrays has no reason to expect that.
inline Threading threading_for(Index threads, bool borrows) {
  detail::require_between("threads", threads, 0, limits::threads);
  Threading threading;
  threading.threads = static_cast<int>(threads);
  if (borrows && borrowed_openmp.parallel != nullptr) {
    threading.parallel_for = [openmp = borrowed_openmp](int count, const auto& job) {
      run_on_openmp(openmp, count, job);
    };
  }
  return threading;
}

inline Threading threading_for(const Threads& given) {
  return threading_for(nb::cast<Index>(given[0]), nb::cast<bool>(given[1]));
}

}  // namespace fastrope::python

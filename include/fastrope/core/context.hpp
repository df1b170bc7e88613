// What every part of one call shares: its threads, its kernels and its progress.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <functional>

#include "fastrope/core/errors.hpp"
#include "fastrope/core/limits.hpp"
#include "fastrope/core/options.hpp"
#include "fastrope/detail/simd/dispatch.hpp"
#include "fastrope/detail/threads.hpp"

namespace fastrope::detail {

class Context {
 public:
  /// Throws InvalidArgument for a thread count out of range or a set this processor lacks.
  explicit Context(const Options& options)
      : progress_(options.progress),
        memory_limit_(static_cast<double>(options.memory_limit)),
        threads_(options.threads == 0 ? available_threads() : options.threads),
        set_(options.instruction_set == InstructionSet::automatic ? best_instruction_set()
                                                                  : options.instruction_set) {
    require_between("options.threads", options.threads, 0, limits::threads);
    if (!is_supported(set_)) {
      fail("options.instruction_set is ", to_string(set_), "; it must be one this processor has");
    }
  }

  int threads() const { return threads_; }
  double memory_limit() const { return memory_limit_; }
  InstructionSet instruction_set() const { return set_; }

  /// The threads worth waking for work of this many cycles.
  int threads_for(double cycles) const {
    return static_cast<int>(std::clamp(cycles / 5e4, 1.0, static_cast<double>(threads_)));
  }

  /// Calls body(task, worker) for every task, with worker < threads.
  void parallel_for(int threads, Index tasks, TaskRef body) const {
    detail::parallel_for(threads, tasks, body);
  }

  template <class Real>
  const Kernels<Real>& kernels() const {
    return kernels_for<Real>(set_);
  }

  /// Adds a share of the whole call. Any worker may; only the calling thread tells the caller.
  void advance(double share, int worker) const {
    if (!progress_) return;
    const auto step = static_cast<std::int64_t>(std::clamp(share, 0.0, 1.0) * whole);
    const double done = std::min(static_cast<double>(done_ += step) / whole, 0.999);
    if (worker == 0 && !progress_(done)) {
      fail<Cancelled>("options.progress cancelled the call at ", 100 * done, "%");
    }
  }

  void finish() const {
    if (progress_) progress_(1);
  }

 private:
  static constexpr double whole = 0x1p48;

  const std::function<bool(double)>& progress_;
  double memory_limit_;
  int threads_;
  InstructionSet set_;
  mutable std::atomic<std::int64_t> done_{0};
};

}  // namespace fastrope::detail

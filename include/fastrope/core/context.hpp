// What every part of one call shares: its threads, its kernels and its progress.
#pragma once

#include <pthread.h>
#include <sched.h>

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <ctime>
#include <exception>
#include <functional>
#include <optional>

#include "fastrope/core/errors.hpp"
#include "fastrope/core/limits.hpp"
#include "fastrope/core/options.hpp"
#include "fastrope/core/tools.hpp"
#include "fastrope/detail/arithmetic.hpp"
#include "fastrope/detail/threads.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Made on the calling thread, from options that outlive it. While it lives, that thread and its
/// workers compute in the default floating-point environment.
class Context {
 public:
  /// Throws InvalidArgument for a thread count out of range, and for an instruction set that this
  /// processor or the toolkit lacks.
  [[gnu::noinline]] Context(const Options& options, const Tools& tools)
      : arithmetic_(std::in_place),
        progress_(options.progress),
        host_pool_(options.parallel_for),
        memory_limit_(static_cast<double>(options.memory_limit)),
        threads_(options.threads == 0 ? available_threads() : options.threads),
        set_(choose_set(options.instruction_set, tools.allowed.instruction_sets)),
        in_float_(tools.kernels.in_float(set_)),
        in_double_(tools.kernels.in_double(set_)),
        gives_reports_(tools.gives_reports) {
    require_between("options.threads", options.threads, 0, limits::threads);
  }
  Context(Options&&, const Tools&) = delete;

  /// For work within one task. It tells the caller nothing.
  Context on_one_thread() const { return {*this, 1}; }

  int threads() const { return threads_; }
  bool reports_progress() const { return reports_progress_; }
  bool gives_reports() const { return gives_reports_; }
  double memory_limit() const { return memory_limit_; }
  InstructionSet instruction_set() const { return set_; }

  /// The threads worth waking for work of this many cycles.
  int threads_for(double cycles) const {
    return static_cast<int>(std::clamp(cycles / 5e4, 1.0, static_cast<double>(threads_)));
  }

  /// Calls body(task, worker) for every task, with worker < threads, on the host's pool if there is
  /// one. No two tasks run as the same worker at once. Any worker may be on any thread.
  [[gnu::noinline]] void parallel_for(int threads, Index tasks, TaskRef body) const {
    const int team = static_cast<int>(std::min<Index>(threads, tasks));
    if (reports_progress_ && team > 1) return run_watched(team, tasks, body);
    run(team, tasks, body);
  }

  template <class Real>
  const Kernels<Real>& kernels() const {
    if constexpr (sizeof(Real) == 4) return *in_float_;
    if constexpr (sizeof(Real) == 8) return *in_double_;
  }

  /// Adds a share of the whole call. Any worker may; only the calling thread tells the caller.
  /// Once the caller has stopped the call, it throws on every worker, so that none finishes a long
  /// task.
  void advance(double share) const {
    if (reports_progress_) add_progress(share);
  }

  void finish() const {
    if (progress_) progress_(1);
  }

 private:
  static constexpr double whole = 0x1p48;
  /// The most work that a host's pool goes on with before the caller hears of it.
  static constexpr double unreported_share = 1.0 / 32;

  Context(const Context& whole_call, int threads)
      : progress_(whole_call.progress_),
        host_pool_(whole_call.host_pool_),
        memory_limit_(whole_call.memory_limit_),
        threads_(threads),
        set_(whole_call.set_),
        in_float_(whole_call.in_float_),
        in_double_(whole_call.in_double_),
        gives_reports_(whole_call.gives_reports_),
        reports_progress_(false) {}

  static InstructionSet choose_set(InstructionSet asked, unsigned allowed) {
    if (!is_supported(asked))
      fail("options.instruction_set is ", to_string(asked), "; it must be one this processor has");
    for (const InstructionSet set : instruction_sets) {
      const bool is_wanted = asked == InstructionSet::automatic || asked == set;
      if (is_wanted && (allowed & bit_of(set)) != 0 && is_supported(set)) return set;
    }
    if (asked != InstructionSet::automatic)
      fail("options.instruction_set is ", to_string(asked), "; it must be one the toolkit has");
    fail("this processor has instruction sets up to ", to_string(best_instruction_set()),
         "; the toolkit must list one of them");
  }

  bool on_calling_thread() const { return pthread_equal(pthread_self(), calling_thread_) != 0; }

  void run(int team, Index tasks, TaskRef body) const {
    if (host_pool_ && team > 1) return run_on_host_pool(team, tasks, body);
    detail::parallel_for(team, tasks, body);
  }

  /// Only the calling thread can learn that the call is cancelled. So once it has no task left, it
  /// goes on reporting until the other workers have finished theirs.
  void run_watched(int team, Index tasks, TaskRef body) const {
    std::atomic<Index> started{0};
    std::atomic<int> running{0};
    struct Running {
      std::atomic<int>& count;
      ~Running() { --count; }
    };
    run(team, tasks, [&](Index task, int worker) {
      const bool is_caller = on_calling_thread();
      if (is_caller) caller_works_ = true;
      {
        ++running;
        const Running counted{running};
        ++started;
        body(task, worker);
      }
      if (!is_caller || (started < tasks && !report_due_)) return;
      report_while(running);
      caller_works_ = false;
    });
    caller_works_ = false;
    // The other workers may have taken every task, or the last ones.
    if (done_ != reported_) add_progress(0);
  }

  /// It sleeps for a small part of the time that it has waited, so that it delays no call by much.
  void report_while(const std::atomic<int>& running) const {
    const auto seconds = [] {
      timespec now{};
      clock_gettime(CLOCK_MONOTONIC, &now);
      return static_cast<double>(now.tv_sec) + 1e-9 * static_cast<double>(now.tv_nsec);
    };
    for (const double start = seconds(); running > 0;) {
      const double waited = seconds() - start;
      if (waited < 0.01) {
        sched_yield();
      } else {
        report_progress();
        const timespec pause{0, static_cast<long>(1e9 * std::min(waited / 16, 0.02))};
        nanosleep(&pause, nullptr);
      }
    }
  }

  [[gnu::noinline]] void add_progress(double share) const {
    if (stopped_) std::rethrow_exception(stop_);
    done_ += static_cast<std::int64_t>(std::clamp(share, 0.0, 1.0) * whole);
    if (on_calling_thread()) {
      report_progress();
    } else if (!caller_works_ &&
               static_cast<double>(done_ - reported_) >= unreported_share * whole) {
      report_due_ = true;
    }
  }

  [[gnu::noinline]] void report_progress() const {
    reported_ = done_.load();
    const double done = std::min(static_cast<double>(reported_) / whole, 0.999);
    try {
      if (!progress_(done))
        fail<Cancelled>("options.progress cancelled the call at ", 100 * done, "%");
    } catch (...) {
      stop_ = std::current_exception();
      stopped_ = stop_ != nullptr;
      throw;
    }
  }

  /// The host may keep the calling thread waiting while its own threads work. So when a report is
  /// due, the jobs end early; the calling thread reports, and hands the host the rest.
  void run_on_host_pool(int team, Index tasks, TaskRef body) const {
    TaskQueue queue(tasks, body);
    std::atomic<int> started{0};
    // Workers are numbered as they start, so a pool's mistake cannot make two share their scratch.
    const std::function<void(int)> job = [&](int) {
      const int worker = started++;
      if (worker < team) queue.drain(worker, &report_due_);
    };
    while (queue.has_tasks()) {
      started = 0;
      host_pool_(team, job);
      queue.rethrow();
      if (started != team) {
        fail("parallel_for ran ", started.load(), " jobs of ", team, "; it must run each one once");
      }
      if (report_due_.exchange(false)) report_progress();
    }
  }

  std::optional<DefaultArithmetic> arithmetic_;  // only in the context of a whole call
  const std::function<bool(double)>& progress_;
  const ParallelFor& host_pool_;
  pthread_t calling_thread_ = pthread_self();
  double memory_limit_;
  int threads_;
  InstructionSet set_;
  const Kernels<float>* in_float_;
  const Kernels<double>* in_double_;
  bool gives_reports_;
  bool reports_progress_ = static_cast<bool>(progress_);
  mutable std::atomic<std::int64_t> done_{0};      // in units of 1 / whole
  mutable std::atomic<std::int64_t> reported_{0};  // done_ at the last report
  mutable std::atomic<bool> report_due_{false};
  mutable std::atomic<bool> caller_works_{false};  // on a task, and so reports of its own accord
  mutable std::exception_ptr stop_;                // what ended the call; written before stopped_
  mutable std::atomic<bool> stopped_{false};
};

/// Lets a call be cancelled in the middle of a long step that reports no progress of its own.
class CancellationPoll {
 public:
  explicit CancellationPoll(const Context& context) : context_(context) {}

  /// Counts roughly so many multiplications, and asks after each few milliseconds' worth.
  void after(Index operations) {
    if ((operations_ += operations) < Index{1} << 20) return;
    operations_ = 0;
    context_.advance(0);
  }

 private:
  const Context& context_;
  Index operations_ = 0;
};

}  // namespace fastrope::FASTROPE_DETAIL

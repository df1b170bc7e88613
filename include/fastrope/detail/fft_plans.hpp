// What the plans of Fourier transforms share: the lock on FFTW's planner, and a small cache.
//
// A process has only one FFTW. So its lock, and the counters that say whether a plan is still
// valid, have the same names in every release and for every target, and all plug-ins share them.
// Their types must never change. The cache belongs to one release, and serves all its targets.
#pragma once

#include <atomic>
#include <memory>
#include <mutex>
#include <new>
#include <utility>

#include "fastrope/detail/config.hpp"
#include "fastrope/detail/threads/fork.hpp"

namespace fastrope {
namespace FASTROPE_DETAIL {

/// Makes the mutex that `Get` returns, which is never destroyed. fork() waits for it, so that a
/// child finds it unlocked, and finds what it guards whole.
template <std::mutex& (*Get)()>
std::mutex* new_fork_safe_mutex() {
  auto* const mutex = new std::mutex;
  const ForkHandler unlock = [] { Get().unlock(); };
  if (on_fork([] { Get().lock(); }, unlock, unlock)) return mutex;
  delete mutex;
  throw std::bad_alloc();
}

}  // namespace FASTROPE_DETAIL

/// Held around every call into FFTW but the execution of a plan, its only thread-safe routine.
/// A host that uses FFTW on other threads locks it around its own such calls, and does not use
/// fastrope, destructors included, or fork() on a thread that holds it. Shared libraries get one
/// instance whatever their default visibility and their release, and it is never destroyed.
[[gnu::visibility("default")]] inline std::mutex& fftw_planner_mutex() {
  static auto* const mutex = detail::new_fork_safe_mutex<fftw_planner_mutex>();
  return *mutex;
}

namespace detail_shared {

/// Counts the calls of release_fft_plans(), which cannot reach the caches of other shared
/// libraries. A plan from an earlier count may have been through fftw_cleanup(), so it is neither
/// executed nor destroyed.
[[gnu::visibility("default")]] inline std::atomic<std::ptrdiff_t>& fft_plan_generation() {
  static std::atomic<std::ptrdiff_t> generation{0};
  return generation;
}

/// Counts how often FFTW's planner for this precision has been found freshly started or cleaned up.
/// fftw_planner_mutex() guards it.
template <class Real>
[[gnu::visibility("default")]] std::ptrdiff_t& eras_begun() {
  static std::ptrdiff_t count = 0;
  return count;
}

}  // namespace detail_shared

inline namespace FASTROPE_RELEASE {
namespace detail_release {

enum class PlanKind { fftw_float, fftw_double, own_float, own_double };

/// Holds the plans that were used last. Plans are made and destroyed outside its lock, so that a
/// hit never waits for the planner.
class FftPlanCache {
 public:
  struct Entry {
    PlanKind kind{};
    Index length = 0;
    Index generation = 0;
    std::shared_ptr<const void> plan;
  };

  /// The cache is never destroyed, as static destructors may still transform, and may run after
  /// fftw_cleanup().
  static FftPlanCache& instance() {
    static auto* const cache = new FftPlanCache;
    return *cache;
  }

  /// Guards the entries. Nothing is allocated, planned or locked while it is held.
  static std::mutex& mutex() {
    static auto* const lock = detail::new_fork_safe_mutex<mutex>();
    return *lock;
  }

  /// Returns the plan of the entry that agrees with `key` in all else, or null if there is none.
  std::shared_ptr<const void> find(const Entry& key) {
    const std::lock_guard<std::mutex> lock(mutex());
    for (int at = 0; at < capacity; ++at) {
      const Entry& entry = entries_[at];
      if (entry.kind != key.kind || entry.length != key.length) continue;
      if (entry.generation == key.generation) return move_to_front(at).plan;
    }
    return nullptr;
  }

  /// Returns the entry that made room, so that the caller destroys it outside the lock.
  Entry insert(Entry entry) {
    const std::lock_guard<std::mutex> lock(mutex());
    std::swap(move_to_front(capacity - 1), entry);
    return entry;
  }

  void clear() {
    Entry dropped[capacity];
    const std::lock_guard<std::mutex> lock(mutex());
    for (int at = 0; at < capacity; ++at) std::swap(entries_[at], dropped[at]);
  }

 private:
  static constexpr int capacity = 24;

  Entry& move_to_front(int at) {
    for (; at > 0; --at) std::swap(entries_[at], entries_[at - 1]);
    return entries_[0];
  }

  Entry entries_[capacity];
};

}  // namespace detail_release

/// Frees the FFT plans that fastrope keeps between calls. A host that goes on using fastrope after
/// fftw_cleanup() or fftwf_cleanup() calls this in between, while no fastrope call is running.
/// It is best called before the clean-up: FFTW lets no plan be freed afterwards, so they are then
/// only forgotten. Operators and factorizations stay valid, and plan again when next used.
inline void release_fft_plans() {
  detail_release::FftPlanCache::instance().clear();
  ++detail_shared::fft_plan_generation();
}

}  // namespace FASTROPE_RELEASE

namespace FASTROPE_DETAIL {

using detail_release::FftPlanCache;
using detail_release::PlanKind;

/// Returns Plan(length), from the cache if it is there. Many threads may run one plan at once. Hold
/// it for one call at most, as the host may clean FFTW up between calls.
template <class Plan>
std::shared_ptr<const Plan> cached_plan(Index length) {
  FftPlanCache& cache = FftPlanCache::instance();
  FftPlanCache::Entry entry{Plan::kind, length, detail_shared::fft_plan_generation(), nullptr};
  entry.plan = cache.find(entry);
  if (!entry.plan) {
    entry.plan = std::shared_ptr<const Plan>(new Plan(length));
    cache.insert(entry);
  }
  return std::static_pointer_cast<const Plan>(entry.plan);
}

}  // namespace FASTROPE_DETAIL
}  // namespace fastrope

// What FFT plans share: the lock on FFTW's planner, and a small cache.
#pragma once

#include <array>
#include <atomic>
#include <memory>
#include <mutex>
#include <new>
#include <utility>

#include "fastrope/detail/config.hpp"
#include "fastrope/detail/threads/fork.hpp"

namespace fastrope {
namespace detail {

/// A mutex for `Get` to return, never destroyed. fork() waits for it, so that a child finds it
/// unlocked, and what it guards whole.
template <std::mutex& (*Get)()>
std::mutex* new_fork_safe_mutex() {
  auto* const mutex = new std::mutex;
  const ForkHandler unlock = [] { Get().unlock(); };
  if (on_fork([] { Get().lock(); }, unlock, unlock)) return mutex;
  delete mutex;
  throw std::bad_alloc();
}

}  // namespace detail

/// Held around every call into FFTW but the execution of a plan, its only thread-safe routine.
/// A host that uses FFTW on other threads locks it around its own such calls, and does not use
/// fastrope, destructors included, or fork() on a thread that holds it. Shared libraries get one
/// instance whatever their default visibility, and it is never destroyed.
[[gnu::visibility("default")]] inline std::mutex& fftw_planner_mutex() {
  static auto* const mutex = detail::new_fork_safe_mutex<fftw_planner_mutex>();
  return *mutex;
}

namespace detail {

/// Guards the lists of plans kept for reuse. Nothing is allocated, planned or locked under it.
[[gnu::visibility("default")]] inline std::mutex& fft_cache_mutex() {
  static auto* const mutex = new_fork_safe_mutex<fft_cache_mutex>();
  return *mutex;
}

/// Counts the calls of release_fft_plans(), which cannot reach the caches of other shared
/// libraries. A plan from an earlier count may have been through fftw_cleanup(), so it is neither
/// executed nor destroyed.
[[gnu::visibility("default")]] inline std::atomic<Index>& fft_plan_generation() {
  static std::atomic<Index> generation{0};
  return generation;
}

/// The plans used last, of either precision. Plans are made and destroyed outside its lock, so
/// that a hit never waits for the planner.
class FftPlanCache {
 public:
  struct Entry {
    Index length = 0;
    std::size_t real_bytes = 0;
    Index generation = 0;
    std::shared_ptr<const void> plan;
  };

  /// Never destroyed: static destructors may still transform, and may run after fftw_cleanup().
  static FftPlanCache& instance() {
    static auto* const cache = new FftPlanCache;
    return *cache;
  }

  /// The plan of the entry that agrees with `key` in all else, or null.
  std::shared_ptr<const void> find(const Entry& key) {
    const std::lock_guard<std::mutex> lock(fft_cache_mutex());
    for (std::size_t at = 0; at < entries_.size(); ++at) {
      const Entry& entry = entries_[at];
      if (entry.length != key.length || entry.real_bytes != key.real_bytes) continue;
      if (entry.generation == key.generation) return move_to_front(at).plan;
    }
    return nullptr;
  }

  /// Returns the entry that made room.
  Entry insert(Entry entry) {
    const std::lock_guard<std::mutex> lock(fft_cache_mutex());
    return std::exchange(move_to_front(entries_.size() - 1), std::move(entry));
  }

  void clear() {
    Entries dropped;
    const std::lock_guard<std::mutex> lock(fft_cache_mutex());
    entries_.swap(dropped);
  }

 private:
  using Entries = std::array<Entry, 24>;

  Entry& move_to_front(std::size_t at) {
    for (; at > 0; --at) std::swap(entries_[at], entries_[at - 1]);
    return entries_.front();
  }

  Entries entries_;
};

}  // namespace detail

/// Frees the FFT plans that fastrope keeps between calls. A host that goes on using fastrope after
/// fftw_cleanup() or fftwf_cleanup() calls this in between, while no fastrope call is running.
/// It is best called before the clean-up: FFTW lets no plan be freed afterwards, so they are then
/// only forgotten. Operators and factorizations stay valid, and plan again when next used.
inline void release_fft_plans() {
  detail::FftPlanCache::instance().clear();
  ++detail::fft_plan_generation();
}

}  // namespace fastrope

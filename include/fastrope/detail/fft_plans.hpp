// What FFT plans share: the lock on FFTW's planner, and a small cache.
#pragma once

#include <array>
#include <atomic>
#include <memory>
#include <mutex>
#include <utility>

#include "fastrope/detail/config.hpp"

namespace fastrope {

/// Held around every call into FFTW but the execution of a plan, its only thread-safe routine.
/// A host that uses FFTW on other threads locks it around its own such calls, and does not use
/// fastrope, destructors included, on a thread that holds it. Shared libraries get one instance
/// whatever their default visibility, and it is never destroyed.
[[gnu::visibility("default")]] inline std::mutex& fftw_planner_mutex() {
  static auto* const mutex = new std::mutex;
  return *mutex;
}

namespace detail {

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
    const std::lock_guard<std::mutex> lock(mutex_);
    for (std::size_t at = 0; at < entries_.size(); ++at) {
      const Entry& entry = entries_[at];
      if (entry.length != key.length || entry.real_bytes != key.real_bytes) continue;
      if (entry.generation == key.generation) return move_to_front(at).plan;
    }
    return nullptr;
  }

  /// Returns the entry that made room.
  Entry insert(Entry entry) {
    const std::lock_guard<std::mutex> lock(mutex_);
    return std::exchange(move_to_front(entries_.size() - 1), std::move(entry));
  }

  void clear() {
    Entries dropped;
    const std::lock_guard<std::mutex> lock(mutex_);
    entries_.swap(dropped);
  }

 private:
  using Entries = std::array<Entry, 24>;

  Entry& move_to_front(std::size_t at) {
    for (; at > 0; --at) std::swap(entries_[at], entries_[at - 1]);
    return entries_.front();
  }

  std::mutex mutex_;
  Entries entries_;
};

}  // namespace detail

/// Frees the FFT plans that fastrope keeps between calls. A host that goes on using fastrope after
/// fftw_cleanup() or fftwf_cleanup() calls this first, while no fastrope call is running.
/// Operators and factorizations stay valid, and plan again when next used.
inline void release_fft_plans() {
  detail::FftPlanCache::instance().clear();
  ++detail::fft_plan_generation();
}

}  // namespace fastrope

// Fetches the memory that a caller reads next, spread evenly over the work of the kernels before.
#pragma once

#include <cstdint>
#include <limits>

#include "fastrope/detail/config.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Fetches some runs of bytes, all of one length; by default nothing. Nothing is dereferenced.
struct Prefetch {
  static constexpr Index never = std::numeric_limits<Index>::max();
  static constexpr Index line = 64;
  /// A step fetches a line from each of this many runs: a core's own prefetcher needs several
  /// streams to fill its bandwidth.
  static constexpr Index streams = 4;

  std::uintptr_t runs[streams] = {};  // those being fetched
  Index done = 0;                     // bytes of each
  Index run_bytes = 0;
  const void* const* next = nullptr;  // the runs that follow, in a multiple of `streams`
  const void* const* end = nullptr;
  Index work_per_step = 0;  // in vector multiply-adds
  Index work_until_next = never;

  /// Fetches these bytes in the course of this many vector multiply-adds.
  static Prefetch of_stretch(const void* start, Index bytes, Index work) {
    const Index steps = ceil_div(bytes, line * streams);
    Prefetch ahead;
    ahead.run_bytes = steps * line;
    for (Index at = 0; at < streams; ++at)
      ahead.runs[at] = reinterpret_cast<std::uintptr_t>(start) + to_size(at * ahead.run_bytes);
    ahead.work_per_step = steps > 0 ? work / steps : 0;
    ahead.work_until_next = 0;
    return ahead;
  }

  /// The same for a list of runs, whose length is a multiple of `streams`.
  static Prefetch of_runs(const void* const* list, Index count, Index run_bytes, Index work) {
    const Index steps = count / streams * ceil_div(run_bytes, line);
    Prefetch ahead;
    ahead.done = ahead.run_bytes = run_bytes;
    ahead.next = list;
    ahead.end = steps > 0 ? list + count : list;
    ahead.work_per_step = steps > 0 ? work / steps : 0;
    ahead.work_until_next = 0;
    return ahead;
  }

  /// Keeps pace with a kernel that is about to do this many vector multiply-adds. `until_next` is
  /// the kernel's own copy of work_until_next, which it stores back at its end.
  [[gnu::always_inline]] void follow(Index& until_next, Index work) {
    for (until_next -= work; __builtin_expect(until_next < 0, 0); until_next += work_per_step) {
      if (done >= run_bytes) {
        if (next == end) {
          until_next = never;
          break;
        }
        __builtin_memcpy(runs, next, sizeof runs);
        next += streams;
        done = 0;
      }
#pragma GCC unroll 4
      for (const std::uintptr_t run : runs) fetch(run + to_size(done));
      done += line;
    }
  }

 private:
  [[gnu::always_inline]] static void fetch(std::uintptr_t address) {
    __builtin_prefetch(reinterpret_cast<const void*>(address), 0, 2);  // NOLINT(*-no-int-to-ptr)
  }
};

}  // namespace fastrope::FASTROPE_DETAIL

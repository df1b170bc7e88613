// Fetches the memory that a caller reads next, spread evenly over the work of the kernels before.
#pragma once

#include <cstdint>
#include <limits>

#include "fastrope/detail/config.hpp"

namespace fastrope::detail {

/// Fetches one stretch of memory, or a list of rows; by default nothing. Nothing is dereferenced.
struct Prefetch {
  static constexpr Index never = std::numeric_limits<Index>::max();
  static constexpr std::uintptr_t line = 64;
  /// A stretch comes from several places in turn: a core's own prefetcher needs several streams to
  /// fill its bandwidth.
  static constexpr std::uintptr_t streams = 4;

  std::uintptr_t at = 0;  // in the first stream of the stretch
  std::uintptr_t stop = 0;
  std::uintptr_t stream_bytes = 0;
  const void* const* next = nullptr;  // of the list
  const void* const* end = nullptr;
  Index row_bytes = 0;
  Index work_per_step = 0;  // in vector multiply-adds; a step is a row, or a line of each stream
  Index work_until_next = never;

  /// Fetches these bytes in the course of this many vector multiply-adds.
  static Prefetch of_stretch(const void* start, Index bytes, Index work) {
    const Index steps = ceil_div(bytes, line * streams);
    Prefetch ahead;
    ahead.at = reinterpret_cast<std::uintptr_t>(start);
    ahead.stream_bytes = to_size(steps) * line;
    ahead.stop = ahead.at + ahead.stream_bytes;
    ahead.work_per_step = steps > 0 ? work / steps : 0;
    ahead.work_until_next = 0;
    return ahead;
  }

  /// Keeps pace with a kernel that is about to do this many vector multiply-adds. `until_next` is
  /// the kernel's own copy of work_until_next, which it stores back at its end.
  [[gnu::always_inline]] void follow(Index& until_next, Index work) {
    for (until_next -= work; __builtin_expect(until_next < 0, 0); until_next += work_per_step) {
      if (at != stop) {
#pragma GCC unroll 4
        for (std::uintptr_t stream = 0; stream < streams; ++stream)
          fetch(at + stream * stream_bytes);
        at += line;
      } else if (next != end) {
        const auto row = reinterpret_cast<std::uintptr_t>(*next++);
        for (std::uintptr_t byte = row & ~(line - 1); byte < row + to_size(row_bytes); byte += line)
          fetch(byte);
      } else {
        until_next = never - work_per_step;
      }
    }
  }

 private:
  [[gnu::always_inline]] static void fetch(std::uintptr_t address) {
    __builtin_prefetch(reinterpret_cast<const void*>(address), 0, 2);  // NOLINT(*-no-int-to-ptr)
  }
};

}  // namespace fastrope::detail

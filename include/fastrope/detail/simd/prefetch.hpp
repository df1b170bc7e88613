// Fetches the rows that a caller reads next, spread evenly over the work of the kernels before.
#pragma once

#include <cstdint>
#include <limits>

#include "fastrope/detail/config.hpp"

namespace fastrope::detail {

/// The default fetches nothing. The rows are never dereferenced.
struct Prefetch {
  static constexpr Index never = std::numeric_limits<Index>::max();

  const void* const* next = nullptr;
  const void* const* end = nullptr;
  Index row_bytes = 0;
  Index work_per_row = 0;  // in vector multiply-adds
  Index work_until_next = never;

  /// Keeps pace with a kernel that is about to do this many vector multiply-adds.
  [[gnu::always_inline]] void follow(Index work) {
    constexpr std::uintptr_t line = 64;
    for (work_until_next -= work; __builtin_expect(work_until_next < 0, 0);
         work_until_next += work_per_row) {
      if (next == end) {
        work_until_next = never;
        return;
      }
      const auto row = reinterpret_cast<std::uintptr_t>(*next++);
      for (std::uintptr_t at = row & ~(line - 1); at < row + to_size(row_bytes); at += line)
        __builtin_prefetch(reinterpret_cast<const void*>(at), 0, 2);  // NOLINT(*-no-int-to-ptr)
    }
  }
};

}  // namespace fastrope::detail

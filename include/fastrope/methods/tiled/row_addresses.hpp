// Where the rows of a block are in the caller's memory, for reading them there or fetching them.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>

#include "fastrope/detail/buffer.hpp"
#include "fastrope/methods/head.hpp"

namespace fastrope::detail {

/// Whether some query sees each of these keys.
inline bool all_live(const Head& head, Span keys) {
  return head.masks.live == nullptr ||
         std::memchr(head.masks.live + keys.begin, 0, to_size(keys.size())) == nullptr;
}

/// Zeroes the rows of keys that no query sees: a weight of 0 would not cancel a NaN.
template <class Real>
void clear_dead_rows(const Head& head, Span keys, Real* rows, Index stride) {
  if (all_live(head, keys)) return;
  for (Index j = keys.begin; j < keys.end; ++j, rows += stride) {
    if (!head.masks.live[j]) std::memset(rows, 0, to_size(stride) * sizeof(Real));
  }
}

/// Room for the addresses of a block of keys, or of its coordinates if they are what is contiguous.
class RowAddresses {
 public:
  static constexpr Index capacity = keys_per_block;

  /// Of rows that are contiguous and at most as many as the capacity.
  const void* const* of(const Rows& rows) {
    count_ = rows.count;
    bytes_ = bytes_of(rows.type, rows.width);
    const Index stride = bytes_of(rows.type, rows.row_stride);
    rows.for_each_run([&](const Rows& run, Index first) {
      const char* const row = static_cast<const char*>(run.data);
      // Four at a time, as two vectors.
      using Pair = std::uintptr_t __attribute__((vector_size(16)));
      const auto step = static_cast<std::uintptr_t>(stride);
      Pair pair = Pair{0, step} + reinterpret_cast<std::uintptr_t>(row);
      for (Index j = first, end = first + run.count; j < end; j += 4, pair += 4 * step) {
        const Pair pairs[] = {pair, pair + 2 * step};
        std::memcpy(addresses_ + j, pairs, sizeof pairs);
      }
    });
    return addresses_;
  }

  /// Of a block of K or V. A key that no query sees may hold anything, so zeros stand in for it.
  const void* const* of(const Head& head, const Rows& tokens, Span keys) {
    of(tokens.rows(keys));
    if (all_live(head, keys)) return addresses_;
    if (zeros_.size() < bytes_) zeros_.zeros(bytes_);
    for (Index j = 0; j < count_; ++j) {
      if (!head.masks.live[keys.begin + j]) addresses_[j] = zeros_.data();
    }
    return addresses_;
  }

  /// Fetches a block of K or V in the course of this many vector multiply-adds.
  Prefetch fetch(const Head& head, const Rows& tokens, Span keys, Index work) {
    if (keys.size() == 0) return {};
    if (tokens.is_contiguous()) {
      of(head, tokens, keys);
      if (tokens.is_paged()) deal_into_streams();
    } else if (tokens.has_contiguous_columns() && tokens.width <= capacity) {
      of(tokens.rows(keys).transposed());
    } else {
      return {};
    }
    return paced(work);
  }

  /// Fetches some of the rows that `all` last listed.
  Prefetch fetch(const RowAddresses& all, const std::int32_t* picks, Index count, Index work) {
    count_ = count;
    bytes_ = all.bytes_;
    for (Index at = 0; at < count; ++at) addresses_[at] = all.addresses_[picks[at]];
    return paced(work);
  }

 private:
  /// Makes the list take from several pages in turn, as a stretch takes from several places.
  void deal_into_streams() {
    constexpr auto streams = static_cast<Index>(Prefetch::streams);
    const Index each = count_ / streams;
    const void* in_order[capacity];
    std::copy_n(addresses_, each * streams, in_order);
    for (Index at = 0; at < each; ++at) {
#pragma GCC unroll 4
      for (Index stream = 0; stream < streams; ++stream)
        addresses_[at * streams + stream] = in_order[stream * each + at];
    }
  }

  Prefetch paced(Index work) const {
    Prefetch ahead;
    ahead.next = addresses_;
    ahead.end = addresses_ + count_;
    ahead.row_bytes = bytes_;
    ahead.work_per_step = work / std::max<Index>(count_, 1);
    ahead.work_until_next = 0;
    return ahead;
  }

  const void* addresses_[capacity + 3];
  Index count_ = 0;
  Index bytes_ = 0;
  Buffer<char> zeros_;
};

}  // namespace fastrope::detail

// Where the rows of a block are in the caller's memory, for reading them there or fetching them.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>

#include "fastrope/detail/buffer.hpp"
#include "fastrope/methods/head.hpp"

namespace fastrope::FASTROPE_DETAIL {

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
    const Index row_bytes = bytes_of(rows.type, rows.row_stride);
    rows.for_each_run([&](const Rows& run, Index first) {
      // Copies, which no store of an address can seem to change.
      const char* const start = static_cast<const char*>(run.data);
      const Index stride = row_bytes;
      const Index count = run.count;
      const void** const out = addresses_ + first;
#pragma GCC unroll 4
      for (Index j = 0; j < count; ++j) out[j] = start + j * stride;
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
    if (!tokens.is_contiguous()) {
      if (!tokens.has_contiguous_columns() || tokens.width > capacity) return {};
      of(tokens.rows(keys).transposed());
      return in_streams(count_, bytes_, work);
    }
    const Rows rows = tokens.rows(keys);
    const bool adjacent = rows.row_stride == rows.width;
    if (adjacent && !rows.is_paged())
      return Prefetch::of_stretch(rows.data, bytes_of(rows.type, rows.count * rows.width), work);
    if (!adjacent) {
      of(head, tokens, keys);
      return rows.is_paged() ? in_streams(count_, bytes_, work) : paced(count_, bytes_, work);
    }
    return fetch_pages(rows, work);
  }

  /// Fetches some of the rows that `all` last listed.
  Prefetch fetch(const RowAddresses& all, const std::int32_t* picks, Index count, Index work) {
    count_ = count;
    bytes_ = all.bytes_;
    for (Index at = 0; at < count; ++at) addresses_[at] = all.addresses_[picks[at]];
    return paced(count, bytes_, work);
  }

 private:
  /// Fetches paged rows that are adjacent within a page. A run is a power of two of rows, which
  /// never crosses from one page to the next.
  Prefetch fetch_pages(const Rows& rows, Index work) {
    // It is the largest that divides the rows of a page, the first slot and a stream's part.
    const Index sizes = rows.pages->rows | rows.first_slot | capacity / Prefetch::streams;
    const Index rows_per_run = sizes & -sizes;
    const Index run_bytes = bytes_of(rows.type, rows_per_run * rows.width);
    Index runs = 0;
    rows.for_each_run([&](const Rows& page, Index /*first*/) {
      const char* start = static_cast<const char*>(page.data);
      for (Index row = 0; row < page.count; row += rows_per_run, start += run_bytes)
        addresses_[runs++] = start;
    });
    return in_streams(runs, run_bytes, work);
  }

  /// As paced(), with each stream in its own part of the list.
  Prefetch in_streams(Index runs, Index run_bytes, Index work) {
    const Index each = ceil_div(runs, Prefetch::streams);
    const void* dealt[capacity];
    for (Index at = 0; at < each; ++at) {
#pragma GCC unroll 4
      for (Index stream = 0; stream < Prefetch::streams; ++stream)
        dealt[at * Prefetch::streams + stream] = addresses_[std::min(stream * each + at, runs - 1)];
    }
    std::copy_n(dealt, each * Prefetch::streams, addresses_);
    return paced(each * Prefetch::streams, run_bytes, work);
  }

  /// Fetches runs that start at the first `count` addresses.
  Prefetch paced(Index count, Index run_bytes, Index work) {
    if (count == 0) return {};
    for (; count % Prefetch::streams != 0; ++count) addresses_[count] = addresses_[count - 1];
    // A run that starts within a line may end in one more.
    const auto starts = reinterpret_cast<std::uintptr_t>(addresses_[0]) |
                        reinterpret_cast<std::uintptr_t>(addresses_[1]);
    const bool on_lines = (starts | to_size(run_bytes)) % Prefetch::line == 0;
    return Prefetch::of_runs(addresses_, count, run_bytes + (on_lines ? 0 : Prefetch::line - 1),
                             work);
  }

  const void* addresses_[capacity + Prefetch::streams];
  Index count_ = 0;
  Index bytes_ = 0;
  Buffer<char> zeros_;
};

}  // namespace fastrope::FASTROPE_DETAIL

// The lags that causality and the windows leave.
#pragma once

#include <algorithm>

#include "fastrope/core/options.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The lags first, …, last; none if last < first.
struct LagRange {
  Index first;
  Index last;
};

/// Refuses a table by lag, called `name`, that lacks a lag which the call needs.
inline void require_lags(const char* name, LagRange held, LagRange needed) {
  if (needed.last < needed.first || (needed.first >= held.first && needed.last <= held.last))
    return;
  fail(name, " has lags ", held.first, " to ", held.last, "; this call needs lags [", needed.first,
       ", ", needed.last, "], so every lag from ", needed.first, " to ", needed.last,
       " must lie in [", held.first, ", ", held.last, "]");
}

/// The lags that occur between m queries and n keys and are not masked. Lag t is entry
/// t − corner of a generator.
struct VisibleLags {
  VisibleLags(Index m, Index n, const Options& options)
      : offset(options.query_offset.value_or(n - m)),
        corner(offset - (n - 1)),
        diagonals(std::max<Index>(m + n - 1, 0)),
        first(options.causal ? std::max<Index>(corner, 0) : corner) {
    if (options.right_window) first = std::max(first, -*options.right_window);
    Index last = offset + m - 1;
    if (options.left_window) last = std::min(last, *options.left_window);
    count = m > 0 && n > 0 ? std::max<Index>(last - first + 1, 0) : 0;
  }

  LagRange range() const { return {first, first + count - 1}; }

  /// Query i sees no key from this one on.
  Index keys_before(Index i, Index n) const {
    return std::clamp<Index>(i + offset - first + 1, 0, count > 0 ? n : 0);
  }

  /// The queries before this one see no key.
  Index first_query(Index m) const { return count > 0 ? std::max<Index>(first - offset, 0) : m; }

  Index offset;
  Index corner;
  Index diagonals;
  Index first;
  Index count = 0;
};

}  // namespace fastrope::FASTROPE_DETAIL

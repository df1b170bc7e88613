// The lags that causality and the windows leave, and the refusal of options that a call lacks.
#pragma once

#include <algorithm>
#include <initializer_list>
#include <limits>
#include <string_view>
#include <utility>

#include "fastrope/core/options.hpp"

namespace fastrope::detail {

/// Refuses the first option that is set.
inline void refuse_options(std::string_view caller,
                           std::initializer_list<std::pair<const char*, bool>> options) {
  for (const auto& [name, is_set] : options) {
    if (is_set) fail("options.", name, " is set; ", caller, " does not support it");
  }
}

/// Refuses the options that hold something for each token or each head, or describe a cache.
inline void refuse_array_options(std::string_view caller, const Options& options) {
  refuse_options(caller, {{"page_table", !options.page_table.empty()},
                          {"key_lengths", !options.key_lengths.empty()},
                          {"mask", options.mask.has_value()},
                          {"additive_mask", options.additive_mask.has_value()},
                          {"lag_bias", options.lag_bias.has_value()},
                          {"sink_logits", !options.sink_logits.empty()},
                          {"query_positions", !options.query_positions.empty()},
                          {"key_positions", !options.key_positions.empty()},
                          {"keys_rotated", options.keys_rotated},
                          {"value_bound", options.value_bound.has_value()},
                          {"value_bounds", options.value_bounds.has_value()},
                          {"query_starts", !options.query_starts.empty()},
                          {"key_starts", !options.key_starts.empty()},
                          {"query_lengths", !options.query_lengths.empty()}});
}

/// A soft cap of 0 is none.
inline bool has_soft_cap(const Options& options) {
  return options.soft_cap.value_or(0) != 0;
}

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

inline void check_lag_options(const Options& options) {
  constexpr Index any = std::numeric_limits<Index>::max();
  require_between("options.query_offset", options.query_offset.value_or(0), -limits::position,
                  limits::position);
  require_between("options.left_window", options.left_window.value_or(0), 0, any);
  require_between("options.right_window", options.right_window.value_or(0), 0, any);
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

}  // namespace fastrope::detail

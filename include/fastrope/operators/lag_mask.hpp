// Causality and windows as a Toeplitz matrix, and what else of Options an operator can hold.
#pragma once

#include <algorithm>
#include <initializer_list>
#include <limits>
#include <string_view>
#include <utility>

#include "fastrope/core/options.hpp"
#include "fastrope/operators/toeplitz.hpp"

namespace fastrope {
namespace detail {

/// Refuses the first option that is set.
inline void refuse_options(std::string_view caller,
                           std::initializer_list<std::pair<const char*, bool>> options) {
  for (const auto& [name, is_set] : options) {
    if (is_set) fail("options.", name, " is set; ", caller, " does not support it");
  }
}

/// The lags that occur between m queries and n keys and are not masked. Lag t is entry
/// t − corner of a generator.
struct VisibleLags {
  /// Refuses the options that would change the logits other than by scale, offset and lag range.
  VisibleLags(std::string_view caller, Index m, Index n, const Options& options) {
    refuse_options(caller, {{"key_lengths", !options.key_lengths.empty()},
                            {"mask", options.mask.has_value()},
                            {"additive_mask", options.additive_mask.has_value()},
                            {"lag_bias", options.lag_bias.has_value()},
                            {"soft_cap", options.soft_cap.has_value()},
                            {"sink_logits", !options.sink_logits.empty()},
                            {"query_positions", !options.query_positions.empty()},
                            {"key_positions", !options.key_positions.empty()},
                            {"keys_rotated", options.keys_rotated}});
    require_between("the number of queries", m, 0, limits::tokens);
    require_between("the number of keys", n, 0, limits::tokens);
    offset = options.query_offset.value_or(n - m);
    require_between("options.query_offset", offset, -limits::position, limits::position);
    constexpr Index any = std::numeric_limits<Index>::max();
    require_between("options.left_window", options.left_window.value_or(0), 0, any);
    require_between("options.right_window", options.right_window.value_or(0), 0, any);
    corner = offset - (n - 1);
    diagonals = std::max<Index>(m + n - 1, 0);
    first = options.causal ? std::max<Index>(corner, 0) : corner;
    if (options.right_window) first = std::max(first, -*options.right_window);
    Index last = offset + m - 1;
    if (options.left_window) last = std::min(last, *options.left_window);
    count = m > 0 && n > 0 ? std::max<Index>(last - first + 1, 0) : 0;
  }

  Index offset = 0;
  Index corner = 0;
  Index diagonals = 0;
  Index first = 0;
  Index count = 0;
};

}  // namespace detail

/// The m × n matrix that is 1 where query i sees key j and 0 elsewhere, by options.causal, the
/// windows and query_offset. Costs O(m + n). Throws InvalidArgument for an option out of range, or
/// one that masks, biases or caps in another way or sets positions.
template <class Scalar>
Toeplitz<Scalar> mask_operator(Index m, Index n, const Options& options) {
  const detail::VisibleLags lags("mask_operator", m, n, options);
  detail::DenseVector<Scalar> generator = detail::DenseVector<Scalar>::Zero(lags.diagonals);
  if (lags.count > 0) generator.segment(lags.first - lags.corner, lags.count).setOnes();
  return Toeplitz<Scalar>::from_generator(m, n, generator);
}

}  // namespace fastrope

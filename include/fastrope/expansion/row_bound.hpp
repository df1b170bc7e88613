// The bound on one output row, from what is known once its sums are in. Proved in docs/bound.md.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "fastrope/detail/config.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The range of one column of V, measured from a centre that is taken off before summing.
struct ValueColumn {
  double centre = 0;
  double unit = 1;  // Values are divided by this before they are summed.
  double low = 0;
  double high = 0;

  double reach() const { return std::max(-low, high); }
};

/// A row's computed sum of weights, and bounds on the errors that it may hide.
struct RowErrors {
  double sum = 0;
  /// This bounds Σ |true weight − polynomial|, as far as an envelope's u covers it.
  double excess = 0;
  /// This bounds the rounding of the sum, and that of a numerator for each unit of value.
  double rounding = 0;
  /// This bounds the relative error of each weight from every other cause.
  double relative = 0;
};

/// If each weight is off by a factor within 1 ± δ, a mean moves by at most δ / (1 − δ) times half
/// the span of the values, and the logarithm of the sum by at most δ / (1 − δ).
inline double relative_shift(double delta) {
  return delta < 1 ? delta / (1 - delta) : std::numeric_limits<double>::infinity();
}

/// An output is off by at most excess · f + rounding · (h + |ô|) + shift · h, where ô is the output
/// measured from its column's centre, f its distance from the farthest value and h half their span.
struct RowBound {
  double inverse = 0;  // This is 1 over the least that the true sum can be.
  double excess = 0;
  double rounding = 0;
  double shift = std::numeric_limits<double>::infinity();

  explicit RowBound(const RowErrors& errors) {
    const double least_sum = errors.sum - errors.excess - errors.rounding;
    if (!(least_sum > 0)) return;
    inverse = 1 / least_sum;
    excess = errors.excess * inverse;
    rounding = errors.rounding * inverse;
    shift = relative_shift(errors.relative);
  }

  double of_log_sum() const { return excess + rounding + shift; }
};

/// A sink leaves the keys a share of their row, which is a logistic function of their log-sum-exp.
/// This bounds the error of that share, given that of the log-sum-exp.
inline double share_error(double share, double log_sum_error) {
  return (share * (1 - share) + 0x1p-50) * relative_shift(log_sum_error) + 0x1p-50;
}

}  // namespace fastrope::FASTROPE_DETAIL

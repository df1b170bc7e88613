// The bound on one output row, from what is known once its sums are in. Proved in docs/bound.md.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "fastrope/detail/config.hpp"

namespace fastrope::detail {

/// The range of one column of V, measured from a centre that is taken off before summing.
struct ValueColumn {
  double centre = 0;
  double unit = 1;  // values are summed in multiples of this
  double low = 0;
  double high = 0;

  double reach() const { return std::max(-low, high); }
};

/// What a row's computed sum of weights may hide.
struct RowErrors {
  double sum = 0;     // the computed sum
  double excess = 0;  // bounds Σ |true weight − polynomial|, as far as an envelope's u covers it
  double rounding = 0;  // bounds the rounding of the sum, and of a numerator per unit of value
  double relative = 0;  // bounds the relative error of each weight from every other cause
};

/// If each weight is off by a factor within 1 ± δ, a mean moves by at most δ / (1 − δ) times half
/// the span of the values, and the logarithm of the sum by at most δ / (1 − δ).
inline double relative_shift(double delta) {
  return delta < 1 ? delta / (1 - delta) : std::numeric_limits<double>::infinity();
}

class RowBound {
 public:
  explicit RowBound(const RowErrors& errors) : shift_(relative_shift(errors.relative)) {
    const double least_sum = errors.sum - errors.excess - errors.rounding;
    if (!(least_sum > 0)) {
      shift_ = std::numeric_limits<double>::infinity();
      return;
    }
    excess_ = errors.excess / least_sum;
    rounding_ = errors.rounding / least_sum;
  }

  /// Bounds the error of `mean`, a computed output measured from the column's centre.
  double of_output(const ValueColumn& column, double mean) const {
    const double farthest = std::max(column.high - mean, mean - column.low);
    return excess_ * farthest + rounding_ * (column.reach() + std::abs(mean)) +
           shift_ * (column.high - column.low) / 2;
  }

  double of_log_sum() const { return excess_ + rounding_ + shift_; }

 private:
  double shift_;
  double excess_ = 0;
  double rounding_ = 0;
};

}  // namespace fastrope::detail

// The last step of an exact row: the sink joins its sum, and its log-sum-exp is stored.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "fastrope/core/precise_sum.hpp"
#include "fastrope/methods/head.hpp"

namespace fastrope::FASTROPE_DETAIL {

inline void store_log_sum(const HeadOutput& output, Index i, const PreciseSum<double>& log_sum) {
  if (output.log_sum_exp == nullptr) return;
  output.log_sum_exp[i] = log_sum.rounded;
  if (output.log_sum_residual != nullptr) output.log_sum_residual[i] = log_sum.residual;
}

/// The natural logarithm of a row's unit of weight: its reference, which is in base 2, and the
/// offsets that were taken off its mask and its bias.
inline PreciseSum<double> shift_of(const Head& head, Index i, double reference) {
  PreciseSum<double> shift{reference * ln_2};
  if (!head.has_terms()) return shift;
  shift.add(head.masks.offset(i));
  shift.add(head.logits.bias_offset);
  return shift;
}

/// Row i's keys weigh sum · exp(keys) in all. Stores the log-sum-exp, if that is wanted, and
/// returns the keys' share of the row: 1, unless there is a sink.
inline double close_row(const Head& head, Index i, PreciseSum<double> keys, double sum) {
  const double sink = head.logits.sink;
  if (sum == 0) store_log_sum(head.output, i, {sink});
  if (sum == 0) return 0;
  if (head.output.log_sum_exp == nullptr && sink == -infinity) return 1;
  keys.add(std::log(sum));
  if (!std::isfinite(keys.rounded))  // A mask and a bias, both near the end of double's range.
    keys = {std::copysign(std::numeric_limits<double>::max(), keys.rounded)};
  const JoinedWeight row = join(keys.normalised(), {sink});
  store_log_sum(head.output, i, row.total);
  return row.first;
}

}  // namespace fastrope::FASTROPE_DETAIL

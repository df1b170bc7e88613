// The running sums of an online softmax, in double: where the exact kernels' partial sums go.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/detail/buffer.hpp"
#include "fastrope/methods/head.hpp"

namespace fastrope::detail {

/// The exact kernels move their sums to double after at most this many keys, so that rounding
/// does not grow with n.
inline constexpr Index keys_per_total = 3072;

/// Stores the log-sum-exp of row i, if that is wanted, and returns the factor that turns its sums,
/// taken relative to 2^maximum, into its output.
inline double normalise(const Head& head, Index i, double maximum, double sum) {
  double factor = sum == 0 ? 0 : 1 / sum;
  if (head.output.log_sum_exp == nullptr && head.logits.sink == -infinity) return factor;
  double log_sum = sum == 0 ? head.logits.sink : maximum * ln_2 + std::log(sum);
  if (sum != 0 && head.logits.sink > -infinity) {
    factor /= 1 + std::exp(head.logits.sink - log_sum);
    log_sum = log_add(head.logits.sink, log_sum);
  }
  if (head.output.log_sum_exp != nullptr) head.output.log_sum_exp[i] = log_sum;
  return factor;
}

/// For each row: the largest base-2 logit, Σ 2^(logit − largest), and that sum weighting the
/// values.
class RowTotals {
 public:
  void reset(Index rows, Index dv) {
    stride_ = dv + 2;
    data_.zeros(rows * stride_);
  }

  double maximum(Index row) const { return data_[row * stride_]; }
  double sum(Index row) const { return data_[row * stride_ + 1]; }
  const double* values(Index row) const { return data_.data() + row * stride_ + 2; }

  template <class Real>
  [[gnu::noinline]] void add(Index row, double maximum, double sum, const Real* values,
                             Index step) {
    if (sum == 0) return;
    double* const total = data_.data() + row * stride_;
    double old_share = 1;
    double new_share = 1;
    if (total[1] == 0 || maximum > total[0]) {
      old_share = total[1] == 0 ? 0 : std::exp2(total[0] - maximum);
      total[0] = maximum;
    } else {
      new_share = std::exp2(maximum - total[0]);
    }
    total[1] = old_share * total[1] + new_share * sum;
    for (Index c = 2; c < stride_; ++c, values += step) {
      total[c] = old_share * total[c] + new_share * static_cast<double>(*values);
    }
  }

  void add(Index row, const RowTotals& other) {
    add(row, other.maximum(row), other.sum(row), other.values(row), 1);
  }

  /// Writes row `row` of these as the head's row i. `centre` was taken off the values, or is null.
  [[gnu::noinline]] void write(Index row, const Head& head, const Context& context, Index i,
                               const double* centre) {
    const double factor = normalise(head, i, maximum(row), sum(row));
    double* const out = data_.data() + row * stride_ + 2;
    for (Index c = 0; c < head.dv(); ++c) out[c] *= factor;
    for (Index c = 0; c < head.dv() && centre != nullptr && sum(row) > 0; ++c) out[c] += centre[c];
    write_rows(context, out, stride_, head.output.rows.rows({i, i + 1}));
  }

 private:
  Buffer<double> data_;
  Index stride_ = 2;
};

}  // namespace fastrope::detail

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

/// What turns a row's sums, taken relative to 2^maximum, into its output.
struct Normaliser {
  double factor = 0;
  double log_sum_exp;

  Normaliser(double maximum, double sum, double sink) : log_sum_exp(sink) {
    if (sum == 0) return;
    factor = 1 / sum;
    log_sum_exp = maximum * ln_2 + std::log(sum);
    if (sink == -infinity) return;
    factor /= 1 + std::exp(sink - log_sum_exp);
    log_sum_exp = std::max(sink, log_sum_exp) + std::log1p(std::exp(-std::abs(sink - log_sum_exp)));
  }
};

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
    const Normaliser normaliser(maximum(row), sum(row), head.sink);
    double* const out = data_.data() + row * stride_ + 2;
    for (Index c = 0; c < head.dv(); ++c) out[c] *= normaliser.factor;
    for (Index c = 0; c < head.dv() && centre != nullptr && sum(row) > 0; ++c) out[c] += centre[c];
    write_rows(context, out, stride_, head.output.rows({i, i + 1}));
    if (head.log_sum_exp != nullptr) head.log_sum_exp[i] = normaliser.log_sum_exp;
  }

 private:
  Buffer<double> data_;
  Index stride_ = 2;
};

}  // namespace fastrope::detail

// Linear attention with general weights: a sum of rescaled Toeplitz products.
#pragma once

#include <cmath>

#include "fastrope/engine/linear/call.hpp"

namespace fastrope::detail::linear {

/// Row i by the definition.
template <class Queries, class Keys, class Values, class Weight, class Scalar>
void attend_directly(const Queries& Q, const Keys& K, const Values& V,
                     const RelativeWeights<Weight>& weights, const Call<Scalar>& call, Index i) {
  DenseVector<Wide<Scalar>> weighted = DenseVector<Wide<Scalar>>::Zero(V.cols());
  CompensatedSum sum;
  double mass = 0;
  const Index entries = length(weights.support());
  for (Index j = 0; j < call.keys_seen(i); ++j) {
    const Index row = i + call.lags.offset - j - weights.first_lag();
    double logit = 0;
    for (Index entry = 0; entry < entries; ++entry) {
      const auto [a, b] = weights.support()[to_size(entry)];
      const double part = call.scale * static_cast<double>(weights.table()(row, entry)) *
                          static_cast<double>(Q(i, a)) * static_cast<double>(K(j, b));
      logit += part;
      mass += std::abs(part);
    }
    sum.add(logit);
    weighted += logit * V.row(j).transpose().template cast<double>();
  }
  call.store(i, weighted.transpose(), sum.value(),
             static_cast<double>(entries + 4) * roundoff * mass);
}

/// One operator product for each entry of the support. An FFT spreads the noise of its largest
/// entries over all rows, so each row compares that noise with its own mass Σ|terms|, and is
/// computed directly if it has lost too much, or if its sum is in doubt. Returns how many were.
template <class Queries, class Keys, class Values, class Weight, class Scalar>
Index attend(const Queries& Q, const Keys& K, const Values& V,
             const RelativeWeights<Weight>& weights, const Call<Scalar>& call) {
  using Matrix = DenseMatrix<Wide<Scalar>>;
  const Index m = Q.rows();
  const Index n = K.rows();
  const Index dv = V.cols();
  Matrix columns(n, dv + 1);
  columns.leftCols(dv) = V.template cast<double>();
  columns.col(dv).setOnes();
  // Masses and noise are followed for two columns: the ones, and each key's largest value.
  Matrix sizes = Matrix::Ones(n, 2);
  for (Index j = 0; j < n; ++j) sizes(j, 1) = columns.row(j).head(dv).cwiseAbs().maxCoeff();
  Matrix sums = Matrix::Zero(m, dv + 1);
  Matrix masses = Matrix::Zero(m, 2);
  Matrix noise = Matrix::Zero(m, 2);
  // A convolution by FFT of length N errs by O(roundoff · log N) · ‖generator‖₂ · ‖input‖₂.
  const double growth = 4 * roundoff * std::log2(static_cast<double>(m + n));
  const Index entries = length(weights.support());
  for (Index entry = 0; entry < entries; ++entry) {
    const auto term = logit_term<Wide<Scalar>>(Q, K, weights, entry, call.lags, call.scale);
    const auto absolute = map_arrays([](const auto& u) { return u.cwiseAbs(); }, term);
    sums += term * columns;
    masses += absolute * sizes;
    const double spread = growth * term.toeplitz().generator().blueNorm();
    for (Index c = 0; c < 2; ++c) {
      const DenseVector<Wide<Scalar>> input = sizes.col(c).cwiseProduct(term.right());
      noise.col(c) += spread * input.blueNorm() * absolute.left();
    }
  }
  // The first causal rows have the least mass, and √n of them cost no more than one more product.
  const auto few_keys = static_cast<Index>(std::sqrt(static_cast<double>(n)));
  Index direct_rows = 0;
  for (Index i = 0; i < m; ++i) {
    if (call.keys_seen(i) == 0) continue;
    const double doubt = noise(i, 0) + static_cast<double>(entries + 4) * roundoff * masses(i, 0);
    const bool clean =
        noise(i, 0) <= 0x1p-33 * masses(i, 0) && noise(i, 1) <= 0x1p-33 * masses(i, 1);
    if (clean && call.keys_seen(i) > few_keys && std::abs(sums(i, dv)) > 0x1p10 * doubt) {
      call.store(i, sums.row(i).head(dv), sums(i, dv), doubt);
    } else {
      attend_directly(Q, K, V, weights, call, i);
      ++direct_rows;
    }
  }
  return direct_rows;
}

}  // namespace fastrope::detail::linear

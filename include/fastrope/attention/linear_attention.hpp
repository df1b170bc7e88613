// The paper's linear attention: D⁻¹AV with the logits themselves as A, and no exp.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <cmath>
#include <type_traits>
#include <vector>

#include "fastrope/expansion/entrywise.hpp"
#include "fastrope/position/rotary.hpp"

namespace fastrope {
namespace detail::linear {

inline constexpr double roundoff = traits_of(ScalarType::float64).unit_roundoff;

/// double, named so that only a file that calls linear attention compiles its Eigen expressions.
template <class Scalar>
using Wide = std::common_type_t<Scalar, double>;

/// A sum whose error does not grow with the number of terms (Knuth's two-sum).
class CompensatedSum {
 public:
  void add(double term) {
    const double next = sum_ + term;
    const double taken = next - sum_;
    lost_ += (sum_ - (next - taken)) + (term - taken);
    sum_ = next;
  }
  double value() const { return sum_ + lost_; }

 private:
  double sum_ = 0;
  double lost_ = 0;
};

/// What a call has resolved, and where its rows go.
template <class Scalar>
struct Call {
  /// Row i sees the keys before this one.
  Index keys_seen(Index i) const {
    return std::clamp<Index>(i + lags.offset - lags.first + 1, 0, lags.count > 0 ? keys : 0);
  }

  /// Stores weighted / sum, given a bound on the rounding error of the sum.
  template <class Row>
  void store(Index i, const Row& weighted, double sum, double noise) const {
    if (std::isfinite(noise) && std::abs(sum) <= noise) {
      fail("the row sum of row ", i, " vanishes: it is ", sum, " with rounding noise ", noise,
           ", and linear attention divides by it");
    }
    output.row(i) = (weighted / sum).template cast<Scalar>();
    if (!std::isfinite(noise) || !has_finite_entries(output.row(i))) {
      fail("row ", i, " of linear attention overflows; scale down Q, K or V");
    }
  }

  VisibleLags lags;
  Index keys;
  double scale;
  DenseMatrix<Scalar>& output;
};

/// Turns a row of `tokens` to its position. `size` bounds each coordinate whatever the angle, so it
/// is the scale of that coordinate's rounding error.
template <class Tokens>
void turn_token(const Tokens& tokens, Index row, const Rotary& rope, Index position, double* turned,
                double* size) {
  for (Index a = 0; a < tokens.cols(); ++a) {
    turned[a] = static_cast<double>(tokens(row, a));
    size[a] = std::abs(turned[a]);
  }
  const Index pairs = rope.size() / 2;
  for (Index pair = 0; pair < pairs; ++pair) {
    const auto [a, b] = pair_coordinates(rope.pairing(), pairs, pair);
    const Turn turn = turn_by(static_cast<double>(position), rope.frequencies()[to_size(pair)]);
    const double x = rope.attention_factor() * turned[a];
    const double y = rope.attention_factor() * turned[b];
    turned[a] = x * turn.cos - y * turn.sin;
    turned[b] = x * turn.sin + y * turn.cos;
    size[a] = size[b] = std::abs(x) + std::abs(y);
  }
}

/// Row i is q_iᵀ Σ_j k_j v_jᵀ / q_iᵀ Σ_j k_j for the turned tokens, and the sums only ever gain
/// keys.
template <class Queries, class Keys, class Values, class Scalar>
void attend(const Queries& Q, const Keys& K, const Values& V, const Rotary& rope,
            const Call<Scalar>& call) {
  const Index d = Q.cols();
  DenseMatrix<Wide<Scalar>> state = DenseMatrix<Wide<Scalar>>::Zero(V.cols(), d);
  DenseVector<Wide<Scalar>> token(d);
  DenseVector<Wide<Scalar>> size(d);
  DenseVector<Wide<Scalar>> value(V.cols());
  DenseVector<Wide<Scalar>> key_sizes = DenseVector<Wide<Scalar>>::Zero(d);
  std::vector<CompensatedSum> key_sums(to_size(d));
  for (Index i = 0, j = 0; i < Q.rows(); ++i) {
    for (; j < call.keys_seen(i); ++j) {
      turn_token(K, j, rope, j, token.data(), size.data());
      value = V.row(j).transpose().template cast<double>();
      key_sizes += size;
      for (Index a = 0; a < d; ++a) {
        key_sums[to_size(a)].add(token(a));
        state.col(a) += token(a) * value;
      }
    }
    if (j == 0) continue;
    turn_token(Q, i, rope, i + call.lags.offset, token.data(), size.data());
    double sum = 0;
    value.setZero();
    for (Index a = 0; a < d; ++a) {
      sum += call.scale * token(a) * key_sums[to_size(a)].value();
      value += call.scale * token(a) * state.col(a);
    }
    const double mass = std::abs(call.scale) * size.dot(key_sizes);
    call.store(i, value.transpose(), sum, static_cast<double>(d + 16) * roundoff * mass);
  }
}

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

inline void check_options(const Options& options, Method method, double bytes) {
  refuse_options("linear_rope_attention",
                 {{"left_window", options.left_window.has_value()},
                  {"right_window", options.right_window.has_value()},
                  {"log_sum_exp", options.log_sum_exp},
                  {"progress", static_cast<bool>(options.progress)},
                  {"instruction_set", options.instruction_set != InstructionSet::automatic}});
  require_non_negative("options.tolerance", options.tolerance);
  require_between("options.threads", options.threads, 0, limits::threads);
  if (options.method != Method::automatic && options.method != method) {
    fail<MethodUnavailable>("options.method is ", to_string(options.method),
                            "; with these weights linear_rope_attention has only ",
                            to_string(method));
  }
  if (bytes > static_cast<double>(options.memory_limit)) {
    fail<LimitExceeded>("linear_rope_attention needs ", bytes, " bytes; options.memory_limit is ",
                        options.memory_limit);
  }
}

}  // namespace detail::linear

/// D⁻¹AV with A_ij = scale · q_iᵀ W_t k_j, exact up to rounding in double, on the calling thread.
///
/// Q is m × d, K is n × d and V is n × dv, of float or double. A row that sees no key is zeros.
/// With a Rotary it costs O((m + n) · d · dv). With RelativeWeights it costs O(|S| · dv · N log N)
/// for N = m + n, and O(n(|S| + dv)) for each of report.exact_rows, the rows that FFT noise would
/// spoil.
///
/// Takes the options causal, scale, query_offset and memory_limit, and meets any tolerance and
/// thread count. Throws InvalidArgument for any other option, for bad input, and for a row whose
/// sum is within its rounding noise of 0; MethodUnavailable if a method is forced other than
/// low_rank for a Rotary or fft for RelativeWeights; LimitExceeded past memory_limit.
template <class Queries, class Keys, class Values, class Weights>
Result<typename Queries::Scalar> linear_rope_attention(const Eigen::DenseBase<Queries>& Q,
                                                       const Eigen::DenseBase<Keys>& K,
                                                       const Eigen::DenseBase<Values>& V,
                                                       const Weights& weights,
                                                       const Options& options = {}) {
  using Scalar = typename Queries::Scalar;
  constexpr bool rotary = std::is_same_v<Weights, Rotary>;
  Result<Scalar> result;
  Report& report = result.report;
  const detail::VisibleLags lags("linear_rope_attention", Q.rows(), K.rows(), options);
  if (V.rows() != K.rows()) {
    detail::fail("K has ", K.rows(), " tokens and V has ", V.rows(), "; they must be equal");
  }
  detail::require_between("the number of coordinates in V", V.cols(), 0, limits::coordinates);
  report.method = rotary ? Method::low_rank : Method::fft;
  const auto dv = static_cast<double>(V.cols());
  const double doubles = rotary ? static_cast<double>(Q.cols()) * (dv + 6)
                                : static_cast<double>(lags.diagonals) * (2 * dv + 16);
  detail::linear::check_options(options, report.method, doubles * sizeof(double));
  const auto& q = detail::stored(Q);
  const auto& k = detail::stored(K);
  const auto& v = detail::stored(V);
  const double scale = detail::checked_logit_scale(q, k, options);
  detail::require_finite_entries("V", v);
  result.output.setZero(Q.rows(), V.cols());
  const detail::linear::Call<Scalar> call{lags, K.rows(), scale, result.output};
  const bool has_work = lags.count > 0 && V.cols() > 0;
  if constexpr (rotary) {
    detail::require_between("the rotary size", weights.size(), 0, Q.cols());
    if (has_work) detail::linear::attend(q, k, v, weights, call);
    report.terms = Q.cols();
    report.reason = "Linear attention with rotary weights is a running sum over the turned keys.";
  } else {
    detail::require_weights_for(weights, Q.cols(), lags);
    if (has_work) report.exact_rows = detail::linear::attend(q, k, v, weights, call);
    report.terms = detail::length(weights.support());
    report.reason = "Linear attention with relative weights is a sum of Toeplitz products.";
  }
  report.degree = 1;
  return result;
}

}  // namespace fastrope

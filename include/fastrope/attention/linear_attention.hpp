// The paper's linear attention: D⁻¹AV with the logits themselves as A, and no exp.
#pragma once

#include <Eigen/Core>
#include <type_traits>

#include "fastrope/engine/linear/general.hpp"
#include "fastrope/engine/linear/rotary.hpp"

namespace fastrope {
namespace detail::linear {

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
  const detail::VisibleLags lags =
      detail::operator_lags("linear_rope_attention", Q.rows(), K.rows(), options);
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
    report.reason = "linear attention with rotary weights is a running sum over the turned keys";
  } else {
    detail::require_weights_for(weights, Q.cols(), lags);
    if (has_work) report.exact_rows = detail::linear::attend(q, k, v, weights, call);
    report.terms = detail::length(weights.support());
    report.reason = "linear attention with relative weights is a sum of Toeplitz products";
  }
  report.degree = 1;
  return result;
}

}  // namespace fastrope

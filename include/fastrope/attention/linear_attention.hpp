// The paper's linear attention: D⁻¹AV with the logits themselves as A, and no exp.
#pragma once

#include <type_traits>

#include "fastrope/attention/toolkit.hpp"
#include "fastrope/detail/eigen.hpp"
#include "fastrope/expansion/entrywise.hpp"
#include "fastrope/position/weights_ref.hpp"

namespace fastrope {
namespace FASTROPE_DETAIL::linear {

inline void check_options(const Options& options, const Selection& toolkit, Method method,
                          double bytes) {
  require_support("linear_rope_attention", {feature::query_offset, feature::relative_tolerance},
                  options);
  require_non_negative("options.tolerance", options.tolerance);
  require_non_negative("options.relative_tolerance", options.relative_tolerance);
  if (!toolkit.has(method))
    fail<MethodUnavailable>("with these weights linear_rope_attention is ", to_string(method),
                            "; the toolkit must have that");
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

/// Computes a checked call into an output of zeros, and returns its exact rows. `spare_bytes` is
/// what the memory limit leaves beyond the least that the call needs.
FASTROPE_ENTRY Index attend(const Tools& tools, const ConstTensorView& Q, const ConstTensorView& K,
                            const ConstTensorView& V, const TensorView& output,
                            const AnyWeights& weights, const Options& options, double spare_bytes);

}  // namespace FASTROPE_DETAIL::linear

inline namespace FASTROPE_RELEASE {

/// D⁻¹AV with A_ij = scale · q_iᵀ W_t k_j, exact up to rounding in double, on the calling thread.
///
/// Q is m × d, K is n × d and V is n × dv, of float or double. A row that sees no key is zeros,
/// and its query is not read.
/// With a Rotary it costs O((m + n) · d · dv). With RelativeWeights it costs O(|S| · dv · N log N)
/// for N = m + n, and O(n(|S| + dv)) for each of report.exact_rows, the rows that FFT noise would
/// spoil.
///
/// Takes the options causal, scale, query_offset, memory_limit and instruction_set, and meets any
/// tolerance and thread count. Throws InvalidArgument for any other option, for bad input, for a
/// result that Q's scalar cannot hold, and for a row whose sum is within its rounding noise of 0;
/// MethodUnavailable if a method is forced other than low_rank for a Rotary or fft for
/// RelativeWeights; LimitExceeded past memory_limit.
template <auto... Parts, class Queries, class Keys, class Values, class Weights>
Result<typename Queries::Scalar> linear_rope_attention(
    Toolkit<Parts...>, const Eigen::DenseBase<Queries>& Q, const Eigen::DenseBase<Keys>& K,
    const Eigen::DenseBase<Values>& V, const Weights& weights, const Options& options = {}) {
  using Scalar = typename Queries::Scalar;
  constexpr bool rotary = std::is_same_v<Weights, Rotary>;
  const detail::DefaultArithmetic arithmetic;
  const detail::Tools tools =
      detail::kernel_tools<detail::kernel_part::rows | (rotary ? 0 : detail::kernel_part::spectrum),
                           Parts...>();
  Result<Scalar> result;
  Report& report = result.report;
  const detail::VisibleLags lags = detail::operator_lags(
      "linear_rope_attention", Q.rows(), K.rows(), options, {detail::feature::relative_tolerance});
  if (V.rows() != K.rows()) {
    detail::fail("K has ", K.rows(), " tokens and V has ", V.rows(), "; they must be equal");
  }
  detail::require_between("the number of coordinates in V", V.cols(), 0, limits::coordinates);
  report.method = rotary ? Method::low_rank : Method::fft;
  const auto dv = static_cast<double>(V.cols());
  const auto d = static_cast<double>(Q.cols());
  const double running_sums = d * (dv + 6);
  const double products = static_cast<double>(lags.diagonals) * (2 * dv + 16);
  const double bytes = (rotary ? running_sums : products) * sizeof(double);
  detail::linear::check_options(options, tools.allowed, report.method, bytes);
  const auto& q = detail::stored(Q);
  const auto& k = detail::stored(K);
  const auto& v = detail::stored(V);
  detail::checked_logit_scale(q, k, options, lags.first_query(Q.rows()));
  detail::require_finite_entries("V", v);
  if constexpr (rotary) {
    detail::require_between("the rotary size", weights.size(), 0, Q.cols());
    detail::require_between("the first rotating coordinate", weights.first_coordinate(), 0,
                            Q.cols() - weights.size());
    detail::require_one_axis(weights, "linear_rope_attention");
    report.terms = Q.cols();
    report.reason = "linear attention with rotary weights is a running sum over the rotated keys";
  } else {
    detail::require_weights_for(weights, Q.cols(), lags);
    report.terms = detail::length(weights.support());
    report.reason = "linear attention with relative weights is a sum of Toeplitz products";
  }
  report.degree = 1;
  detail::allocate(result.output, Q.rows(), V.cols());
  std::fill_n(result.output.data(), result.output.size(), Scalar(0));
  const WeightsRef any_weights(weights);
  report.exact_rows = detail::linear::attend(
      tools, view_of(q), view_of(k), view_of(v), view_of(result.output),
      detail::contents_of(any_weights), options, static_cast<double>(options.memory_limit) - bytes);
  return result;
}

/// The same with the default toolkit.
template <class Queries, class Keys, class Values, class Weights>
Result<typename Queries::Scalar> linear_rope_attention(const Eigen::DenseBase<Queries>& Q,
                                                       const Eigen::DenseBase<Keys>& K,
                                                       const Eigen::DenseBase<Values>& V,
                                                       const Weights& weights,
                                                       const Options& options = {}) {
  return linear_rope_attention(toolkit<>, Q, K, V, weights, options);
}

}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

#ifndef FASTROPE_PRECOMPILED
#include "fastrope/attention/definitions/linear_attention.hpp"
#endif

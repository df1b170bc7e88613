// The backward pass: the gradients of a loss by Q, K and V, from its gradient dO by the output.
#pragma once

#include <type_traits>
#include <utility>

#include "fastrope/attention/batched.hpp"
#include "fastrope/core/gradients.hpp"
#include "fastrope/detail/eigen.hpp"

namespace fastrope {
namespace FASTROPE_DETAIL {

/// The engine's side of the calls below. `is_fresh` is as in engine/attend.hpp.
FASTROPE_ENTRY GradientOutcomes differentiate_batch(
    const Tools& tools, const ConstTensorView& Q, const ConstTensorView& K,
    const ConstTensorView& V, const ConstTensorView& output, const OutcomesView& forward,
    const ConstTensorView& dO, const GradientViews& gradients, bool is_fresh,
    const WeightsRef& weights, const Options& options, const GradientRequest& request);

/// The forward call, and then the backward call. The output and the gradients are fresh.
FASTROPE_ENTRY GradientOutcomes attend_and_differentiate(
    const Tools& tools, const ConstTensorView& Q, const ConstTensorView& K,
    const ConstTensorView& V, const TensorView& output, const ConstTensorView& dO,
    const GradientViews& gradients, const WeightsRef& weights, const Options& options,
    const GradientRequest& request);

}  // namespace FASTROPE_DETAIL

inline namespace FASTROPE_RELEASE {

inline namespace FASTROPE_EIGEN {

/// Writes the gradients of Σ dO ∘ output by Q, K and V, as they were given: before rotation.
/// With request.d_log_sum_exp, the loss also has the term Σ d_log_sum_exp ∘ log_sum_exp.
///
/// `output` and `forward` are what batched_rope_attention gave for the same Q, K, V, weights and
/// options, with Options::log_sum_exp. dO has the shape of `output`. Each head's method is chosen
/// as in the forward call, but the backward pass of sparse is exact. A query that sees no
/// key, and a key that no query sees, get zeros. The gradients may share memory with the inputs,
/// but no entry with each other. Costs two to four times as much as the forward call.
///
/// Throws as batched_rope_attention, and also InvalidArgument for a page table, K or V in q8_0, a
/// `forward` or d_log_sum_exp that does not fit, a NaN or an infinity in dO, d_log_sum_exp or
/// `output`, a request for something that the call does not have, or, without
/// request.allow_overflow, a gradient that its view's element type cannot hold; all but Cancelled
/// before anything is written.
template <auto... Parts>
BatchGradients batched_rope_attention_backward(
    Toolkit<Parts...>, const ConstTensorView& Q, const ConstTensorView& K, const ConstTensorView& V,
    const ConstTensorView& output, const BatchResult& forward, const ConstTensorView& dO,
    const GradientViews& gradients, const WeightsRef& weights, const Options& options = {},
    const GradientRequest& request = {}) {
  // The backward pass takes any weights by their table, so it needs no more code than a Rotary
  // does.
  const detail::Tools tools = detail::engine_tools<
      Rotary, detail::kernel_part::gradients | detail::kernel_part::narrow_caches, Parts...>();
  return detail::gradients_of(
      detail::differentiate_batch(tools, Q, K, V, output, detail::outcomes_of(forward), dO,
                                  gradients, false, weights, options, request));
}

/// The same with the default toolkit. It is a template only so that a file which does not call it
/// does not compile it: give it no template argument.
template <class Deferred = void>
BatchGradients batched_rope_attention_backward(
    const ConstTensorView& Q, const ConstTensorView& K, const ConstTensorView& V,
    const ConstTensorView& output, const BatchResult& forward, const ConstTensorView& dO,
    const GradientViews& gradients, const WeightsRef& weights, const Options& options = {},
    const GradientRequest& request = {}) {
  const std::conditional_t<true, Toolkit<>, Deferred> every_tool;
  return batched_rope_attention_backward(every_tool, Q, K, V, output, forward, dO, gradients,
                                         weights, options, request);
}

/// The gradients of Σ dO ∘ rope_attention(Q, K, V, weights, options).output, for one head.
///
/// dO is m × dv: any dense Eigen expression, as the others are. Runs the forward pass first, and
/// otherwise costs and throws as batched_rope_attention_backward.
template <auto... Parts, class Queries, class Keys, class Values, class Upstream,
          class Weights = WeightsRef>
Gradients<typename Queries::Scalar> rope_attention_backward(
    Toolkit<Parts...>, const Eigen::DenseBase<Queries>& Q, const Eigen::DenseBase<Keys>& K,
    const Eigen::DenseBase<Values>& V, const Eigen::DenseBase<Upstream>& dO, const Weights& weights,
    const Options& options = {}, const GradientRequest& request = {}) {
  constexpr unsigned kernels =
      detail::kernel_part::gradients |
      detail::kernels_to_read<typename Keys::Scalar, typename Values::Scalar>;
  using Scalar = typename Queries::Scalar;
  const auto& q = detail::stored(Q);
  const auto& k = detail::stored(K);
  const auto& v = detail::stored(V);
  const auto& upstream = detail::stored(dO);
  detail::require_between("the number of tokens in Q", Q.rows(), 0, limits::tokens);
  detail::require_between("the number of tokens in K", K.rows(), 0, limits::tokens);
  detail::require_between("the number of coordinates in Q", Q.cols(), 0, limits::coordinates);
  detail::require_between("the number of coordinates in V", V.cols(), 0, limits::coordinates);
  // The output goes no further than the backward pass, so it need not be rounded to 16 bits.
  using Output = std::conditional_t<std::is_same_v<Scalar, double>, double, float>;
  detail::Buffer<Output> output(Q.rows() * V.cols());
  Gradients<Scalar> result;
  detail::allocate(result.dQ, Q.rows(), Q.cols());
  detail::allocate(result.dK, K.rows(), Q.cols());
  detail::allocate(result.dV, K.rows(), V.cols());
  BatchGradients batch = detail::gradients_of(detail::attend_and_differentiate(
      detail::engine_tools<Weights, kernels, Parts...>(), view_of(q), view_of(k), view_of(v),
      {output.data(), {1, 1, Q.rows(), V.cols()}, Layout::heads_first}, view_of(upstream),
      {view_of(result.dQ), view_of(result.dK), view_of(result.dV)}, weights, options, request));
  result.report = std::move(batch.reports.front());
  result.d_table.swap(batch.d_table);
  result.d_sink_logits.swap(batch.d_sink_logits);
  result.d_lag_bias.swap(batch.d_lag_bias);
  return result;
}

/// The same with the default toolkit.
template <class Queries, class Keys, class Values, class Upstream, class Weights = WeightsRef>
Gradients<typename Queries::Scalar> rope_attention_backward(
    const Eigen::DenseBase<Queries>& Q, const Eigen::DenseBase<Keys>& K,
    const Eigen::DenseBase<Values>& V, const Eigen::DenseBase<Upstream>& dO, const Weights& weights,
    const Options& options = {}, const GradientRequest& request = {}) {
  return rope_attention_backward(toolkit<>, Q, K, V, dO, weights, options, request);
}

}  // namespace FASTROPE_EIGEN
}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

#ifndef FASTROPE_PRECOMPILED
#include "fastrope/attention/definitions/backward.hpp"
#endif

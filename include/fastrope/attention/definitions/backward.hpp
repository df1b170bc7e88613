// The definitions behind backward.hpp, kept apart so that a project can compile them once.
#pragma once

#include "fastrope/attention/backward.hpp"
#include "fastrope/engine/backward/backward_call.hpp"

namespace fastrope {

template <class Deferred>
BatchGradients batched_rope_attention_backward(
    const ConstTensorView& Q, const ConstTensorView& K, const ConstTensorView& V,
    const ConstTensorView& output, const BatchResult& forward, const ConstTensorView& dO,
    const GradientViews& gradients, const WeightsRef& weights, const Options& options,
    const GradientRequest& request) {
  const detail::BackwardArguments arguments{
      Q, K, V, output, forward, dO, gradients, detail::contents_of(weights), request};
  return detail::BackwardCall<Deferred>(arguments, options).run();
}

template <class Deferred>
BatchGradients detail::forward_and_backward(const ConstTensorView& Q, const ConstTensorView& K,
                                            const ConstTensorView& V, const TensorView& output,
                                            const ConstTensorView& dO,
                                            const GradientViews& gradients,
                                            const WeightsRef& weights, const Options& options,
                                            const GradientRequest& request) {
  constexpr double forward_share = 0.3;
  Options part = options;
  part.log_sum_exp = true;
  if (options.progress)
    part.progress = [&](double done) { return options.progress(forward_share * done); };
  const BatchResult forward = batched_rope_attention(Q, K, V, output, weights, part);
  if (options.progress) {
    part.progress = [&](double done) {
      return options.progress(done < 1 ? forward_share + (1 - forward_share) * done : 1);
    };
  }
  return batched_rope_attention_backward<Deferred>(Q, K, V, output, forward, dO, gradients, weights,
                                                   part, request);
}

#ifdef FASTROPE_PRECOMPILED
template BatchGradients batched_rope_attention_backward<void>(
    const ConstTensorView&, const ConstTensorView&, const ConstTensorView&, const ConstTensorView&,
    const BatchResult&, const ConstTensorView&, const GradientViews&, const WeightsRef&,
    const Options&, const GradientRequest&);
template BatchGradients detail::forward_and_backward<void>(
    const ConstTensorView&, const ConstTensorView&, const ConstTensorView&, const TensorView&,
    const ConstTensorView&, const GradientViews&, const WeightsRef&, const Options&,
    const GradientRequest&);
#endif

}  // namespace fastrope

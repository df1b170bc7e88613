// The definitions behind backward.hpp, kept apart so that a project can compile them once.
#pragma once

#include "fastrope/attention/backward.hpp"
#include "fastrope/engine/backward/differentiate.hpp"

namespace fastrope::FASTROPE_DETAIL {

FASTROPE_ENTRY GradientOutcomes differentiate_batch(
    const Tools& tools, const ConstTensorView& Q, const ConstTensorView& K,
    const ConstTensorView& V, const ConstTensorView& output, const OutcomesView& forward,
    const ConstTensorView& dO, const GradientViews& gradients, bool is_fresh,
    const WeightsRef& weights, const Options& options, const GradientRequest& request) {
  const Context context(options, tools);
  require_differentiable(K, V, contents_of(weights), options, request);
  const Problem problem(tools, Q, K, V, weights, options);
  const BackwardArguments arguments{output, forward, dO, gradients, request};
  return Differentiation(problem, arguments, is_fresh, context).run();
}

FASTROPE_ENTRY GradientOutcomes attend_and_differentiate(
    const Tools& tools, const ConstTensorView& Q, const ConstTensorView& K,
    const ConstTensorView& V, const TensorView& output, const ConstTensorView& dO,
    const GradientViews& gradients, const WeightsRef& weights, const Options& options,
    const GradientRequest& request) {
  constexpr double forward_share = 0.3;
  Options part = options;
  part.log_sum_exp = true;
  bool is_forward = true;
  if (options.progress) {
    part.progress = [&](double done) {
      if (is_forward) return options.progress(forward_share * done);
      return options.progress(done < 1 ? forward_share + (1 - forward_share) * done : 1);
    };
  }
  const Outcomes forward = attend_batch(tools, Q, K, V, output, true, weights, part);
  is_forward = false;
  const OutcomesView results{forward.reports, forward.log_sums.size(), forward.log_sums.data(),
                             forward.residuals.data()};
  return differentiate_batch(tools, Q, K, V, output, results, dO, gradients, true, weights, part,
                             request);
}

}  // namespace fastrope::FASTROPE_DETAIL

// The arguments of a backward call, and the rules that they must keep beyond the forward call's.
#pragma once

#include "fastrope/core/gradients.hpp"
#include "fastrope/engine/problem.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// What a backward call has beyond the forward call's Problem. It refers to the caller's own.
struct BackwardArguments {
  const ConstTensorView& output;
  OutcomesView forward;
  const ConstTensorView& dO;
  const GradientViews& gradients;
  const GradientRequest& request;
};

/// Refuses what has no gradient: sequences may share a page, and quantised numbers have no slope.
inline void require_differentiable(const ConstTensorView& K, const ConstTensorView& V,
                                   const AnyWeights& weights, const Options& options,
                                   const GradientRequest& request) {
  constexpr FeatureSet supported{feature::query_offset, feature::windows,      feature::sequences,
                                 feature::positions,    feature::value_bounds, feature::progress,
                                 feature::host_threads, feature::log_sum_exp,  feature::masks,
                                 feature::lag_bias,     feature::soft_cap,     feature::sinks};
  require_support("the backward pass", supported, options);
  for (const ConstTensorView* cache : {&K, &V}) {
    if (type_of(*cache) == ScalarType::q8_0)
      fail(cache == &K ? "K" : "V", " holds q8_0; the backward pass needs floating point");
  }
  if (request.table && weights.rotary != nullptr)
    fail("request.table is set; it needs RelativeWeights, and the weights are a Rotary");
  if (request.lag_bias && !options.lag_bias)
    fail("request.lag_bias is set; it needs options.lag_bias, which is empty");
  if (request.lag_bias && !bias_of_head(*options.lag_bias, 0).is_table)
    fail(
        "request.lag_bias is set, and options.lag_bias is ALiBi or T5's; it must be a table by "
        "lag");
  if (request.sink_logits && options.sink_logits.empty())
    fail("request.sink_logits is set; it needs options.sink_logits, which is empty");
}

inline void check_backward_shapes(const Problem& problem, const BackwardArguments& arguments) {
  const Index heads = problem.heads();
  check_shape("the output", arguments.output, problem.output_shape());
  check_shape("dO", arguments.dO, problem.output_shape());
  const GradientViews& gradients = arguments.gradients;
  check_output("dQ", gradients.dQ, problem.Q.shape());
  check_output("dK", gradients.dK, problem.K.shape());
  check_output("dV", gradients.dV, problem.V.shape());
  // Views of one buffer may interleave, so only this much can be told from their addresses.
  const auto require_apart = [](const char* names, const TensorView& a, const TensorView& b) {
    if (a.data() == b.data() && !is_empty(a.shape()) && !is_empty(b.shape()))
      fail(names, " start at the same address; they must share no entry");
  };
  require_apart("dQ and dK", gradients.dQ, gradients.dK);
  require_apart("dQ and dV", gradients.dQ, gradients.dV);
  require_apart("dK and dV", gradients.dK, gradients.dV);

  const OutcomesView& forward = arguments.forward;
  if (length(forward.reports) != heads) {
    fail("forward.reports has ", forward.reports.size(), " entries; it needs one for each of ",
         heads, " heads");
  }
  for (const Report& report : forward.reports) {
    if (report.error_bound >= 0 && report.rounding_bound >= 0) continue;
    fail("forward.reports holds the bounds ", report.error_bound, " and ", report.rounding_bound,
         "; they must be >= 0");
  }
  const Index rows = problem.rows();
  if (forward.rows != rows) {
    fail("forward.log_sum_exp has ", forward.rows, " entries; it needs one for each of ", rows,
         " rows, from a forward call with options.log_sum_exp");
  }
  const Index given = length(arguments.request.d_log_sum_exp);
  if (given != 0 && given != rows) {
    fail("request.d_log_sum_exp has ", given, " entries; it needs one for each of ", rows,
         " rows, or none");
  }
}

}  // namespace fastrope::FASTROPE_DETAIL

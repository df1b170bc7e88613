// The arguments of a backward call, and the rules that they must keep beyond the forward call's.
#pragma once

#include "fastrope/core/gradients.hpp"
#include "fastrope/engine/sequences.hpp"
#include "fastrope/methods/head.hpp"

namespace fastrope::detail {

/// Refers to the caller's own.
struct BackwardArguments {
  const ConstTensorView& Q;
  const ConstTensorView& K;
  const ConstTensorView& V;
  const ConstTensorView& output;
  const BatchResult& forward;
  const ConstTensorView& dO;
  const GradientViews& gradients;
  const AnyWeights& weights;
  const GradientRequest& request;
};

/// Refuses what has no gradient: sequences may share a page, and quantised numbers have no slope.
inline const Options& differentiable(const BackwardArguments& arguments, const Options& options) {
  refuse_options("the backward pass", {{"page_table", !options.page_table.empty()}});
  for (const ConstTensorView* cache : {&arguments.K, &arguments.V}) {
    if (type_of(*cache) == ScalarType::q8_0)
      fail(cache == &arguments.K ? "K" : "V",
           " holds q8_0; the backward pass needs floating point");
  }
  if (arguments.request.table && arguments.weights.rotary != nullptr)
    fail("request.table is set; it needs RelativeWeights, and the weights are a Rotary");
  if (arguments.request.sink_logits && options.sink_logits.empty())
    fail("request.sink_logits is set; it needs options.sink_logits, which is empty");
  return options;
}

inline void check_input_shape(const char* name, const ConstTensorView& view,
                              const Shape& expected) {
  check_view(name, view);
  const Shape& shape = view.shape();
  if (shape.batch != expected.batch || shape.heads != expected.heads ||
      shape.tokens != expected.tokens || shape.coordinates != expected.coordinates) {
    fail(name, " has shape ", describe(shape), "; it must be ", describe(expected));
  }
}

/// Q, K and V have passed the forward call's checks, and make this many `heads` in all.
inline void check_backward_shapes(const BackwardArguments& arguments, Index heads) {
  const Shape& q = arguments.Q.shape();
  const Shape of_output{q.batch, q.heads, q.tokens, arguments.V.shape().coordinates};
  check_input_shape("the output", arguments.output, of_output);
  check_input_shape("dO", arguments.dO, of_output);
  const GradientViews& gradients = arguments.gradients;
  check_output("dQ", gradients.dQ, q);
  check_output("dK", gradients.dK, arguments.K.shape());
  check_output("dV", gradients.dV, arguments.V.shape());
  // Views of one buffer may interleave, so only this much can be told from their addresses.
  const auto require_apart = [](const char* names, const TensorView& a, const TensorView& b) {
    if (a.data() == b.data() && !is_empty(a.shape()) && !is_empty(b.shape()))
      fail(names, " start at the same address; they must share no entry");
  };
  require_apart("dQ and dK", gradients.dQ, gradients.dK);
  require_apart("dQ and dV", gradients.dQ, gradients.dV);
  require_apart("dK and dV", gradients.dK, gradients.dV);

  const BatchResult& forward = arguments.forward;
  if (length(forward.reports) != heads) {
    fail("forward.reports has ", forward.reports.size(), " entries; it needs one for each of ",
         heads, " heads");
  }
  for (const Report& report : forward.reports) {
    if (report.error_bound >= 0 && report.rounding_bound >= 0) continue;
    fail("forward.reports holds the bounds ", report.error_bound, " and ", report.rounding_bound,
         "; they must be >= 0");
  }
  const Index rows = q.batch * q.heads * q.tokens;
  if (forward.log_sum_exp.size() != rows) {
    fail("forward.log_sum_exp has ", forward.log_sum_exp.size(),
         " entries; it needs one for each of ", rows,
         " rows, from a forward call with options.log_sum_exp");
  }
  const Index given = length(arguments.request.d_log_sum_exp);
  if (given != 0 && given != rows) {
    fail("request.d_log_sum_exp has ", given, " entries; it needs one for each of ", rows,
         " rows, or none");
  }
}

/// The rows of a head in a view that is shaped like the output.
inline Rows query_rows(const ConstTensorView& view, const Sequences& sequences, const Head& head) {
  const Placement place = sequences.queries(head.id.batch);
  const Index first = place.tokens.begin + head.id.first_query;
  return head_of(view, place.batch, head.id.query_head).rows({first, first + head.m()});
}

}  // namespace fastrope::detail

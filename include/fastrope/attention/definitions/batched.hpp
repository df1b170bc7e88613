// The definitions behind batched.hpp, kept apart so that a project can compile them once.
#pragma once

#include <vector>

#include "fastrope/attention/batched.hpp"
#include "fastrope/engine/attend.hpp"
#include "fastrope/extensions/merge.hpp"

namespace fastrope::FASTROPE_DETAIL {

FASTROPE_ENTRY Outcomes attend_batch(const Tools& tools, const ConstTensorView& Q,
                                     const ConstTensorView& K, const ConstTensorView& V,
                                     const TensorView& output, bool is_fresh,
                                     const WeightsRef& weights, const Options& options) {
  const Context context(options, tools);
  return attend(Problem(tools, Q, K, V, weights, options), output, is_fresh, context);
}

FASTROPE_ENTRY std::vector<Plan> plan_batch(const Tools& tools, const ConstTensorView& Q,
                                            const ConstTensorView& K, const ConstTensorView& V,
                                            const WeightsRef& weights, const Options& options) {
  const Context context(options, tools);
  return forecast(Problem(tools, Q, K, V, weights, options), context);
}

FASTROPE_ENTRY Outcomes merge_batch(const TensorView& output, const OutcomesView& result,
                                    const ConstTensorView& other_output,
                                    const OutcomesView& other_result) {
  return merge_heads(row_tools(), output, result, other_output, other_result);
}

}  // namespace fastrope::FASTROPE_DETAIL

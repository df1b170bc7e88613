// The definitions behind batched.hpp, kept apart so that a project can compile them once.
#pragma once

#include <vector>

#include "fastrope/attention/batched.hpp"
#include "fastrope/engine/attend.hpp"
#include "fastrope/engine/merge.hpp"

namespace fastrope {

FASTROPE_ENTRY BatchResult batched_rope_attention(
    const ConstTensorView& Q, const ConstTensorView& K, const ConstTensorView& V,
    const TensorView& output, const WeightsRef& weights, const Options& options) {
  return detail::attend_batch(Q, K, V, output, detail::contents_of(weights), options);
}

FASTROPE_ENTRY std::vector<Plan> plan_batched_attention(const ConstTensorView& Q,
                                                        const ConstTensorView& K,
                                                        const ConstTensorView& V,
                                                        const WeightsRef& weights,
                                                        const Options& options) {
  return detail::plan_batch(Q, K, V, detail::contents_of(weights), options);
}

FASTROPE_ENTRY void merge_batched_attention(const TensorView& output, BatchResult& result,
                                            const ConstTensorView& other_output,
                                            const BatchResult& other_result) {
  detail::merge_heads(output, result, other_output, other_result);
}

}  // namespace fastrope

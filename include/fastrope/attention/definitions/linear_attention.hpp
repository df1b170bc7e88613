// The definition behind linear_attention.hpp.
#pragma once

#include "fastrope/attention/linear_attention.hpp"
#include "fastrope/extensions/linear/general.hpp"
#include "fastrope/extensions/linear/rotary.hpp"

namespace fastrope::FASTROPE_DETAIL::linear {

FASTROPE_ENTRY Index attend(const Tools& tools, const ConstTensorView& Q, const ConstTensorView& K,
                            const ConstTensorView& V, const TensorView& output,
                            const AnyWeights& weights, const Options& options, double spare_bytes) {
  Options one_thread;
  one_thread.threads = 1;
  one_thread.instruction_set = options.instruction_set;
  const Context context(one_thread, tools);
  Call call(VisibleLags(Q.shape().tokens, K.shape().tokens, options), context);
  call.q = head_of(Q, 0, 0);
  call.k = head_of(K, 0, 0);
  call.v = head_of(V, 0, 0);
  call.output = head_of(output, 0, 0);
  call.scale = options.scale.value_or(default_scale(call.q.width));
  if (call.lags.count == 0 || call.v.width == 0) return 0;
  if (weights.rotary == nullptr) return GeneralAttention(call, weights, spare_bytes).run();
  attend_rotary(call, *weights.rotary);
  return 0;
}

}  // namespace fastrope::FASTROPE_DETAIL::linear

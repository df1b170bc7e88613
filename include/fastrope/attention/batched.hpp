// Attention over many heads, on the caller's own buffers.
#pragma once

#include <vector>

#include "fastrope/attention/rotate.hpp"
#include "fastrope/core/options.hpp"
#include "fastrope/core/view.hpp"
#include "fastrope/position/weights_ref.hpp"

namespace fastrope {

/// Writes D⁻¹AV of every head to `output`, choosing the method head by head.
///
/// Q is (batch, Hq, m, d), K is (batch, Hkv, n, d), V is (batch, Hkv, n, dv) and `output` is
/// (batch, Hq, m, dv), each of any floating-point element type; K and V may also be in q8_0.
/// Options can pack the batch, or spread K and V over pages. Query head h uses key head
/// ⌊h / (Hq/Hkv)⌋. `weights` is a Rotary or a RelativeWeights. `output` may share memory with the
/// inputs. Costs at most O(mn(d + dv)) a head.
///
/// Throws InvalidArgument for bad input, and MethodUnavailable or LimitExceeded for a forced
/// method that cannot run, all before anything is written; Cancelled if Options::progress says so.
FASTROPE_ENTRY BatchResult batched_rope_attention(
    const ConstTensorView& Q, const ConstTensorView& K, const ConstTensorView& V,
    const TensorView& output, const WeightsRef& weights, const Options& options = {});

/// What batched_rope_attention would do for each head, given an output of Q's element type.
/// Costs O((m + n)(d + dv)) a head, and throws as that call would.
FASTROPE_ENTRY std::vector<Plan> plan_batched_attention(const ConstTensorView& Q,
                                                        const ConstTensorView& K,
                                                        const ConstTensorView& V,
                                                        const WeightsRef& weights,
                                                        const Options& options = {});

/// Merges attention over other keys into `output` and `result`, by their log-sum-exps: they become
/// those of the same queries over both sets of keys. Give a sink logit to one part only.
/// A part's row whose log-sum-exp is −∞ contributes nothing, whatever it holds. Costs O(dv) a row,
/// and a copy of the output.
///
/// Throws InvalidArgument, before anything is written, if the shapes differ, a part was computed
/// without Options::log_sum_exp, any other row holds a NaN or an infinity, or the output's element
/// type cannot hold a result.
FASTROPE_ENTRY void merge_batched_attention(const TensorView& output, BatchResult& result,
                                            const ConstTensorView& other_output,
                                            const BatchResult& other_result);

}  // namespace fastrope

#ifndef FASTROPE_PRECOMPILED
#include "fastrope/attention/definitions/batched.hpp"
#endif

// Attention over many heads, on the caller's own buffers.
#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "fastrope/attention/rotate.hpp"
#include "fastrope/attention/toolkit.hpp"
#include "fastrope/core/options.hpp"
#include "fastrope/core/view.hpp"
#include "fastrope/position/weights_ref.hpp"

namespace fastrope {
namespace FASTROPE_DETAIL {

// The engine's side of the calls below. `is_fresh` is as in engine/attend.hpp.
FASTROPE_ENTRY Outcomes attend_batch(const Tools& tools, const ConstTensorView& Q,
                                     const ConstTensorView& K, const ConstTensorView& V,
                                     const TensorView& output, bool is_fresh,
                                     const WeightsRef& weights, const Options& options);
FASTROPE_ENTRY std::vector<Plan> plan_batch(const Tools& tools, const ConstTensorView& Q,
                                            const ConstTensorView& K, const ConstTensorView& V,
                                            const WeightsRef& weights, const Options& options);
FASTROPE_ENTRY Outcomes merge_batch(const TensorView& output, const OutcomesView& result,
                                    const ConstTensorView& other_output,
                                    const OutcomesView& other_result);

}  // namespace FASTROPE_DETAIL

inline namespace FASTROPE_RELEASE {

inline namespace FASTROPE_EIGEN {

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
template <auto... Parts, class Weights = WeightsRef>
BatchResult batched_rope_attention(Toolkit<Parts...>, const ConstTensorView& Q,
                                   const ConstTensorView& K, const ConstTensorView& V,
                                   const TensorView& output, const Weights& weights,
                                   const Options& options = {}) {
  const detail::Tools tools =
      detail::engine_tools<Weights, detail::kernel_part::narrow_caches, Parts...>();
  return detail::result_of(detail::attend_batch(tools, Q, K, V, output, false, weights, options));
}

/// The same with the default toolkit.
template <class Weights = WeightsRef>
BatchResult batched_rope_attention(const ConstTensorView& Q, const ConstTensorView& K,
                                   const ConstTensorView& V, const TensorView& output,
                                   const Weights& weights, const Options& options = {}) {
  return batched_rope_attention(toolkit<>, Q, K, V, output, weights, options);
}

/// What batched_rope_attention would do for each head, given an output of Q's element type.
/// Costs O((m + n)(d + dv)) a head, and throws as that call would.
template <auto... Parts, class Weights = WeightsRef>
std::vector<Plan> plan_batched_attention(Toolkit<Parts...>, const ConstTensorView& Q,
                                         const ConstTensorView& K, const ConstTensorView& V,
                                         const Weights& weights, const Options& options = {}) {
  const detail::Tools tools =
      detail::engine_tools<Weights, detail::kernel_part::narrow_caches, Parts...>();
  return detail::plan_batch(tools, Q, K, V, weights, options);
}

/// The same with the default toolkit.
template <class Weights = WeightsRef>
std::vector<Plan> plan_batched_attention(const ConstTensorView& Q, const ConstTensorView& K,
                                         const ConstTensorView& V, const Weights& weights,
                                         const Options& options = {}) {
  return plan_batched_attention(toolkit<>, Q, K, V, weights, options);
}

/// Merges attention over other keys into `output` and `result`, by their log-sum-exps: they become
/// those of the same queries over both sets of keys. Give a sink logit to one part only.
/// A part's row whose log-sum-exp is −∞ contributes nothing, whatever it holds. Costs O(dv) a row,
/// and a copy of the output.
///
/// Throws InvalidArgument, before anything is written, if the shapes differ, a part was computed
/// without Options::log_sum_exp, any other row holds a NaN or an infinity, or the output's element
/// type cannot hold a result.
inline void merge_batched_attention(const TensorView& output, BatchResult& result,
                                    const ConstTensorView& other_output,
                                    const BatchResult& other_result) {
  BatchResult room;  // allocated first, as nothing may throw once the output is written
  detail::allocate(room.log_sum_exp_residual, result.log_sum_exp.size());
  detail::Outcomes merged = detail::merge_batch(output, detail::outcomes_of(result), other_output,
                                                detail::outcomes_of(other_result));
  // Element by element, since the caller may hold pointers into these two.
  std::copy_n(merged.log_sums.data(), merged.log_sums.size(), result.log_sum_exp.data());
  std::move(merged.reports.begin(), merged.reports.end(), result.reports.begin());
  std::copy_n(merged.residuals.data(), merged.residuals.size(), room.log_sum_exp_residual.data());
  result.log_sum_exp_residual.swap(room.log_sum_exp_residual);
}

}  // namespace FASTROPE_EIGEN
}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

#ifndef FASTROPE_PRECOMPILED
#include "fastrope/attention/definitions/batched.hpp"
#endif

// Attention for one head, on Eigen matrices: thin layers over the batched calls.
#pragma once

#include <Eigen/Core>
#include <utility>
#include <vector>

#include "fastrope/attention/batched.hpp"

namespace fastrope {

/// D⁻¹AV by the fastest method that provably stays within options.tolerance.
///
/// Q is m × d, K is n × d and V is n × dv: any dense Eigen expressions. `weights` is a Rotary or a
/// RelativeWeights. Costs and throws as batched_rope_attention.
template <class Queries, class Keys, class Values>
Result<typename Queries::Scalar> rope_attention(const Eigen::DenseBase<Queries>& Q,
                                                const Eigen::DenseBase<Keys>& K,
                                                const Eigen::DenseBase<Values>& V,
                                                const WeightsRef& weights,
                                                const Options& options = {}) {
  const auto& q = detail::stored(Q);
  const auto& k = detail::stored(K);
  const auto& v = detail::stored(V);
  detail::require_between("the number of tokens in Q", Q.rows(), 0, limits::tokens);
  detail::require_between("the number of coordinates in V", V.cols(), 0, limits::coordinates);
  Result<typename Queries::Scalar> result;
  result.output.resize(Q.rows(), V.cols());
  BatchResult batch = batched_rope_attention(view_of(q), view_of(k), view_of(v),
                                             view_of(result.output), weights, options);
  result.report = std::move(batch.reports.front());
  result.log_sum_exp.swap(batch.log_sum_exp);
  result.log_sum_exp_residual.swap(batch.log_sum_exp_residual);
  return result;
}

/// What rope_attention would do, without doing it. Costs and throws as plan_batched_attention.
template <class Queries, class Keys, class Values>
Plan plan_attention(const Eigen::DenseBase<Queries>& Q, const Eigen::DenseBase<Keys>& K,
                    const Eigen::DenseBase<Values>& V, const WeightsRef& weights,
                    const Options& options = {}) {
  const auto& q = detail::stored(Q);
  const auto& k = detail::stored(K);
  const auto& v = detail::stored(V);
  return plan_batched_attention(view_of(q), view_of(k), view_of(v), weights, options).front();
}

/// The attention of the same queries over the keys of both parts. Costs and throws as
/// merge_batched_attention, with `first` as its `output` and `second` as its `other_output`.
template <class Scalar>
Result<Scalar> merge_attention(Result<Scalar> first, const Result<Scalar>& second) {
  BatchResult merged{{first.report}, first.log_sum_exp, first.log_sum_exp_residual};
  merge_batched_attention(view_of(first.output), merged, view_of(second.output),
                          {{second.report}, second.log_sum_exp, second.log_sum_exp_residual});
  first.report = merged.reports.front();
  first.log_sum_exp.swap(merged.log_sum_exp);
  first.log_sum_exp_residual.swap(merged.log_sum_exp_residual);
  return first;
}

}  // namespace fastrope

// Attention for one head, on Eigen matrices: thin layers over the batched calls.
#pragma once

#include <utility>
#include <vector>

#include "fastrope/attention/batched.hpp"
#include "fastrope/detail/eigen.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {

inline namespace FASTROPE_EIGEN {

/// D⁻¹AV by the fastest method that provably stays within options.tolerance.
///
/// Q is m × d, K is n × d and V is n × dv: any dense Eigen expressions. `weights` is a Rotary or a
/// RelativeWeights. Costs and throws as batched_rope_attention.
template <auto... Parts, class Queries, class Keys, class Values, class Weights = WeightsRef>
Result<typename Queries::Scalar> rope_attention(
    Toolkit<Parts...>, const Eigen::DenseBase<Queries>& Q, const Eigen::DenseBase<Keys>& K,
    const Eigen::DenseBase<Values>& V, const Weights& weights, const Options& options = {}) {
  constexpr unsigned kernels =
      detail::kernels_to_read<typename Keys::Scalar, typename Values::Scalar>;
  const auto& q = detail::stored(Q);
  const auto& k = detail::stored(K);
  const auto& v = detail::stored(V);
  detail::require_between("the number of tokens in Q", Q.rows(), 0, limits::tokens);
  detail::require_between("the number of coordinates in V", V.cols(), 0, limits::coordinates);
  Result<typename Queries::Scalar> result;
  detail::allocate(result.output, Q.rows(), V.cols());
  detail::Outcomes outcomes =
      detail::attend_batch(detail::engine_tools<Weights, kernels, Parts...>(), view_of(q),
                           view_of(k), view_of(v), view_of(result.output), true, weights, options);
  result.report = std::move(outcomes.reports.front());
  detail::copy_to(result.log_sum_exp, outcomes.log_sums);
  detail::copy_to(result.log_sum_exp_residual, outcomes.residuals);
  return result;
}

/// The same with the default toolkit.
template <class Queries, class Keys, class Values, class Weights = WeightsRef>
Result<typename Queries::Scalar> rope_attention(const Eigen::DenseBase<Queries>& Q,
                                                const Eigen::DenseBase<Keys>& K,
                                                const Eigen::DenseBase<Values>& V,
                                                const Weights& weights,
                                                const Options& options = {}) {
  return rope_attention(toolkit<>, Q, K, V, weights, options);
}

/// What rope_attention would do, without doing it. Costs and throws as plan_batched_attention.
template <auto... Parts, class Queries, class Keys, class Values, class Weights = WeightsRef>
Plan plan_attention(Toolkit<Parts...>, const Eigen::DenseBase<Queries>& Q,
                    const Eigen::DenseBase<Keys>& K, const Eigen::DenseBase<Values>& V,
                    const Weights& weights, const Options& options = {}) {
  constexpr unsigned kernels =
      detail::kernels_to_read<typename Keys::Scalar, typename Values::Scalar>;
  const auto& q = detail::stored(Q);
  const auto& k = detail::stored(K);
  const auto& v = detail::stored(V);
  return detail::plan_batch(detail::engine_tools<Weights, kernels, Parts...>(), view_of(q),
                            view_of(k), view_of(v), weights, options)
      .front();
}

/// The same with the default toolkit.
template <class Queries, class Keys, class Values, class Weights = WeightsRef>
Plan plan_attention(const Eigen::DenseBase<Queries>& Q, const Eigen::DenseBase<Keys>& K,
                    const Eigen::DenseBase<Values>& V, const Weights& weights,
                    const Options& options = {}) {
  return plan_attention(toolkit<>, Q, K, V, weights, options);
}

/// The attention of the same queries over the keys of both parts. Costs and throws as
/// merge_batched_attention, with `first` as its `output` and `second` as its `other_output`.
template <class Scalar>
Result<Scalar> merge_attention(Result<Scalar> first, const Result<Scalar>& second) {
  const std::vector<Report> reports{first.report};
  const std::vector<Report> other_reports{second.report};
  detail::Outcomes merged =
      detail::merge_batch(view_of(first.output), detail::outcomes_of(reports, first),
                          view_of(second.output), detail::outcomes_of(other_reports, second));
  first.report = std::move(merged.reports.front());
  detail::copy_to(first.log_sum_exp, merged.log_sums);
  detail::copy_to(first.log_sum_exp_residual, merged.residuals);
  return first;
}

}  // namespace FASTROPE_EIGEN
}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

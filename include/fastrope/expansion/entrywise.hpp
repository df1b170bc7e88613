// The paper's two lemmas: the logits are a sum of rescaled Toeplitz matrices, and so is any
// polynomial applied entrywise to such a sum.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <string>
#include <utility>
#include <vector>

#include "fastrope/expansion/monomials.hpp"
#include "fastrope/operators/algebra.hpp"
#include "fastrope/operators/lag_mask.hpp"
#include "fastrope/position/relative_weights.hpp"

namespace fastrope {
namespace FASTROPE_DETAIL {

/// Checks the coefficients, and returns their degree. Trailing zeros do not count.
inline int degree_of_coefficients(const std::vector<double>& coefficients) {
  Index degree = 0;
  for (std::size_t k = 0; k < coefficients.size(); ++k) {
    require_finite(text("coefficients[", k, "]"), coefficients[k]);
    if (coefficients[k] != 0) degree = static_cast<Index>(k);
  }
  return static_cast<int>(std::min<Index>(degree, std::numeric_limits<int>::max()));
}

/// Checks K, options.scale and the rows of Q from `first_query` on, and returns the scale.
template <class Queries, class Keys>
double checked_logit_scale(const Queries& Q, const Keys& K, const Options& options,
                           Index first_query = 0) {
  if (Q.cols() != K.cols()) {
    fail("Q has ", Q.cols(), " coordinates and K has ", K.cols(), "; they must be equal");
  }
  require_between("the number of coordinates in Q", Q.cols(), 0, limits::coordinates);
  require_finite_entries("Q", Q.bottomRows(Q.rows() - first_query), first_query);
  require_finite_entries("K", K);
  const double scale = options.scale.value_or(default_scale(Q.cols()));
  require_finite("options.scale", scale);
  return scale;
}

template <class Scalar>
void require_weights_for(const RelativeWeights<Scalar>& weights, Index d, const VisibleLags& lags) {
  if (weights.dimension() != d) {
    fail("the weights have dimension ", weights.dimension(), "; Q has ", d, " coordinates");
  }
  require_lags("the weights' table", {weights.first_lag(), weights.last_lag()}, lags.range());
}

inline namespace FASTROPE_EIGEN {

/// Returns scale · diag(Q_a) · C_ab · diag(K_b) for entry (a, b) of the support, where the Toeplitz
/// matrix C_ab holds W_t(a, b) at the visible lags. `table` has a row for each of those lags.
template <class Scalar, class Queries, class Keys, class Weights>
RescaledToeplitz<Scalar> logit_term(const Queries& Q, const Keys& K, const Weights& weights,
                                    const ConstTensorView& table, Index entry,
                                    const VisibleLags& lags, double scale) {
  Buffer<Scalar> room;
  Eigen::Map<DenseVector<Scalar>> generator(room.zeros(lags.diagonals), lags.diagonals);
  const auto* const column = static_cast<const typename Weights::Table::Scalar*>(table.data());
  for (Index r = 0; r < lags.count; ++r) {
    const double weight = column[r * table.strides().token + entry * table.strides().coordinate];
    generator(lags.first + r - lags.corner) = static_cast<Scalar>(scale * weight);
  }
  const auto [query, key] = weights.support()[to_size(entry)];
  return {Q.col(query), Toeplitz<Scalar>::from_generator(Q.rows(), K.rows(), generator),
          K.col(key)};
}

/// Does the work of logit_operator(), once Q and K have storage.
template <class Queries, class Keys, class Weights>
[[gnu::noinline]] RescaledToeplitzSum<typename Queries::Scalar> sum_of_logit_terms(
    const Queries& Q, const Keys& K, const Weights& weights, const VisibleLags& lags,
    const Options& options) {
  using Scalar = typename Queries::Scalar;
  const double scale = checked_logit_scale(Q, K, options);
  require_weights_for(weights, Q.cols(), lags);
  Buffer<char> room;
  const ConstTensorView table = lags.count > 0
                                    ? WeightsAccess::source_of(weights).rows(lags.range(), room)
                                    : ConstTensorView();
  std::vector<RescaledToeplitz<Scalar>> terms;
  for (Index entry = 0; entry < length(weights.support()); ++entry) {
    terms.push_back(logit_term<Scalar>(Q, K, weights, table, entry, lags, scale));
  }
  return {Q.rows(), K.rows(), std::move(terms)};
}

}  // namespace FASTROPE_EIGEN
}  // namespace FASTROPE_DETAIL

inline namespace FASTROPE_RELEASE {

inline namespace FASTROPE_EIGEN {

/// The m × n logits x_ij = scale · q_iᵀ W_t k_j in Q's scalar, with one term for each entry of the
/// support. They are 0 where mask_operator(m, n, options) is, and those lags may be missing from
/// the weights. Q is m × d and K is n × d. Costs O(m + n) a term. Throws InvalidArgument as
/// mask_operator does, and for shapes that do not fit, a missing lag or an entry that is not
/// finite.
template <class Queries, class Keys, class WeightScalar>
[[gnu::flatten]] RescaledToeplitzSum<typename Queries::Scalar> logit_operator(
    const Eigen::DenseBase<Queries>& Q, const Eigen::DenseBase<Keys>& K,
    const RelativeWeights<WeightScalar>& weights, const Options& options = {}) {
  const detail::DefaultArithmetic arithmetic;
  const detail::VisibleLags lags =
      detail::operator_lags("logit_operator", Q.rows(), K.rows(), options);
  return detail::sum_of_logit_terms(detail::stored(Q), detail::stored(K), weights, lags, options);
}

/// Calls visit(const RescaledToeplitz<Scalar>&) with each term of apply_entrywise in turn, holding
/// only O(degree) of them at a time. Costs and throws as apply_entrywise, without a memory limit.
/// `visit` runs in the default floating-point environment.
template <class Scalar, class Visitor>
void for_each_entrywise_term(const std::vector<double>& coefficients,
                             const RescaledToeplitzSum<Scalar>& sum, Visitor&& visit) {
  const detail::DefaultArithmetic arithmetic;
  const Monomials monomials(detail::length(sum.terms()),
                            detail::degree_of_coefficients(coefficients));
  if (coefficients.empty()) return;
  const auto ones = mask_operator<Scalar>(sum.rows(), sum.cols(), {});
  // products[k] is the Hadamard product of the last k factors, which neighbours mostly share.
  std::vector<RescaledToeplitz<Scalar>> products{RescaledToeplitz<Scalar>(ones)};
  std::vector<Index> before;
  // p(Σ_s M_s) = Σ_e c_|e| · multinomial(e) · M_1^∘e_1 ∘ M_2^∘e_2 ∘ …
  for (Index index = 0; index < monomials.size(); ++index) {
    std::vector<Index> factors = monomials.factors(index);
    const double coefficient = coefficients[factors.size()];
    if (coefficient == 0) continue;
    auto next =
        std::mismatch(factors.rbegin(), factors.rend(), before.rbegin(), before.rend()).first;
    products.erase(products.begin() + 1 + (next - factors.rbegin()), products.end());
    for (; next != factors.rend(); ++next) {
      products.push_back(hadamard(products.back(), sum.terms()[detail::to_size(*next)]));
    }
    visit(coefficient * monomials.multinomial(index) * products.back());
    before = std::move(factors);
  }
}

/// The matrix p(sum_ij), for p(x) = Σ coefficients[k] · xᵏ. For degree g and s terms it has
/// C(s + g, g) terms, less those whose coefficient is 0, each costing O(rows + cols).
/// Throws LimitExceeded, before allocating, past limits::terms, limits::degree or `memory_limit`
/// bytes, and InvalidArgument if a coefficient or an entry of a term is not finite.
template <class Scalar>
RescaledToeplitzSum<Scalar> apply_entrywise(const std::vector<double>& coefficients,
                                            const RescaledToeplitzSum<Scalar>& sum,
                                            std::size_t memory_limit = limits::default_memory) {
  const detail::DefaultArithmetic arithmetic;
  const Index variables = detail::length(sum.terms());
  const int degree = detail::degree_of_coefficients(coefficients);
  const Index count = monomial_count(variables, degree);
  if (count <= limits::terms) {  // Past that, Monomials gives the better reason.
    detail::require_memory_for_terms<Scalar>(
        "an expansion of " + detail::describe_expansion(variables, degree) + ",", count + degree,
        sum.rows(), sum.cols(), memory_limit);
  }
  std::vector<RescaledToeplitz<Scalar>> terms;
  for_each_entrywise_term(coefficients, sum,
                          [&](const RescaledToeplitz<Scalar>& term) { terms.push_back(term); });
  return {sum.rows(), sum.cols(), std::move(terms)};
}

}  // namespace FASTROPE_EIGEN
}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

// Hadamard products and powers, sums and multiples of operators.
//
// Circulant, Toeplitz, RescaledToeplitz and RescaledToeplitzSum are ever wider kinds, and may be
// mixed. Each function costs O(rows + cols) for each term of its result, which owns its entries.
// Each throws InvalidArgument if the shapes differ or an entry of the result is not finite.
// The entries are computed as the result's constructor copies them, in the default arithmetic.
#pragma once

#include <algorithm>
#include <cmath>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#include "fastrope/operators/circulant.hpp"
#include "fastrope/operators/sum.hpp"

namespace fastrope {
namespace FASTROPE_DETAIL {
inline namespace FASTROPE_EIGEN {

enum class OperatorKind { none, circulant, toeplitz, rescaled, sum };

template <class T>
inline constexpr OperatorKind kind_of = OperatorKind::none;
template <class Scalar>
inline constexpr OperatorKind kind_of<Circulant<Scalar>> = OperatorKind::circulant;
template <class Scalar>
inline constexpr OperatorKind kind_of<Toeplitz<Scalar>> = OperatorKind::toeplitz;
template <class Scalar>
inline constexpr OperatorKind kind_of<RescaledToeplitz<Scalar>> = OperatorKind::rescaled;
template <class Scalar>
inline constexpr OperatorKind kind_of<RescaledToeplitzSum<Scalar>> = OperatorKind::sum;

template <class... T>
using IfOperators = std::enable_if_t<((kind_of<T> != OperatorKind::none) && ...)>;

/// Returns the same matrix as an operator of at least that kind.
template <OperatorKind kind, class A>
auto as_kind(const A& a) {
  if constexpr (kind_of<A> >= kind) {
    return a;
  } else if constexpr (kind_of<A> == OperatorKind::circulant) {
    return as_kind<kind>(a.toeplitz());
  } else if constexpr (kind_of<A> == OperatorKind::toeplitz) {
    return as_kind<kind>(RescaledToeplitz(a));
  } else {
    return RescaledToeplitzSum<typename A::Scalar>(a.rows(), a.cols(), {a});
  }
}

/// Applies `f` to matching arrays of operators of one kind and shape, other than sums.
template <class Function, class A, class... Rest>
A map_arrays(const Function& f, const A& a, const Rest&... rest) {
  if constexpr (kind_of<A> == OperatorKind::circulant) {
    return A(f(a.first_column(), rest.first_column()...));
  } else if constexpr (kind_of<A> == OperatorKind::toeplitz) {
    return A::from_generator(a.rows(), a.cols(), f(a.generator(), rest.generator()...));
  } else {
    return A(f(a.left(), rest.left()...), map_arrays(f, a.toeplitz(), rest.toeplitz()...),
             f(a.right(), rest.right()...));
  }
}

template <class A, class B>
void require_same_shape(const A& a, const B& b) {
  static_assert(std::is_same_v<typename A::Scalar, typename B::Scalar>, "the scalars must agree");
  if (a.rows() == b.rows() && a.cols() == b.cols()) return;
  fail("the operators are ", a.rows(), " x ", a.cols(), " and ", b.rows(), " x ", b.cols(),
       "; they must have the same shape");
}

}  // namespace FASTROPE_EIGEN
}  // namespace FASTROPE_DETAIL

inline namespace FASTROPE_RELEASE {

inline namespace FASTROPE_EIGEN {

/// a ∘ b, of the wider of their kinds, since (D₁TD₂) ∘ (E₁UE₂) = (D₁E₁)(T ∘ U)(D₂E₂). Sums multiply
/// out, and throw LimitExceeded, before allocating, past limits::terms or `memory_limit` bytes.
template <class A, class B, class = detail::IfOperators<A, B>>
auto hadamard(const A& a, const B& b,
              [[maybe_unused]] std::size_t memory_limit = limits::default_memory) {
  using Scalar = typename A::Scalar;
  const detail::DefaultArithmetic arithmetic;
  detail::require_same_shape(a, b);
  constexpr auto kind = std::max(detail::kind_of<A>, detail::kind_of<B>);
  const auto x = detail::as_kind<kind>(a);
  const auto y = detail::as_kind<kind>(b);
  if constexpr (kind == detail::OperatorKind::sum) {
    const Index count = detail::length(x.terms()) * detail::length(y.terms());
    const std::string what = detail::text("a Hadamard product of ", count, " terms");
    if (count > limits::terms)
      detail::fail<LimitExceeded>(what, " is past the limit of ", limits::terms);
    detail::require_memory_for_terms<Scalar>(what, count, a.rows(), a.cols(), memory_limit);
    std::vector<RescaledToeplitz<Scalar>> terms;
    for (const auto& first : x.terms()) {
      for (const auto& second : y.terms()) terms.push_back(hadamard(first, second));
    }
    return RescaledToeplitzSum<Scalar>(a.rows(), a.cols(), std::move(terms));
  } else {
    return detail::map_arrays([](const auto& u, const auto& v) { return u.cwiseProduct(v); }, x, y);
  }
}

/// Raises every entry to the power `exponent` ≥ 0. The result is of the same kind, and power 0
/// gives all ones.
template <class A, class = detail::IfOperators<A>>
A hadamard_power(const A& a, int exponent) {
  static_assert(detail::kind_of<A> != detail::OperatorKind::sum, "for a sum, use apply_entrywise");
  if (exponent < 0) detail::fail("exponent is ", exponent, "; it must be >= 0");
  using Scalar = typename A::Scalar;
  const auto power = [exponent](Scalar x) { return static_cast<Scalar>(std::pow(x, exponent)); };
  return detail::map_arrays([&](const auto& u) { return u.unaryExpr(power); }, a);
}

/// Multiplies every entry by `factor`. The result is of the same kind.
template <class A, class = detail::IfOperators<A>>
A operator*(double factor, const A& a) {
  using Scalar = typename A::Scalar;
  const detail::DefaultArithmetic arithmetic;
  detail::require_finite("factor", factor);
  const auto times = [factor](const auto& u) { return static_cast<Scalar>(factor) * u; };
  if constexpr (detail::kind_of<A> == detail::OperatorKind::sum) {
    std::vector<RescaledToeplitz<Scalar>> terms = a.terms();
    for (auto& term : terms) term = factor * term;
    return A(a.rows(), a.cols(), std::move(terms));
  } else if constexpr (detail::kind_of<A> == detail::OperatorKind::rescaled) {
    return A(times(a.left()), a.toeplitz(), a.right());
  } else {
    return detail::map_arrays(times, a);
  }
}

/// The sum is circulant or Toeplitz if both operators are. Otherwise it is a RescaledToeplitzSum of
/// the terms of both.
template <class A, class B, class = detail::IfOperators<A, B>>
auto operator+(const A& a, const B& b) {
  using Kind = detail::OperatorKind;
  detail::require_same_shape(a, b);
  constexpr Kind kind = std::max(detail::kind_of<A>, detail::kind_of<B>);
  if constexpr (kind <= Kind::toeplitz) {
    return detail::map_arrays([](const auto& u, const auto& v) { return u + v; },
                              detail::as_kind<kind>(a), detail::as_kind<kind>(b));
  } else {
    auto terms = detail::as_kind<Kind::sum>(a).terms();
    const auto more = detail::as_kind<Kind::sum>(b);
    terms.insert(terms.end(), more.terms().begin(), more.terms().end());
    return RescaledToeplitzSum<typename A::Scalar>(a.rows(), a.cols(), std::move(terms));
  }
}

template <class A, class B, class = detail::IfOperators<A, B>>
auto operator-(const A& a, const B& b) {
  return a + -1.0 * b;
}

}  // namespace FASTROPE_EIGEN
}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

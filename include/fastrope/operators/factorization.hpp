// What every operator can do: multiply a vector or a matrix, and be factorized for many products.
#pragma once

#include <type_traits>
#include <utility>
#include <vector>

#include "fastrope/detail/eigen.hpp"
#include "fastrope/operators/prepared_term.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {
inline namespace FASTROPE_EIGEN {

template <class Scalar>
class Factorization;

}  // namespace FASTROPE_EIGEN

}  // namespace FASTROPE_RELEASE

namespace FASTROPE_DETAIL {
inline namespace FASTROPE_EIGEN {

/// The base of the operators. Derived has rows(), cols() and for_each_term(convolver, visit),
/// which hands over its terms one at a time, so that a product holds only one spectrum.
template <class Derived, class Real>
class Operator {
  static_assert(std::is_same_v<Real, float> || std::is_same_v<Real, double>,
                "operators hold float or double");

 public:
  using Scalar = Real;
  using Vector = DenseVector<Scalar>;
  using Matrix = DenseMatrix<Scalar>;

  /// The rows() × k product with a cols() × k vector or matrix, as a plain Eigen object. With
  /// N = rows() + cols(), costs O(N log N) for each term and column. Throws InvalidArgument if x
  /// has another height or an entry that is not finite, or if the product overflows.
  template <class X>
  [[gnu::flatten]] Eigen::Matrix<Scalar, Eigen::Dynamic, X::ColsAtCompileTime> operator*(
      const Eigen::MatrixBase<X>& x) const {
    const DefaultArithmetic arithmetic;
    require_operand<Scalar>(x, derived().cols());
    const auto& input = stored(x);
    Eigen::Matrix<Scalar, Eigen::Dynamic, X::ColsAtCompileTime> y;
    allocate_zeros(y, derived().rows(), x.cols());
    add_product(strided(input), strided(y));
    return y;
  }

  /// Costs O(N log N) time and O(N) memory for each term.
  Factorization<Scalar> factorize() const {
    const DefaultArithmetic arithmetic;
    std::vector<PreparedTerm<Scalar>> terms;
    Convolver<Scalar> convolver;
    derived().for_each_term(convolver,
                            [&](const PreparedTerm<Scalar>& term) { terms.push_back(term); });
    return {derived().rows(), derived().cols(), std::move(terms)};
  }

 protected:
  /// Lets an operator reach the terms of one that it holds.
  template <class Part, class Visitor>
  static void visit_part(const Part& part, Convolver<Scalar>& convolver, const Visitor& visit) {
    part.for_each_term(convolver, visit);
  }

 private:
  const Derived& derived() const { return static_cast<const Derived&>(*this); }

  [[gnu::noinline]] void add_product(const StridedMatrix<const Scalar>& x,
                                     const StridedMatrix<Scalar>& y) const {
    require_finite_entries("x", x);
    Convolver<Scalar> convolver;
    derived().for_each_term(
        convolver, [&](const PreparedTerm<Scalar>& term) { term.add_product(x, y, convolver); });
    require_finite_product(y);
  }
};

}  // namespace FASTROPE_EIGEN
}  // namespace FASTROPE_DETAIL

inline namespace FASTROPE_RELEASE {

inline namespace FASTROPE_EIGEN {

/// An operator with its generators already transformed, from its factorize(): a product then takes
/// two transforms for each term and column, and none for set-up. Owns its data, is immutable and
/// cheap to copy, and may multiply on many threads at once.
template <class Scalar>
class Factorization : public detail::Operator<Factorization<Scalar>, Scalar> {
 public:
  Index rows() const { return rows_; }
  Index cols() const { return cols_; }

  /// Shares the spectra, so it costs O(1) for each term.
  Factorization transpose() const {
    Terms terms = terms_;
    for (auto& term : terms) term = term.transpose();
    return {cols_, rows_, std::move(terms)};
  }

 private:
  template <class, class>
  friend class detail::Operator;

  using Terms = std::vector<detail::PreparedTerm<Scalar>>;

  Factorization(Index rows, Index cols, Terms terms)
      : rows_(rows), cols_(cols), terms_(std::move(terms)) {}

  template <class Visitor>
  void for_each_term(detail::Convolver<Scalar>& /*convolver*/, const Visitor& visit) const {
    for (const auto& term : terms_) visit(term);
  }

  Index rows_;
  Index cols_;
  Terms terms_;
};

}  // namespace FASTROPE_EIGEN
}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

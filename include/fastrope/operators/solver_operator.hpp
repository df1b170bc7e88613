// Operators as the matrix of Eigen's iterative solvers. Include it yourself: it brings in Eigen's
// sparse modules, so <fastrope/fastrope.hpp> leaves it out.
#pragma once

#include <Eigen/IterativeLinearSolvers>
#include <utility>

#include "fastrope/operators/sum.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {
inline namespace FASTROPE_EIGEN {
template <class Real>
class SolverOperator;
}  // namespace FASTROPE_EIGEN
}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

namespace Eigen::internal {

// The way that Eigen's manual gives to declare a matrix-free type.
template <class Real>
struct traits<fastrope::SolverOperator<Real>> : traits<SparseMatrix<Real>> {};

}  // namespace Eigen::internal

namespace fastrope {
inline namespace FASTROPE_RELEASE {
inline namespace FASTROPE_EIGEN {

/// The matrix type for ConjugateGradient (with Lower | Upper), BiCGSTAB and
/// LeastSquaresConjugateGradient. Eigen's own preconditioners read entries, so name
/// IdentityPreconditioner or one of yours. A solver keeps its own copy, so a temporary will do.
template <class Real>
class SolverOperator : public Eigen::EigenBase<SolverOperator<Real>> {
 public:
  using Scalar = Real;
  using RealScalar = Real;
  using StorageIndex = Eigen::Index;
  enum {
    ColsAtCompileTime = Eigen::Dynamic,
    MaxColsAtCompileTime = Eigen::Dynamic,
    IsRowMajor = 0
  };

  /// Factorizes any operator, once for all iterations.
  template <class Derived>
  explicit SolverOperator(const detail::Operator<Derived, Real>& op) : factors_(op.factorize()) {}

  Eigen::Index rows() const { return factors_.rows(); }
  Eigen::Index cols() const { return factors_.cols(); }
  SolverOperator adjoint() const { return SolverOperator(factors_.transpose()); }

  /// Costs and throws as the product of a Factorization.
  template <class X>
  auto operator*(const Eigen::MatrixBase<X>& x) const {
    return factors_ * x;
  }

 private:
  Factorization<Real> factors_;
};

template <class Derived, class Real>
SolverOperator(const detail::Operator<Derived, Real>&) -> SolverOperator<Real>;

}  // namespace FASTROPE_EIGEN
}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

namespace Eigen::internal {

// What a solver holds of its matrix. Eigen's own is a pointer, which a temporary leaves dangling.
template <class Real>
class generic_matrix_wrapper<fastrope::SolverOperator<Real>, true> {
 public:
  using ActualMatrixType = fastrope::SolverOperator<Real>;
  template <int UpLo>
  struct ConstSelfAdjointViewReturnType {
    using Type = ActualMatrixType;
  };
  enum { MatrixFree = 1 };

  generic_matrix_wrapper() : matrix_(fastrope::RescaledToeplitzSum<Real>(0, 0)) {}
  explicit generic_matrix_wrapper(ActualMatrixType matrix) : matrix_(std::move(matrix)) {}

  const ActualMatrixType& matrix() const { return matrix_; }
  void grab(const ActualMatrixType& matrix) { matrix_ = matrix; }

 private:
  ActualMatrixType matrix_;
};

}  // namespace Eigen::internal

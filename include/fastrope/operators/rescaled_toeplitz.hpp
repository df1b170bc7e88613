// Rescaled Toeplitz matrices, the paper's building block: a Toeplitz matrix between two diagonals.
#pragma once

#include <utility>

#include "fastrope/detail/eigen.hpp"
#include "fastrope/operators/toeplitz.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {
inline namespace FASTROPE_EIGEN {

template <class Scalar>
class RescaledToeplitzSum;

/// diag(left()) · toeplitz() · diag(right()). Owns its O(rows + cols) entries, is immutable and
/// cheap to copy.
template <class Scalar>
class RescaledToeplitz : public detail::Operator<RescaledToeplitz<Scalar>, Scalar> {
 public:
  /// `left` has an entry for each row, and `right` for each column. Throws InvalidArgument for
  /// another size or an entry that is not finite.
  template <class Left, class Right>
  RescaledToeplitz(const Eigen::DenseBase<Left>& left, Toeplitz<Scalar> toeplitz,
                   const Eigen::DenseBase<Right>& right)
      : toeplitz_(std::move(toeplitz)),
        left_(detail::share_vector<Scalar>("left", left, rows())),
        right_(detail::share_vector<Scalar>("right", right, cols())) {}

  /// Puts ones on both diagonals.
  explicit RescaledToeplitz(const Toeplitz<Scalar>& toeplitz)
      : RescaledToeplitz(detail::DenseVector<Scalar>::Ones(toeplitz.rows()), toeplitz,
                         detail::DenseVector<Scalar>::Ones(toeplitz.cols())) {}

  Index rows() const { return toeplitz_.rows(); }
  Index cols() const { return toeplitz_.cols(); }
  const detail::DenseVector<Scalar>& left() const { return left_->entries; }
  const Toeplitz<Scalar>& toeplitz() const { return toeplitz_; }
  const detail::DenseVector<Scalar>& right() const { return right_->entries; }

  /// Costs O(rows + cols).
  RescaledToeplitz transpose() const { return {right(), toeplitz_.transpose(), left()}; }

  /// Costs O(rows · cols).
  detail::DenseMatrix<Scalar> dense() const {
    detail::DenseMatrix<Scalar> matrix;
    detail::allocate_zeros(matrix, rows(), cols());
    add_entries_to(matrix);
    return matrix;
  }

 private:
  template <class, class>
  friend class detail::Operator;
  friend class RescaledToeplitzSum<Scalar>;

  void add_entries_to(detail::DenseMatrix<Scalar>& matrix) const {
    const detail::DefaultArithmetic arithmetic;
    for (Index j = 0; j < cols(); ++j) {
      for (Index i = 0; i < rows(); ++i)
        matrix(i, j) += toeplitz_.generator()(i - j + cols() - 1) * (left()(i) * right()(j));
    }
  }

  template <class Visitor>
  void for_each_term(detail::Convolver<Scalar>& convolver, const Visitor& visit) const {
    this->visit_part(toeplitz_, convolver, [&](const detail::PreparedTerm<Scalar>& middle) {
      visit(middle.rescaled(left_, right_));
    });
  }

  Toeplitz<Scalar> toeplitz_;
  detail::SharedVector<Scalar> left_;
  detail::SharedVector<Scalar> right_;
};

}  // namespace FASTROPE_EIGEN
}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

// Circulant matrices: each column is the one before it, moved down by one and wrapped round.
#pragma once

#include "fastrope/detail/eigen.hpp"
#include "fastrope/operators/toeplitz.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {
inline namespace FASTROPE_EIGEN {

/// C(i, j) = first_column()((i − j) mod n). Owns its n entries, is immutable and cheap to copy.
template <class Scalar>
class Circulant : public detail::Operator<Circulant<Scalar>, Scalar> {
 public:
  /// Throws InvalidArgument unless given a vector of finite entries.
  template <class Column>
  explicit Circulant(const Eigen::DenseBase<Column>& first_column)
      : column_(detail::share_vector<Scalar>("first_column", first_column, first_column.size())) {}

  Index rows() const { return first_column().size(); }
  Index cols() const { return rows(); }
  const detail::DenseVector<Scalar>& first_column() const { return column_->entries; }

  /// Returns the same matrix as a Toeplitz one. Costs O(n).
  Toeplitz<Scalar> toeplitz() const { return {first_column(), first_row()}; }

  /// Costs O(n).
  Circulant transpose() const { return Circulant(first_row()); }

  /// Costs O(n²).
  detail::DenseMatrix<Scalar> dense() const { return toeplitz().dense(); }

 private:
  template <class, class>
  friend class detail::Operator;

  /// Returns an expression that refers to this operator.
  auto first_row() const {
    const auto entry = [this](Index j) { return first_column()(j == 0 ? 0 : rows() - j); };
    return detail::DenseVector<Scalar>::NullaryExpr(rows(), entry);
  }

  template <class Visitor>
  void for_each_term(detail::Convolver<Scalar>& convolver, const Visitor& visit) const {
    if (detail::PreparedTerm<Scalar>::suits_circulant(rows())) {
      visit(detail::PreparedTerm<Scalar>::of_circulant(first_column(), convolver));
    } else {
      this->visit_part(toeplitz(), convolver, visit);
    }
  }

  detail::SharedVector<Scalar> column_;
};

template <class Column>
Circulant(const Eigen::DenseBase<Column>&) -> Circulant<typename Column::Scalar>;

}  // namespace FASTROPE_EIGEN
}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

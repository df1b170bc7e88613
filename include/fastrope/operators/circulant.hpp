// Circulant matrices: each column is the one before it, moved down by one and wrapped round.
#pragma once

#include <Eigen/Core>

#include "fastrope/operators/toeplitz.hpp"

namespace fastrope {

/// C(i, j) = first_column()((i − j) mod n). Owns its n entries, is immutable and cheap to copy.
template <class Scalar>
class Circulant : public detail::Operator<Circulant<Scalar>, Scalar> {
 public:
  /// Throws InvalidArgument unless given a vector of finite entries.
  template <class Column>
  explicit Circulant(const Eigen::DenseBase<Column>& first_column)
      : column_(detail::share_vector<Scalar>("first_column", first_column, first_column.size())) {}

  Index rows() const { return column_->size(); }
  Index cols() const { return rows(); }
  const detail::DenseVector<Scalar>& first_column() const { return *column_; }

  /// The same matrix. Costs O(n).
  Toeplitz<Scalar> toeplitz() const { return {first_column(), first_row()}; }

  /// Costs O(n).
  Circulant transpose() const { return Circulant(first_row()); }

  /// Costs O(n²).
  detail::DenseMatrix<Scalar> dense() const { return toeplitz().dense(); }

 private:
  template <class, class>
  friend class detail::Operator;

  detail::DenseVector<Scalar> first_row() const {
    detail::DenseVector<Scalar> row = first_column();
    if (rows() > 0) row.tail(rows() - 1).reverseInPlace();
    return row;
  }

  // A transform of awkward length costs more than a smooth one of twice that length.
  template <class Visitor>
  void for_each_term(detail::Convolver<Scalar>& convolver, const Visitor& visit) const {
    if (detail::is_direct_product(rows(), rows()) || detail::fast_fft_length(rows()) != rows()) {
      this->visit_part(toeplitz(), convolver, visit);
    } else {
      visit(detail::PreparedTerm<Scalar>::of_circulant(first_column(), convolver));
    }
  }

  detail::SharedVector<Scalar> column_;
};

template <class Column>
Circulant(const Eigen::DenseBase<Column>&) -> Circulant<typename Column::Scalar>;

}  // namespace fastrope

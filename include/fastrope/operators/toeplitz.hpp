// Toeplitz matrices, square or not: constant along each diagonal.
#pragma once

#include <algorithm>
#include <memory>
#include <utility>

#include "fastrope/detail/eigen.hpp"
#include "fastrope/operators/factorization.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {
inline namespace FASTROPE_EIGEN {

/// T(i, j) = generator()(i − j + cols() − 1). Owns its O(rows + cols) entries, is immutable and
/// cheap to copy. Each way to make one throws InvalidArgument for a wrong size or an entry that is
/// not finite.
template <class Scalar>
class Toeplitz : public detail::Operator<Toeplitz<Scalar>, Scalar> {
 public:
  /// The column and the row must agree on T(0, 0).
  template <class Column, class Row>
  Toeplitz(const Eigen::DenseBase<Column>& first_column, const Eigen::DenseBase<Row>& first_row)
      : rows_(first_column.size()), cols_(first_row.size()) {
    const detail::DefaultArithmetic arithmetic;
    auto generator = std::make_shared<detail::OwnedVector<Scalar>>(diagonals(rows_, cols_));
    Scalar* const entries = generator->entries.data();
    if (rows_ == 0 || cols_ == 0) {
      std::fill_n(entries, generator->entries.size(), Scalar{0});
    } else {
      detail::copy_vector("first_row", first_row, entries);
      std::reverse(entries, entries + cols_);
      Scalar* const corner = entries + cols_ - 1;
      const Scalar from_row = *corner;
      detail::copy_vector("first_column", first_column, corner);
      if (*corner != from_row) {
        detail::fail("first_column(0) is ", detail::AllDigits{*corner}, " and first_row(0) is ",
                     detail::AllDigits{from_row}, "; they must be equal");
      }
    }
    generator_ = std::move(generator);
  }

  /// Takes the rows + cols − 1 diagonals, from the top right to the bottom left.
  template <class Generator>
  static Toeplitz from_generator(Index rows, Index cols,
                                 const Eigen::DenseBase<Generator>& generator) {
    return {rows, cols,
            detail::share_vector<Scalar>("generator", generator, diagonals(rows, cols))};
  }

  Index rows() const { return rows_; }
  Index cols() const { return cols_; }
  const detail::DenseVector<Scalar>& generator() const { return generator_->entries; }

  /// Costs O(rows + cols).
  Toeplitz transpose() const { return from_generator(cols_, rows_, generator().reverse()); }

  /// Costs O(rows · cols).
  detail::DenseMatrix<Scalar> dense() const {
    detail::DenseMatrix<Scalar> matrix;
    detail::allocate(matrix, rows_, cols_);
    for (Index j = 0; j < cols_; ++j) {
      for (Index i = 0; i < rows_; ++i) matrix(i, j) = generator()(i - j + cols_ - 1);
    }
    return matrix;
  }

 private:
  template <class, class>
  friend class detail::Operator;

  Toeplitz(Index rows, Index cols, detail::SharedVector<Scalar> generator)
      : rows_(rows), cols_(cols), generator_(std::move(generator)) {}

  static Index diagonals(Index rows, Index cols) {
    detail::require_operator_shape(rows, cols);
    return std::max<Index>(rows + cols - 1, 0);
  }

  template <class Visitor>
  void for_each_term(detail::Convolver<Scalar>& convolver, const Visitor& visit) const {
    visit(detail::PreparedTerm<Scalar>::of_toeplitz(rows_, cols_, generator_, convolver));
  }

  Index rows_;
  Index cols_;
  detail::SharedVector<Scalar> generator_;
};

template <class Column, class Row>
Toeplitz(const Eigen::DenseBase<Column>&, const Eigen::DenseBase<Row>&)
    -> Toeplitz<typename Column::Scalar>;

}  // namespace FASTROPE_EIGEN
}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

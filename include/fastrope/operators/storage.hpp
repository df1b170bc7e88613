// How operators take their entries, which they check, copy and from then on share, and how they
// read and write the caller's matrices.
//
// The linker may replace one file's copy of an Eigen function by that of a file with other flags,
// which allocates and aligns differently. So the operators let Eigen compute only on maps, of which
// it assumes no alignment, and they allocate and free its matrices only in flattened functions.
#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <string_view>
#include <type_traits>

#include "fastrope/core/errors.hpp"
#include "fastrope/core/limits.hpp"
#include "fastrope/detail/arithmetic.hpp"
#include "fastrope/detail/eigen.hpp"
#include "fastrope/detail/huge_pages.hpp"

namespace fastrope::FASTROPE_DETAIL {

template <class Scalar>
using DenseVector = Eigen::Matrix<Scalar, Eigen::Dynamic, 1>;
/// The host decides whether this is stored by columns or by rows.
template <class Scalar>
using DenseMatrix = Eigen::Matrix<Scalar, Eigen::Dynamic, Eigen::Dynamic>;

/// Refers to a matrix in memory, whatever the order of its entries.
template <class Scalar>
struct StridedMatrix {
  Scalar* data;
  Index rows;
  Index cols;
  Index row_step;
  Index column_step;

  Scalar& operator()(Index i, Index j) const { return data[i * row_step + j * column_step]; }
  bool empty() const { return rows == 0 || cols == 0; }
  bool is_contiguous() const {
    return (row_step == 1 && (cols == 1 || column_step == rows)) ||
           (column_step == 1 && (rows == 1 || row_step == cols));
  }
};

/// Refers to an Eigen object that has storage. The entries are const if the object is.
template <class Stored>
auto strided(Stored& matrix) {
  using Entry = std::conditional_t<std::is_const_v<Stored>, const typename Stored::Scalar,
                                   typename Stored::Scalar>;
  return StridedMatrix<Entry>{matrix.data(), matrix.rows(), matrix.cols(), matrix.rowStride(),
                              matrix.colStride()};
}

template <class Entry>
bool has_finite_entries(const StridedMatrix<Entry>& matrix) {
  using Scalar = std::remove_const_t<Entry>;
  if (matrix.is_contiguous()) {  // Unlike Eigen's allFinite(), this is vectorised.
    const Eigen::Map<const DenseVector<Scalar>> all(matrix.data, matrix.rows * matrix.cols);
    return (all.array() * Scalar(0)).sum() == Scalar(0);
  }
  for (Index j = 0; j < matrix.cols; ++j) {
    for (Index i = 0; i < matrix.rows; ++i) {
      if (!std::isfinite(static_cast<double>(matrix(i, j)))) return false;
    }
  }
  return true;
}

/// Throws for the first entry that is not finite. The message numbers the rows from `first_row`.
template <class Entry>
[[gnu::noinline]] void require_finite_entries(std::string_view name,
                                              const StridedMatrix<Entry>& matrix,
                                              Index first_row = 0) {
  if (has_finite_entries(matrix)) return;
  for (Index j = 0; j < matrix.cols; ++j) {
    for (Index i = 0; i < matrix.rows; ++i) {
      const auto value = static_cast<double>(matrix(i, j));
      if (std::isfinite(value)) continue;
      const Index row = first_row + i;
      require_finite(
          matrix.cols == 1 ? text(name, "(", row, ")") : text(name, "(", row, ", ", j, ")"), value);
    }
  }
}

/// The same for an Eigen object that has storage.
template <class Stored>
void require_finite_entries(std::string_view name, const Eigen::DenseBase<Stored>& entries,
                            Index first_row = 0) {
  require_finite_entries(name, strided(entries.derived()), first_row);
}

template <class Scalar>
void require_finite_product(const StridedMatrix<Scalar>& product) {
  if (!has_finite_entries(product)) fail("the product overflows; scale down x or the operator");
}

/// Checks the scalar and the height of what an operator with `cols` columns is to multiply.
template <class Scalar, class X>
void require_operand(const Eigen::MatrixBase<X>& x, Index cols) {
  static_assert(std::is_same_v<typename X::Scalar, Scalar>, "cast x to the operator's scalar");
  if (x.rows() == cols) return;
  fail("x has ", x.rows(), " rows; it needs one for each of the operator's ", cols, " columns");
}

inline void require_operator_shape(Index rows, Index cols) {
  require_between("the number of rows", rows, 0, limits::tokens);
  require_between("the number of columns", cols, 0, limits::tokens);
}

inline namespace FASTROPE_EIGEN {

/// Gives a matrix this size, and fills it with zeros.
template <class Matrix>
[[gnu::noinline]] void allocate_zeros(Matrix& matrix, Index rows, Index cols) {
  using Scalar = typename Matrix::Scalar;
  allocate(matrix, rows, cols);
  prefer_huge_pages(matrix.data(), to_size(matrix.size()) * sizeof(Scalar));
  std::fill_n(matrix.data(), matrix.size(), Scalar{0});
}

/// An Eigen vector that is freed by the allocator that made it. A std::shared_ptr to the vector
/// itself would not do, as the code that frees it would have the same name in every file.
template <class Scalar>
struct OwnedVector {
  /// The entries are not initialised.
  explicit OwnedVector(Index size) {
    allocate(entries, size);
    prefer_huge_pages(entries.data(), to_size(size) * sizeof(Scalar));
  }
  OwnedVector(const OwnedVector&) = delete;
  OwnedVector& operator=(const OwnedVector&) = delete;
  [[gnu::flatten, gnu::noinline]] ~OwnedVector() {}

  DenseVector<Scalar> entries;
};

template <class Scalar>
using SharedVector = std::shared_ptr<const OwnedVector<Scalar>>;

/// Writes the entries of a row or a column to `out`, and checks that they are finite there.
template <class Scalar, class Derived>
void copy_vector(std::string_view name, const Eigen::DenseBase<Derived>& entries, Scalar* out) {
  if (entries.rows() > 1 && entries.cols() > 1) {
    fail(name, " is ", entries.rows(), " x ", entries.cols(), "; it must be a vector");
  }
  using Same = Eigen::Matrix<Scalar, Derived::RowsAtCompileTime, Derived::ColsAtCompileTime>;
  Eigen::Map<Same>(out, entries.rows(), entries.cols()) = entries.derived().template cast<Scalar>();
  require_finite_entries(name, StridedMatrix<const Scalar>{out, entries.size(), 1, 1, 0});
}

/// Returns a checked copy of a row or a column that must have `size` entries.
template <class Scalar, class Derived>
SharedVector<Scalar> share_vector(std::string_view name, const Eigen::DenseBase<Derived>& entries,
                                  Index size) {
  const DefaultArithmetic arithmetic;
  if (entries.size() != size) fail(name, " has ", entries.size(), " entries; it needs ", size);
  auto copy = std::make_shared<OwnedVector<Scalar>>(size);
  copy_vector(name, entries, copy->entries.data());
  return copy;
}

}  // namespace FASTROPE_EIGEN
}  // namespace fastrope::FASTROPE_DETAIL

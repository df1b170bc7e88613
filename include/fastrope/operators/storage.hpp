// How operators take their entries: checked, copied, and from then on shared.
#pragma once

#include <Eigen/Core>
#include <cmath>
#include <memory>
#include <string_view>
#include <type_traits>
#include <utility>

#include "fastrope/core/errors.hpp"
#include "fastrope/core/limits.hpp"
#include "fastrope/detail/fft.hpp"

namespace fastrope::detail {

template <class Scalar>
using DenseVector = Eigen::Matrix<Scalar, Eigen::Dynamic, 1>;
template <class Scalar>
using DenseMatrix = Eigen::Matrix<Scalar, Eigen::Dynamic, Eigen::Dynamic>;
template <class Scalar>
using SharedVector = std::shared_ptr<const DenseVector<Scalar>>;

/// Unlike Eigen's allFinite(), this is vectorised.
template <class Derived>
bool has_finite_entries(const Eigen::DenseBase<Derived>& entries) {
  using Scalar = typename Derived::Scalar;
  return (entries.derived().array() * Scalar(0)).sum() == Scalar(0);
}

/// `entries` are the caller's rows from `first_row` on.
template <class Derived>
void require_finite_entries(std::string_view name, const Eigen::DenseBase<Derived>& entries,
                            Index first_row = 0) {
  if (has_finite_entries(entries)) return;
  for (Index j = 0; j < entries.cols(); ++j) {
    for (Index i = 0; i < entries.rows(); ++i) {
      const auto value = static_cast<double>(entries.coeff(i, j));
      if (std::isfinite(value)) continue;
      const Index row = first_row + i;
      require_finite(
          entries.cols() == 1 ? text(name, "(", row, ")") : text(name, "(", row, ", ", j, ")"),
          value);
    }
  }
}

template <class Scalar>
std::shared_ptr<DenseVector<Scalar>> uninitialised_vector(Index size) {
  auto vector = std::make_shared<DenseVector<Scalar>>(size);
  prefer_huge_pages(vector->data(), to_size(size) * sizeof(Scalar));
  return vector;
}

/// Writes the entries of a row or a column to `out`.
template <class Scalar, class Derived>
void copy_vector(std::string_view name, const Eigen::DenseBase<Derived>& entries, Scalar* out) {
  if (entries.rows() > 1 && entries.cols() > 1) {
    fail(name, " is ", entries.rows(), " x ", entries.cols(), "; it must be a vector");
  }
  using Same = Eigen::Matrix<Scalar, Derived::RowsAtCompileTime, Derived::ColsAtCompileTime>;
  Eigen::Map<Same>(out, entries.rows(), entries.cols()) = entries.derived().template cast<Scalar>();
  require_finite_entries(name, Eigen::Map<const DenseVector<Scalar>>(out, entries.size()));
}

template <class Scalar, class Derived>
SharedVector<Scalar> share_vector(std::string_view name, const Eigen::DenseBase<Derived>& entries,
                                  Index size) {
  if (entries.size() != size) fail(name, " has ", entries.size(), " entries; it needs ", size);
  auto copy = uninitialised_vector<Scalar>(size);
  copy_vector(name, entries, copy->data());
  return copy;
}

/// Checks the scalar and the height of what an operator with `cols` columns is to multiply.
template <class Scalar, class X>
void require_operand(const Eigen::MatrixBase<X>& x, Index cols) {
  static_assert(std::is_same_v<typename X::Scalar, Scalar>, "cast x to the operator's scalar");
  if (x.rows() == cols) return;
  fail("x has ", x.rows(), " rows; it needs one for each of the operator's ", cols, " columns");
}

template <class Derived>
void require_finite_product(const Eigen::DenseBase<Derived>& product) {
  if (!has_finite_entries(product)) fail("the product overflows; scale down x or the operator");
}

inline void require_operator_shape(Index rows, Index cols) {
  require_between("the number of rows", rows, 0, limits::tokens);
  require_between("the number of columns", cols, 0, limits::tokens);
}

}  // namespace fastrope::detail

// How a block Toeplitz product reads its input, and hands over its result with a bound on its
// rounding.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/core/span.hpp"
#include "fastrope/detail/scalar_type.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// An entry of a convolution by FFT is off by at most this times the 2-norms of its two operands.
/// `other_roundings` counts those that the caller adds. The model is stated in docs/bound.md.
template <class Real>
double convolution_rounding(Index length, double other_roundings) {
  return unit_roundoff<Real> * (16 * std::log2(static_cast<double>(length)) + other_roundings);
}

/// Returns at least the 2-norm of `count` entries that lie `step` apart, even if their squares
/// overflow or underflow. The result is not finite if an entry is not.
template <class Real>
double norm_bound(const Real* entries, Index count, Index step = 1) {
  const auto entry = [&](Index i) { return double{entries[i * step]}; };
  constexpr double slack = 1 + 0x1p-19;  // for the rounding of up to 2³³ additions
  double squares = 0;
  for (Index i = 0; i < count; ++i) squares += entry(i) * entry(i);
  if (std::isnan(squares) || (squares > 1e-200 && squares < 1e200))
    return std::sqrt(squares) * slack;
  double largest = 0;
  for (Index i = 0; i < count; ++i) largest = std::max(largest, std::abs(entry(i)));
  if (largest == 0) return 0;
  squares = 0;
  for (Index i = 0; i < count; ++i) {
    const double scaled = entry(i) / largest;
    squares += scaled * scaled;
  }
  return largest * std::sqrt(squares) * slack;
}

/// The most rows in a ProductAddend.
inline constexpr Index rows_per_addend = 1024;

/// One of the addends whose sum is a product. It covers some rows and columns of one block row.
template <class Scalar>
struct ProductAddend {
  Index block_row;
  Span rows;  // within the block
  Span columns;
  /// values[c][i − origin] belongs to row i and to column columns.begin + c.
  const Scalar* const* values;
  Index origin;
  /// This holds Σ ‖generator‖₂ · ‖input‖₂ for each column. Times convolution_rounding(), that
  /// bounds the error of each value.
  const double* magnitudes;

  /// Returns the values of all the rows in one column.
  const Scalar* values_of(Index column) const {
    return values[column - columns.begin] + (rows.begin - origin);
  }
  Scalar value(Index row, Index column) const { return values_of(column)[row - rows.begin]; }
  double magnitude(Index column) const { return magnitudes[column - columns.begin]; }
};

/// The input and the output of a product, neither of which need be in memory as a whole. Both
/// functions may be called on several threads at once.
template <class Scalar>
class BlockVectors {
 public:
  /// Writes some `entries` of the part of input `column` that one block column multiplies, from
  /// out[0] on, and returns a bound on their 2-norm. May be asked for an entry more than once.
  virtual double write_input(Index block_col, Index column, Span entries, Scalar* out) const = 0;

  /// The product is the sum of the addends. Addends with a row in common come one after another, in
  /// an order that does not depend on timing. Rows that the band misses are zero, and in no addend.
  virtual void add_output(const ProductAddend<Scalar>& addend) = 0;

 protected:
  ~BlockVectors() = default;
};

}  // namespace fastrope::FASTROPE_DETAIL

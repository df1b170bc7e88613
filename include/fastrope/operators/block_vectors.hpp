// How a block Toeplitz product reads its input and hands over its result.
#pragma once

#include "fastrope/core/span.hpp"

namespace fastrope::detail {

/// The most rows in a ProductPiece.
inline constexpr Index rows_per_piece = 1024;

/// An addend of some rows and columns of one block row of a product.
template <class Scalar>
struct ProductPiece {
  Index block_row;
  Span rows;  // within the block
  Span columns;
  /// values[c][i − origin] belongs to row i and to column columns.begin + c.
  const Scalar* const* values;
  Index origin;
  /// For each column, Σ ‖generator‖₂ · ‖input‖₂: times convolution_rounding(), it bounds the error.
  const double* magnitudes;

  /// The values of all the rows.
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

  /// The product is the sum of the pieces. Pieces with a row in common come one after another, in
  /// an order that does not depend on timing. Rows that the band misses are zero, and in no piece.
  virtual void add_output(const ProductPiece<Scalar>& piece) = 0;

 protected:
  ~BlockVectors() = default;
};

}  // namespace fastrope::detail

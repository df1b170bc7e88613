// Block matrices of Toeplitz matrices: the form of the paper's terms once they are grouped.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <cmath>
#include <cstddef>
#include <functional>
#include <limits>
#include <type_traits>
#include <utility>

#include "fastrope/operators/block_multiplier.hpp"
#include "fastrope/operators/convolution_rounding.hpp"
#include "fastrope/operators/storage.hpp"

namespace fastrope {

/// A grid of blocks of one size. An aggregate that may gain members at its end.
struct BlockToeplitzShape {
  Index block_rows = 0;  ///< Blocks down the grid.
  Index block_cols = 0;  ///< Blocks across it.
  Index rows = 0;        ///< Of each block.
  Index cols = 0;        ///< Of each block.
  /// Entry (i, j) of a block is 0 unless first_lag ≤ i − j ≤ last_lag. Full blocks have 1 − cols
  /// and rows − 1, and lower triangular ones 0 and rows − 1. A narrow band has shorter transforms.
  Index first_lag = 0;
  Index last_lag = -1;

  /// The length of a block's generator.
  Index lags() const { return last_lag < first_lag ? 0 : last_lag - first_lag + 1; }
};

namespace detail {

/// Writes a block's generator, and returns the 2-norm that its rounding is to be counted against,
/// which is at least its own; or returns 0 for a block of zeros.
template <class Scalar>
using BlockWriter = std::function<double(Index block_row, Index block_col, Scalar* generator)>;

/// For the library's own blocks, which need no checks and come with their norms.
template <class Scalar>
BlockToeplitz<Scalar> unchecked_block_toeplitz(const BlockToeplitzShape& shape,
                                               BlockWriter<Scalar> write_block) {
  return {std::move(write_block), shape};
}

}  // namespace detail

/// A block matrix whose blocks are Toeplitz. A product transforms each part of the input once for
/// all the blocks that it meets, transforms back once for each block row, and bounds its rounding.
///
/// It stores no entries: it owns a function that writes a block's generator when it is needed. It
/// is immutable, and may multiply on many threads at once if that function may be called so.
template <class Real>
class BlockToeplitz {
  static_assert(std::is_same_v<Real, float> || std::is_same_v<Real, double>,
                "operators hold float or double");

 public:
  using Scalar = Real;
  using Matrix = Eigen::Matrix<Scalar, Eigen::Dynamic, Eigen::Dynamic>;

  /// Writes the block's entry at lag i − j = first_lag + r to generator[r], for each r < lags(),
  /// and returns true; or returns false if the block is zero, which then costs no transform. It
  /// may be asked for a block more than once, and must answer alike.
  using Generators = std::function<bool(Index block_row, Index block_col, Scalar* generator)>;

  /// May gain members at its end.
  struct Product {
    Matrix values;
    /// block_rows × k: no entry of that block row and column of `values` is off by more.
    Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic> error_bounds;
  };

  /// Throws InvalidArgument for an empty function, a size that is negative or past limits::tokens,
  /// or a lag outside [1 − cols, rows − 1]. With last_lag < first_lag the matrix is zero.
  BlockToeplitz(const BlockToeplitzShape& shape, Generators generators) : shape_(shape) {
    check_shape();
    if (!generators) detail::fail("generators is empty; it must be a function");
    write_block_ = [write = std::move(generators), lags = shape.lags()](Index row, Index col,
                                                                        Scalar* generator) {
      if (!write(row, col, generator)) return 0.0;
      for (Index at = 0; at < lags; ++at) {
        if (std::isfinite(generator[at])) continue;
        detail::fail("generator[", at, "] of block (", row, ", ", col, ") is ", generator[at],
                     "; it must be finite");
      }
      return detail::norm_bound(generator, lags);
    };
  }

  const BlockToeplitzShape& shape() const { return shape_; }
  Index rows() const { return shape_.block_rows * shape_.rows; }
  Index cols() const { return shape_.block_cols * shape_.cols; }

  /// The product with a cols() × k vector or matrix, on the calling thread. For A × B blocks it
  /// takes (A + B) · k transforms, and one for each block that is not zero. It keeps its spectra
  /// within `memory_limit` bytes by repeating transforms.
  ///
  /// Throws InvalidArgument if x has another height, if an entry of x or of a generator is not
  /// finite, or if the product overflows; LimitExceeded if not even five spectra fit.
  template <class X>
  Product multiply(const Eigen::MatrixBase<X>& x,
                   std::size_t memory_limit = limits::default_memory) const {
    detail::require_operand<Scalar>(x, cols());
    return multiply_stored(x.derived(), memory_limit);
  }

  /// multiply(x).values.
  template <class X>
  Eigen::Matrix<Scalar, Eigen::Dynamic, X::ColsAtCompileTime> operator*(
      const Eigen::MatrixBase<X>& x) const {
    return multiply(x).values;
  }

  /// Copies the function, and no entry.
  BlockToeplitz transpose() const {
    BlockToeplitzShape shape = shape_;
    std::swap(shape.block_rows, shape.block_cols);
    std::swap(shape.rows, shape.cols);
    if (shape_.lags() > 0) {
      shape.first_lag = -shape_.last_lag;
      shape.last_lag = -shape_.first_lag;
    }
    return detail::unchecked_block_toeplitz<Scalar>(
        shape, [write = write_block_, lags = shape.lags()](Index row, Index col, Scalar* out) {
          const double norm = write(col, row, out);
          if (norm > 0) std::reverse(out, out + lags);
          return norm;
        });
  }

  /// Costs O(rows() · cols()).
  Matrix dense() const {
    Matrix matrix = Matrix::Zero(rows(), cols());
    detail::Buffer<Scalar> generator(shape_.lags());
    for (Index block = 0; block < shape_.block_rows * shape_.block_cols; ++block) {
      const Index block_row = block / shape_.block_cols;
      const Index block_col = block % shape_.block_cols;
      if (generator.empty() || write_block_(block_row, block_col, generator.data()) == 0) continue;
      for (Index j = 0; j < shape_.cols; ++j) {
        const Index top = j + shape_.first_lag;
        for (Index i = std::max<Index>(top, 0); i < std::min(top + generator.size(), shape_.rows);
             ++i) {
          matrix(block_row * shape_.rows + i, block_col * shape_.cols + j) = generator[i - top];
        }
      }
    }
    return matrix;
  }

 private:
  template <class, class>
  friend class detail::BlockMultiplier;
  friend BlockToeplitz detail::unchecked_block_toeplitz<Scalar>(const BlockToeplitzShape&,
                                                                detail::BlockWriter<Scalar>);

  /// Reads a stored input, and adds up a stored product and the magnitude of each of its entries.
  struct StoredVectors final : detail::BlockVectors<Scalar> {
    StoredVectors(const BlockToeplitzShape& of, const Eigen::Ref<const Matrix>& input, Product& out)
        : shape(of), x(input), product(out) {
      magnitudes.zeros(out.values.size());
    }

    double write_input(Index block_col, Index column, detail::Span entries,
                       Scalar* out) const override {
      std::copy_n(x.col(column).data() + block_col * shape.cols + entries.begin, entries.size(),
                  out);
      // Underflow in its transform costs no more than the rounding of an input this much longer.
      const double underflow =
          4 * static_cast<double>(shape.rows + shape.cols) * std::numeric_limits<Scalar>::min();
      return detail::norm_bound(out, entries.size()) + underflow;
    }

    void add_output(const detail::ProductPiece<Scalar>& piece) override {
      for (Index column = piece.columns.begin; column < piece.columns.end; ++column) {
        const Index top = column * product.values.rows() + piece.block_row * shape.rows;
        for (Index i = piece.rows.begin; i < piece.rows.end; ++i) {
          product.values(top + i) += piece.value(i, column);
          magnitudes[top + i] += piece.magnitude(column);
        }
      }
    }

    const BlockToeplitzShape& shape;
    const Eigen::Ref<const Matrix>& x;
    Product& product;
    detail::Buffer<double> magnitudes;
  };

  BlockToeplitz(detail::BlockWriter<Scalar> write_block, const BlockToeplitzShape& shape)
      : shape_(shape), write_block_(std::move(write_block)) {}

  void check_shape() const {
    using detail::require_between;
    require_between("shape.rows", shape_.rows, 0, limits::tokens);
    require_between("shape.cols", shape_.cols, 0, limits::tokens);
    require_between("shape.block_rows", shape_.block_rows, 0,
                    limits::tokens / std::max<Index>(shape_.rows, 2));
    require_between("shape.block_cols", shape_.block_cols, 0,
                    limits::tokens / std::max<Index>(shape_.cols, 2));
    if (shape_.last_lag < shape_.first_lag) return;
    require_between("shape.first_lag", shape_.first_lag, 1 - shape_.cols, shape_.rows - 1);
    require_between("shape.last_lag", shape_.last_lag, shape_.first_lag, shape_.rows - 1);
  }

  Product multiply_stored(const Eigen::Ref<const Matrix>& x, std::size_t memory_limit) const {
    using Multiplier = detail::BlockMultiplier<Scalar, detail::CallingThread>;
    detail::require_finite_entries("x", x);
    Product product;
    product.values.setZero(rows(), x.cols());
    product.error_bounds.setZero(shape_.block_rows, x.cols());
    if (product.values.size() == 0 || x.size() == 0 || shape_.lags() == 0) return product;

    const Index length =
        detail::Segments(shape_.rows, shape_.cols, shape_.first_lag, shape_.last_lag).length();
    const double each = detail::bytes_per_spectrum(length, sizeof(Scalar));
    const double spectra = static_cast<double>(memory_limit) / each - detail::spectra_for_twiddles;
    if (spectra < detail::fewest_spectra) {
      detail::fail<LimitExceeded>("the product needs ",
                                  (detail::fewest_spectra + detail::spectra_for_twiddles) * each,
                                  " bytes; memory_limit is ", memory_limit);
    }
    const detail::CallingThread runner;
    StoredVectors vectors(shape_, x, product);
    Multiplier(runner, 1, spectra).multiply(*this, x.cols(), vectors);
    detail::require_finite_product(product.values);

    for (Index block = 0; block < product.error_bounds.size(); ++block) {
      const double* const magnitudes = vectors.magnitudes.data() + block * shape_.rows;
      product.error_bounds(block) = *std::max_element(magnitudes, magnitudes + shape_.rows);
    }
    // An entry is a sum over the block columns, and two roundings scale it.
    const auto block_cols = static_cast<double>(shape_.block_cols);
    product.error_bounds *= detail::convolution_rounding<Scalar>(length, block_cols + 2);
    // A result that underflows is off by up to the smallest number, whatever its size. Those in a
    // generator's transform are then multiplied by the input.
    const double underflows = 16 * std::pow(static_cast<double>(length), 2) * block_cols;
    for (Index column = 0; column < x.cols(); ++column) {
      const double input = detail::norm_bound(x.col(column).data(), x.rows());
      product.error_bounds.col(column).array() +=
          underflows * double{std::numeric_limits<Scalar>::denorm_min()} * (1 + input);
    }
    return product;
  }

  BlockToeplitzShape shape_;
  detail::BlockWriter<Scalar> write_block_;
};

}  // namespace fastrope

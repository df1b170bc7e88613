// Block matrices of Toeplitz matrices: the form of the paper's terms once they are grouped.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <functional>
#include <limits>
#include <type_traits>
#include <utility>

#include "fastrope/detail/eigen.hpp"
#include "fastrope/operators/block_multiplier.hpp"
#include "fastrope/operators/storage.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {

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

}  // namespace FASTROPE_RELEASE

namespace FASTROPE_DETAIL {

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

}  // namespace FASTROPE_DETAIL

inline namespace FASTROPE_RELEASE {

inline namespace FASTROPE_EIGEN {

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
  /// may be asked for a block more than once, and must answer alike. It runs in the default
  /// floating-point environment.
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
  [[gnu::flatten]] Product multiply(const Eigen::MatrixBase<X>& x,
                                    std::size_t memory_limit = limits::default_memory) const {
    const detail::DefaultArithmetic arithmetic;
    detail::require_operand<Scalar>(x, cols());
    const auto& input = detail::stored(x);
    Product product;
    detail::allocate_zeros(product.values, rows(), x.cols());
    detail::allocate_zeros(product.error_bounds, shape_.block_rows, x.cols());
    multiply_stored(detail::strided(input), detail::strided(product.values),
                    detail::strided(product.error_bounds), memory_limit);
    return product;
  }

  /// Returns multiply(x).values.
  template <class X>
  [[gnu::flatten]] Eigen::Matrix<Scalar, Eigen::Dynamic, X::ColsAtCompileTime> operator*(
      const Eigen::MatrixBase<X>& x) const {
    Product product = multiply(x);
    if constexpr (X::ColsAtCompileTime == Eigen::Dynamic) {
      return std::move(product.values);
    } else {
      // Both have the host's order of entries, or they have one column, where the orders agree.
      Eigen::Matrix<Scalar, Eigen::Dynamic, X::ColsAtCompileTime> y;
      detail::allocate(y, rows(), x.cols());
      std::copy_n(product.values.data(), y.size(), y.data());
      return y;
    }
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
  [[gnu::flatten]] Matrix dense() const {
    const detail::DefaultArithmetic arithmetic;
    Matrix matrix;
    detail::allocate_zeros(matrix, rows(), cols());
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

  using Input = detail::StridedMatrix<const Scalar>;
  using Output = detail::StridedMatrix<Scalar>;

  /// Reads a stored input, and adds up a stored product and the magnitude of each of its entries.
  struct StoredVectors final : detail::BlockVectors<Scalar> {
    StoredVectors(const BlockToeplitzShape& of, const Input& input, const Output& output)
        : shape(of), x(input), y(output) {
      magnitudes.zeros(y.rows * y.cols);
    }

    double write_input(Index block_col, Index column, detail::Span entries,
                       Scalar* out) const override {
      const Index top = block_col * shape.cols + entries.begin;
      for (Index j = 0; j < entries.size(); ++j) out[j] = x(top + j, column);
      // Underflow in its transform costs no more than the rounding of an input this much longer.
      const double underflow =
          4 * static_cast<double>(shape.rows + shape.cols) * std::numeric_limits<Scalar>::min();
      return detail::norm_bound(out, entries.size()) + underflow;
    }

    void add_output(const detail::ProductAddend<Scalar>& addend) override {
      for (Index column = addend.columns.begin; column < addend.columns.end; ++column) {
        double* const sizes = magnitudes_of(addend.block_row, column);
        for (Index i = addend.rows.begin; i < addend.rows.end; ++i) {
          y(addend.block_row * shape.rows + i, column) += addend.value(i, column);
          sizes[i] += addend.magnitude(column);
        }
      }
    }

    double* magnitudes_of(Index block_row, Index column) {
      return magnitudes.data() + column * y.rows + block_row * shape.rows;
    }

    const BlockToeplitzShape& shape;
    Input x;
    Output y;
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

  /// `values` and `error_bounds` are those of a Product, and start as zeros.
  [[gnu::noinline]] void multiply_stored(const Input& x, const Output& values,
                                         const detail::StridedMatrix<double>& error_bounds,
                                         std::size_t memory_limit) const {
    using Multiplier = detail::BlockMultiplier<Scalar, detail::CallingThread>;
    detail::require_finite_entries("x", x);
    if (values.empty() || x.empty() || shape_.lags() == 0) return;

    const Index length =
        detail::Segments(shape_.rows, shape_.cols, shape_.first_lag, shape_.last_lag).length();
    const double each = detail::bytes_per_spectrum(length, sizeof(Scalar));
    const double spectra = static_cast<double>(memory_limit) / each - detail::spectra_for_twiddles;
    if (spectra < detail::fewest_spectra) {
      const double least = (detail::fewest_spectra + detail::spectra_for_twiddles) * each;
      detail::fail<LimitExceeded>("the product needs ", detail::AllDigits{least},
                                  " bytes; memory_limit is ", memory_limit);
    }
    const detail::CallingThread runner;
    StoredVectors vectors(shape_, x, values);
    Multiplier(runner, 1, spectra).multiply(*this, x.cols, vectors);
    detail::require_finite_product(values);

    // An entry is a sum over the block columns, and two roundings scale it.
    const auto block_cols = static_cast<double>(shape_.block_cols);
    const double rounding = detail::convolution_rounding<Scalar>(length, block_cols + 2);
    // A result that underflows is off by up to the smallest number, whatever its size. Those in a
    // generator's transform are then multiplied by the input.
    const double underflows = 16 * std::pow(static_cast<double>(length), 2) * block_cols *
                              double{std::numeric_limits<Scalar>::denorm_min()};
    for (Index column = 0; column < x.cols; ++column) {
      const double input = detail::norm_bound(&x(0, column), x.rows, x.row_step);
      for (Index block_row = 0; block_row < shape_.block_rows; ++block_row) {
        const double* const sizes = vectors.magnitudes_of(block_row, column);
        error_bounds(block_row, column) =
            rounding * *std::max_element(sizes, sizes + shape_.rows) + underflows * (1 + input);
      }
    }
  }

  BlockToeplitzShape shape_;
  detail::BlockWriter<Scalar> write_block_;
};

}  // namespace FASTROPE_EIGEN
}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

// One term of an operator, diag(left) · T · diag(right), ready to multiply directly or by FFT.
//
// T · x is a run of the entries of the convolution of T's generator with x. The transpose needs no
// second generator: with its rows and its columns reversed, it is the cols × rows Toeplitz matrix
// of the same one. So a transposed term reads its input and writes its output backwards.
#pragma once

#include <algorithm>
#include <memory>
#include <utility>

#include "fastrope/detail/eigen.hpp"
#include "fastrope/detail/fft.hpp"
#include "fastrope/operators/storage.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Direct products serve squares up to 64 × 64, and any matrix with a side of 32 or less.
constexpr bool is_direct_product(Index rows, Index cols) {
  return rows <= 32 || cols <= 32 || (rows - 32) <= Index{32} * 32 / (cols - 32);
}

inline namespace FASTROPE_EIGEN {

/// A rescaled Toeplitz matrix made ready for products. Copies share their arrays.
template <class Scalar>
class PreparedTerm {
 public:
  /// The product starts at entry cols − 1 of the convolution. At any length ≥ rows + cols − 1, what
  /// wraps round lands before that entry, so it does not matter with which sign.
  static PreparedTerm of_toeplitz(Index rows, Index cols, const SharedVector<Scalar>& generator,
                                  Convolver<Scalar>& convolver) {
    PreparedTerm term(rows, cols);
    if (is_direct_product(rows, cols)) {
      term.generator_ = generator;
    } else {
      term.transform(generator->entries, Convolver<Scalar>::length_for(rows + cols - 1), convolver);
    }
    return term;
  }

  /// Whether a circulant of this size is best multiplied by of_circulant(). A transform of an
  /// awkward length costs more than a fast one of twice that length.
  static bool suits_circulant(Index size) {
    return Convolver<Scalar>::is_cyclic && !is_direct_product(size, size) &&
           Convolver<Scalar>::length_for(size) == size;
  }

  /// The product is the whole cyclic convolution with the first column.
  static PreparedTerm of_circulant(const DenseVector<Scalar>& column,
                                   Convolver<Scalar>& convolver) {
    PreparedTerm term(column.size(), column.size());
    term.is_circulant_ = true;
    term.transform(column, column.size(), convolver);
    return term;
  }

  PreparedTerm rescaled(SharedVector<Scalar> left, SharedVector<Scalar> right) const {
    PreparedTerm term = *this;
    term.left_ = std::move(left);
    term.right_ = std::move(right);
    return term;
  }

  PreparedTerm transpose() const {
    PreparedTerm term = rescaled(right_, left_);
    std::swap(term.rows_, term.cols_);
    term.transposed_ = !transposed_;
    return term;
  }

  /// Adds this term times x to y.
  void add_product(const StridedMatrix<const Scalar>& x, const StridedMatrix<Scalar>& y,
                   Convolver<Scalar>& convolver) const {
    if (x.empty() || y.empty()) return;
    if (generator_) {
      Buffer<Scalar> room(cols_ + rows_);
      for (Index column = 0; column < x.cols; ++column) {
        read_column(x, column, !transposed_, room.data());
        multiply_directly(room.data(), room.data() + cols_);
        add_to_column(room.data() + cols_, y, column);
      }
      return;
    }
    convolver.prepare(fft_length_);
    for (Index column = 0; column < x.cols; ++column) {
      read_column(x, column, transposed_, convolver.signal());
      convolver.convolve(*spectrum_, cols_);
      add_to_column(convolver.signal() + (is_circulant_ ? 0 : cols_ - 1), y, column);
    }
  }

 private:
  PreparedTerm(Index rows, Index cols) : rows_(rows), cols_(cols) {}

  void transform(const DenseVector<Scalar>& entries, Index fft_length,
                 Convolver<Scalar>& convolver) {
    convolver.prepare(fft_length);
    fft_length_ = fft_length;
    spectrum_ =
        std::make_shared<Buffer<Scalar>>(convolver.spectrum_of(entries.data(), entries.size()));
  }

  /// Writes diag(right) times a column of x to `out`.
  void read_column(const StridedMatrix<const Scalar>& x, Index column, bool backwards,
                   Scalar* out) const {
    Eigen::Map<DenseVector<Scalar>> entries(out, cols_);
    if (x.row_step == 1) {
      std::copy_n(&x(0, column), cols_, out);
    } else {
      for (Index j = 0; j < cols_; ++j) out[j] = x(j, column);
    }
    if (right_) entries.array() *= mapped(right_).array();
    if (backwards) std::reverse(out, out + cols_);
  }

  /// Adds diag(left) times `product` to a column of y. It overwrites `product`.
  void add_to_column(Scalar* product, const StridedMatrix<Scalar>& y, Index column) const {
    Eigen::Map<DenseVector<Scalar>> entries(product, rows_);
    if (transposed_) std::reverse(product, product + rows_);
    if (left_) entries.array() *= mapped(left_).array();
    if (y.row_step == 1) {
      Eigen::Map<DenseVector<Scalar>>(&y(0, column), rows_) += entries;
    } else {
      for (Index i = 0; i < rows_; ++i) y(i, column) += product[i];
    }
  }

  /// Sets out[a] = Σ_b generator[a + b] · in[b], which is the product with T's columns reversed.
  /// Each row and each column of that matrix is a run of the generator, so the inner loop can
  /// follow whichever side is longer.
  void multiply_directly(const Scalar* in, Scalar* out) const {
    const auto generator = mapped(generator_);
    const Eigen::Map<const DenseVector<Scalar>> source(in, cols_);
    Eigen::Map<DenseVector<Scalar>> target(out, rows_);
    if (rows_ < cols_) {
      for (Index a = 0; a < rows_; ++a)
        out[a] = generator.segment(a, cols_).cwiseProduct(source).sum();
    } else {
      std::fill_n(out, rows_, Scalar{0});
      for (Index b = 0; b < cols_; ++b) target += in[b] * generator.segment(b, rows_);
    }
  }

  static Eigen::Map<const DenseVector<Scalar>> mapped(const SharedVector<Scalar>& vector) {
    return {vector->entries.data(), vector->entries.size()};
  }

  Index rows_;
  Index cols_;
  bool transposed_ = false;
  bool is_circulant_ = false;
  SharedVector<Scalar> left_;  // A null diagonal is the identity.
  SharedVector<Scalar> right_;
  SharedVector<Scalar> generator_;                  // Only a direct product has this.
  std::shared_ptr<const Buffer<Scalar>> spectrum_;  // Only a product by FFT has this.
  Index fft_length_ = 0;
};

}  // namespace FASTROPE_EIGEN
}  // namespace fastrope::FASTROPE_DETAIL

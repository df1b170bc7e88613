// One term of an operator, diag(left) · T · diag(right), ready to multiply directly or by FFT.
#pragma once

#include <Eigen/Core>
#include <complex>
#include <memory>
#include <utility>

#include "fastrope/operators/convolution.hpp"
#include "fastrope/operators/storage.hpp"

namespace fastrope::detail {

/// Direct products serve squares up to 64 × 64, and any matrix with a side of 32 or less.
constexpr bool is_direct_product(Index rows, Index cols) {
  return rows <= 32 || cols <= 32 || (rows - 32) <= Index{32} * 32 / (cols - 32);
}

/// A rescaled Toeplitz matrix made ready for products. Copies share their arrays.
template <class Scalar>
class PreparedTerm {
 public:
  using Input = Eigen::Ref<const DenseMatrix<Scalar>>;
  using Output = Eigen::Map<DenseMatrix<Scalar>>;

  /// T is the block at (cols − 1, 0) of the circulant whose first column is the padded generator.
  /// Any length ≥ rows + cols − 1 keeps that block from wrapping round.
  static PreparedTerm of_toeplitz(Index rows, Index cols, const SharedVector<Scalar>& generator,
                                  Convolver<Scalar>& convolver) {
    PreparedTerm product({rows, cols - 1, nullptr}, {cols, 0, nullptr});
    if (is_direct_product(rows, cols)) {
      product.generator_ = generator;
    } else {
      product.transform(*generator, fast_fft_length(generator->size()), convolver);
    }
    return product;
  }

  /// Circ(a) = F⁻¹ diag(Fa) F.
  static PreparedTerm of_circulant(const DenseVector<Scalar>& column,
                                   Convolver<Scalar>& convolver) {
    PreparedTerm product({column.size(), 0, nullptr}, {column.size(), 0, nullptr});
    product.transform(column, column.size(), convolver);
    return product;
  }

  PreparedTerm rescaled(SharedVector<Scalar> left, SharedVector<Scalar> right) const {
    PreparedTerm product = *this;
    product.out_.diagonal = std::move(left);
    product.in_.diagonal = std::move(right);
    return product;
  }

  PreparedTerm transpose() const {
    PreparedTerm product = *this;
    std::swap(product.in_, product.out_);
    product.transposed_ = !transposed_;
    return product;
  }

  void add_product(const Input& x, Output& y, Convolver<Scalar>& convolver) const {
    if (x.size() == 0 || y.size() == 0) return;
    DenseVector<Scalar> direct(generator_ ? in_.size + out_.size : 0);
    if (!generator_) convolver.prepare(fft_length_);
    Scalar* const in = generator_ ? direct.data() : convolver.signal() + in_.start;
    Scalar* const out = generator_ ? in + in_.size : convolver.signal() + out_.start;
    for (Index column = 0; column < x.cols(); ++column) {
      Entries source(in, in_.size);
      Entries target(out, out_.size);
      if (in_.diagonal) {
        source = x.col(column).cwiseProduct(*in_.diagonal);
      } else {
        source = x.col(column);
      }
      if (generator_) {
        multiply_directly(source, target);
      } else {
        multiply_spectra(convolver);
      }
      if (out_.diagonal) {
        y.col(column) += target.cwiseProduct(*out_.diagonal);
      } else {
        y.col(column) += target;
      }
    }
  }

 private:
  using Entries = Eigen::Map<DenseVector<Scalar>>;
  using Bin = std::complex<Scalar>;

  struct Side {
    Index size;
    Index start;                    // within the circulant
    SharedVector<Scalar> diagonal;  // null for the identity
  };

  PreparedTerm(Side out, Side in) : out_(std::move(out)), in_(std::move(in)) {}

  void transform(const DenseVector<Scalar>& column, Index fft_length,
                 Convolver<Scalar>& convolver) {
    convolver.prepare(fft_length);
    fft_length_ = fft_length;
    auto spectrum = std::make_shared<FftBuffer<Bin>>(convolver.bins());
    convolver.transform_generator(column.data(), column.size(), spectrum->data());
    spectrum_ = std::move(spectrum);
  }

  // With its columns reversed T is the Hankel matrix g(a + b), whose rows and columns are both runs
  // of the generator. The longer side goes in the inner loop.
  void multiply_directly(Entries& source, Entries& target) const {
    if (!transposed_) source.reverseInPlace();
    if (target.size() < source.size()) {
      for (Index a = 0; a < target.size(); ++a) {
        target(a) = generator_->segment(a, source.size()).cwiseProduct(source).sum();
      }
    } else {
      target.setZero();
      for (Index b = 0; b < source.size(); ++b) {
        target += source(b) * generator_->segment(b, target.size());
      }
    }
    if (transposed_) target.reverseInPlace();
  }

  void multiply_spectra(Convolver<Scalar>& convolver) const {
    convolver.transform_input(in_.start, in_.size, convolver.product());
    if (transposed_) {
      convolver.template multiply<false, true>(spectrum_->data(), convolver.product(), 0,
                                               convolver.bins());
    } else {
      convolver.template multiply<false>(spectrum_->data(), convolver.product(), 0,
                                         convolver.bins());
    }
    convolver.invert(convolver.signal());
  }

  Side out_;
  Side in_;
  bool transposed_ = false;
  SharedVector<Scalar> generator_;  // null unless the product is direct
  Index fft_length_ = 0;
  std::shared_ptr<const FftBuffer<Bin>> spectrum_;  // divided by fft_length_
};

}  // namespace fastrope::detail

// The one product behind every operator: diag(left) · T · diag(right) · x, direct or by FFT.
#pragma once

#include <Eigen/Core>
#include <complex>
#include <memory>
#include <utility>

#include "fastrope/detail/fft.hpp"
#include "fastrope/operators/storage.hpp"

namespace fastrope::detail {

/// Direct products serve squares up to 64 × 64, and any matrix with a side of 32 or less.
constexpr bool is_direct_product(Index rows, Index cols) {
  return rows <= 32 || cols <= 32 || (rows - 32) <= 32 * 32 / (cols - 32);
}

/// The plan and the buffers of one call, which all its terms and columns reuse.
template <class Scalar>
struct ConvolutionScratch {
  void prepare(Index fft_length) {
    if (fft && fft->length() == fft_length) return;
    if (fft_length > max_fft_length) {
      fail<LimitExceeded>("the FFT length is ", fft_length, "; the limit is ", max_fft_length);
    }
    signal = FftBuffer<Scalar>(fft_length);
    spectrum = FftBuffer<std::complex<Scalar>>(fft_length / 2 + 1);
    fft = RealFft<Scalar>::of_length(fft_length);
  }

  std::shared_ptr<const RealFft<Scalar>> fft;
  FftBuffer<Scalar> signal;
  FftBuffer<std::complex<Scalar>> spectrum;
};

/// A rescaled Toeplitz matrix made ready for products. Copies share their arrays.
template <class Scalar>
class Convolution {
 public:
  using Scratch = ConvolutionScratch<Scalar>;
  using Input = Eigen::Ref<const DenseMatrix<Scalar>>;
  using Output = Eigen::Map<DenseMatrix<Scalar>>;

  /// T is the block at (cols − 1, 0) of the circulant whose first column is the padded generator.
  /// Any length ≥ rows + cols − 1 keeps that block from wrapping round.
  static Convolution of_toeplitz(Index rows, Index cols, const SharedVector<Scalar>& generator,
                                 Scratch& scratch) {
    Convolution product({rows, cols - 1, nullptr}, {cols, 0, nullptr});
    if (is_direct_product(rows, cols)) {
      product.generator_ = generator;
    } else {
      product.transform(*generator, fast_fft_length(generator->size()), scratch);
    }
    return product;
  }

  /// Circ(a) = F⁻¹ diag(Fa) F.
  static Convolution of_circulant(const DenseVector<Scalar>& column, Scratch& scratch) {
    Convolution product({column.size(), 0, nullptr}, {column.size(), 0, nullptr});
    product.transform(column, column.size(), scratch);
    return product;
  }

  Convolution rescaled(SharedVector<Scalar> left, SharedVector<Scalar> right) const {
    Convolution product = *this;
    product.out_.diagonal = std::move(left);
    product.in_.diagonal = std::move(right);
    return product;
  }

  Convolution transpose() const {
    Convolution product = *this;
    std::swap(product.in_, product.out_);
    product.transposed_ = !transposed_;
    return product;
  }

  void add_product(const Input& x, Output& y, Scratch& scratch) const {
    if (x.size() == 0 || y.size() == 0) return;
    DenseVector<Scalar> direct(generator_ ? in_.size + out_.size : 0);
    if (!generator_) scratch.prepare(fft_length_);
    Scalar* const in = generator_ ? direct.data() : scratch.signal.data() + in_.start;
    Scalar* const out = generator_ ? in + in_.size : scratch.signal.data() + out_.start;
    for (Index column = 0; column < x.cols(); ++column) {
      Span source(in, in_.size);
      Span target(out, out_.size);
      if (in_.diagonal) {
        source = x.col(column).cwiseProduct(*in_.diagonal);
      } else {
        source = x.col(column);
      }
      if (generator_) {
        multiply_directly(source, target);
      } else {
        multiply_spectra(scratch);
      }
      if (out_.diagonal) {
        y.col(column) += target.cwiseProduct(*out_.diagonal);
      } else {
        y.col(column) += target;
      }
    }
  }

 private:
  using Span = Eigen::Map<DenseVector<Scalar>>;
  using Bin = std::complex<Scalar>;

  struct Side {
    Index size;
    Index start;                    // within the circulant
    SharedVector<Scalar> diagonal;  // null for the identity
  };

  Convolution(Side out, Side in) : out_(std::move(out)), in_(std::move(in)) {}

  void transform(const DenseVector<Scalar>& column, Index fft_length, Scratch& scratch) {
    scratch.prepare(fft_length);
    Span signal(scratch.signal.data(), fft_length);
    signal.head(column.size()) = column * (1 / static_cast<Scalar>(fft_length));
    signal.tail(fft_length - column.size()).setZero();
    fft_length_ = fft_length;
    auto spectrum = std::make_shared<FftBuffer<Bin>>(fft_length / 2 + 1);
    scratch.fft->forward(signal.data(), spectrum->data());
    spectrum_ = std::move(spectrum);
  }

  // With its columns reversed T is the Hankel matrix g(a + b), whose rows and columns are both runs
  // of the generator. The longer side goes in the inner loop.
  void multiply_directly(Span& source, Span& target) const {
    if (!transposed_) source.reverseInPlace();
    if (target.size() < source.size()) {
      for (Index a = 0; a < target.size(); ++a) {
        target(a) = generator_->segment(a, source.size()).dot(source);
      }
    } else {
      target.setZero();
      for (Index b = 0; b < source.size(); ++b) {
        target += source(b) * generator_->segment(b, target.size());
      }
    }
    if (transposed_) target.reverseInPlace();
  }

  // The transpose of a real circulant has the conjugate spectrum.
  void multiply_spectra(Scratch& scratch) const {
    Span signal(scratch.signal.data(), fft_length_);
    signal.head(in_.start).setZero();
    signal.tail(fft_length_ - in_.start - in_.size).setZero();
    scratch.fft->forward(signal.data(), scratch.spectrum.data());
    using Bins = Eigen::Array<Bin, Eigen::Dynamic, 1>;
    Eigen::Map<Bins> bins(scratch.spectrum.data(), fft_length_ / 2 + 1);
    const Eigen::Map<const Bins> gains(spectrum_->data(), bins.size());
    if (transposed_) {
      bins *= gains.conjugate();
    } else {
      bins *= gains;
    }
    scratch.fft->inverse(bins.data(), signal.data());
  }

  Side out_;
  Side in_;
  bool transposed_ = false;
  SharedVector<Scalar> generator_;  // null unless the product is direct
  Index fft_length_ = 0;
  std::shared_ptr<const FftBuffer<Bin>> spectrum_;  // divided by fft_length_
};

}  // namespace fastrope::detail

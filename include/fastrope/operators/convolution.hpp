// Cyclic convolution on the FFT back end: the product with one circulant or Toeplitz matrix.
#pragma once

#include <algorithm>
#include <cmath>
#include <complex>
#include <memory>

#include "fastrope/core/errors.hpp"
#include "fastrope/detail/fft.hpp"
#include "fastrope/operators/convolution_rounding.hpp"

namespace fastrope::detail {

/// The shortest fast length at which a rows × cols Toeplitz matrix, zero outside the diagonals
/// first_lag ≤ i − j ≤ last_lag, is a block of a circulant: no lag wraps round onto another entry.
inline Index convolution_length(Index rows, Index cols, Index first_lag, Index last_lag) {
  return fast_fft_length(std::max({rows - first_lag, cols + last_lag, rows, cols}));
}

/// One thread's plan and buffers for products with circulants: Circ(g) · x = F⁻¹ (Fg ∘ Fx).
template <class Real>
class Convolver {
 public:
  using Bin = std::complex<Real>;

  /// Costs nothing if the length is the one before. Throws LimitExceeded past max_fft_length.
  void prepare(Index length) {
    if (fft_ && fft_->length() == length) return;
    if (length > max_fft_length)
      fail<LimitExceeded>("the FFT length is ", length, "; the limit is ", max_fft_length);
    signal_ = FftBuffer<Real>(length);
    product_ = FftBuffer<Bin>(length / 2 + 1);
    fft_ = RealFft<Real>::of_length(length);
  }

  Index length() const { return fft_->length(); }
  Index bins() const { return length() / 2 + 1; }
  /// Room for length() entries, where the caller writes what is to be transformed.
  Real* signal() { return signal_.data(); }
  /// Room for bins() entries, which invert() transforms back.
  Bin* product() { return product_.data(); }

  /// Transforms `count` entries of signal() from `first` on, with zeros around them.
  void transform_input(Index first, Index count, Bin* spectrum) {
    std::fill_n(signal(), first, Real{0});
    std::fill(signal() + first + count, signal() + length(), Real{0});
    fft_->forward(signal(), spectrum);
  }

  /// Transforms the first column of a circulant: `count` entries, then zeros. The spectrum carries
  /// the 1 / length() of the inverse transform. `generator` may be signal().
  void transform_generator(const Real* generator, Index count, Bin* spectrum) {
    const Real gain = 1 / static_cast<Real>(length());
    Real* const scaled = signal();
    for (Index i = 0; i < count; ++i) scaled[i] = gain * generator[i];
    transform_input(0, count, spectrum);
  }

  /// Sets bins first, …, end − 1 of product() to generator ∘ input, or adds that to them. The
  /// transpose of a real circulant has the conjugate spectrum. `input` may be product().
  template <bool accumulate, bool transposed = false>
  void multiply(const Bin* generator, const Bin* input, Index first, Index end) {
    Bin* const out = product();
    for (Index k = first; k < end; ++k) {
      // Written out, as std::complex's own product checks for NaN at every step.
      const Real real = generator[k].real();
      const Real imag = transposed ? -generator[k].imag() : generator[k].imag();
      const Bin term(real * input[k].real() - imag * input[k].imag(),
                     real * input[k].imag() + imag * input[k].real());
      out[k] = accumulate ? out[k] + term : term;
    }
  }

  /// Writes length() entries to the start of an FftBuffer, such as signal(). Destroys product().
  void invert(Real* out) { fft_->inverse(product(), out); }

 private:
  std::shared_ptr<const RealFft<Real>> fft_;
  FftBuffer<Real> signal_;
  FftBuffer<Bin> product_;
};

}  // namespace fastrope::detail

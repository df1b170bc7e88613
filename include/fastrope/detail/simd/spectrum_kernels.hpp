// The contracts of the SIMD kernels behind block Toeplitz products. They have a table of their own,
// so that the operators compile none of the attention kernels.
//
// Complex numbers are stored split: real parts in one array, imaginary parts in another.
#pragma once

#include "fastrope/detail/simd/kernels.hpp"

namespace fastrope::detail {

/// No vector has more lanes, and every run of points is a multiple of this.
inline constexpr Index widest_vector = 16;
/// The most chunks that a general FftPass combines.
inline constexpr Index largest_radix = 5;

/// Complex numbers, whose imaginary parts are `imaginary` entries after their real parts.
template <class Real>
struct SplitPoints {
  Real* data = nullptr;
  Index imaginary = 0;

  SplitPoints from(Index point) const { return {data + point, imaginary}; }
};

/// One level of a transform, on adjacent nodes of `radix` chunks each. Forward, chunk k of a node
/// becomes Σ_j w_kj · chunk j. The inverse is the conjugate transpose. `out` may be `in`.
///
/// A node's twiddles are pairs of a real and an imaginary part. At radix 4, w_kj = iᵏʲ · wʲ, and
/// they are w, w² and w³. At any other radix they are all w_kj, row by row.
template <class Real>
struct FftPass {
  SplitPoints<Real> in;
  SplitPoints<Real> out;
  Index nodes = 1;
  Index radix = 4;
  Index chunk = 0;  // points
  const Real* twiddles = nullptr;
  /// At radix 4: each part of a twiddle is widest_vector numbers, and point p takes number
  /// p mod widest_vector. So that many transforms run side by side.
  bool side_by_side = false;
};

/// out = gain · Σ_t generators[t] ∘ inputs[t · input_step], on the points first, …, first + count
/// − 1. A null generator is zero. All have their imaginary parts as far on as `out` has.
template <class Real>
struct SpectrumProduct {
  const Real* const* generators = nullptr;
  const Real* const* inputs = nullptr;
  Index input_step = 1;
  Index terms = 0;
  Index first = 0;
  Index count = 0;
  Real gain = 1;
  SplitPoints<Real> out;
};

/// out[i] = gain · Π_f factors[f][first + i] for i < count, which may be any number.
template <class Real>
struct EntryProduct {
  const Real* const* factors = nullptr;
  Index factor_count = 0;
  Index first = 0;
  Index count = 0;
  Real gain = 1;
  Real* out = nullptr;
  bool accumulate = false;  // adds to out
};

template <class Real>
struct SpectrumKernels {
  void (*forward_by_four)(const FftPass<Real>& pass) = nullptr;
  void (*inverse_by_four)(const FftPass<Real>& pass) = nullptr;
  void (*general_pass)(const FftPass<Real>& pass, bool inverse) = nullptr;
  void (*multiply_spectra)(const SpectrumProduct<Real>& product) = nullptr;
  /// Returns the sum of the squares of the products, through at most 80 roundings in Real.
  double (*multiply_entries)(const EntryProduct<Real>& product) = nullptr;
  /// As Kernels::transpose.
  void (*transpose)(const StoredRows& in, Real* out, Index out_stride) = nullptr;
};

}  // namespace fastrope::detail

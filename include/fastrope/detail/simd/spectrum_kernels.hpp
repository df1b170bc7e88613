// The contracts of the SIMD kernels behind the library's own Fourier transform. They have a table
// of their own, so that the operators compile none of the attention kernels.
//
// A point is a complex number. Points are stored split, with their real parts in one array and
// their imaginary parts in another. fft_negacyclic.hpp explains levels and nodes.
#pragma once

#include "fastrope/detail/simd/kernels.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// No vector has more lanes than this, and the length of every run of points is a multiple of it.
inline constexpr Index widest_vector = 16;
/// No node has more children than this.
inline constexpr Index largest_radix = 5;

/// Refers to points whose imaginary parts lie `imaginary` entries after their real parts.
template <class Real>
struct SplitPoints {
  Real* data = nullptr;
  Index imaginary = 0;

  SplitPoints from(Index point) const { return {data + point, imaginary}; }
};

/// Runs one level of a transform on adjacent nodes. Each node is `radix` runs of `child_points`
/// points. Going forward, run k becomes Σ_j w_kj · run j, which is child k of the node. The inverse
/// applies the conjugate transpose of w. `out` may be the same as `in`.
///
/// The twiddle factors of the nodes follow one another, each as a real and an imaginary part. At
/// radix 4, w_kj = iᵏʲ · wʲ, and a node's factors are w, w² and w³. At any other radix they are all
/// the w_kj, row by row.
template <class Real>
struct FftPass {
  SplitPoints<Real> in;
  SplitPoints<Real> out;
  Index nodes = 1;
  Index radix = 4;
  Index child_points = 0;
  const Real* twiddles = nullptr;
  /// If this is set, which needs radix 4, widest_vector transforms run side by side. Each real or
  /// imaginary part of a twiddle factor is then that many numbers, of which point p takes number p
  /// mod widest_vector.
  bool side_by_side = false;
};

/// Sets out = gain · Σ_t generators[t] ∘ inputs[t · input_step], with t < terms, on the `count`
/// points from `first` on. A null generator counts as zeros. The imaginary parts of every array lie
/// as far after its real parts as those of `out` do. `out` may be one of the inputs.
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

/// Sets out[i] = gain · Π_f factors[f][first + i] for each i < count. These numbers are real, and
/// `count` need not be a multiple of anything.
template <class Real>
struct EntryProduct {
  const Real* const* factors = nullptr;
  Index factor_count = 0;
  Index first = 0;
  Index count = 0;
  Real gain = 1;
  Real* out = nullptr;
  bool accumulate = false;  // If set, the products are added to `out`.
};

template <class Real>
struct SpectrumKernels {
  void (*forward_by_four)(const FftPass<Real>& pass) = nullptr;
  void (*inverse_by_four)(const FftPass<Real>& pass) = nullptr;
  /// This takes any radix, but only one node.
  void (*general_pass)(const FftPass<Real>& pass, bool inverse) = nullptr;
  void (*multiply_spectra)(const SpectrumProduct<Real>& product) = nullptr;
  /// Returns the sum of the squares of the products. Each square goes through at most 80 roundings
  /// in Real on its way into that sum.
  double (*multiply_entries)(const EntryProduct<Real>& product) = nullptr;
  /// This has the contract of Kernels::transpose.
  void (*transpose)(const StoredRows& in, Real* out, Index out_stride) = nullptr;
};

}  // namespace fastrope::FASTROPE_DETAIL

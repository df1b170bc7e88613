// The contracts of the SIMD kernels. Everything around them is portable code.
//
// A panel is `Kernels::panel` adjacent numbers, one for each of as many queries: with a query in
// each lane, softmax needs no reduction across lanes. A block of panels is stored row after row.
// No pointer needs more than its element's alignment. Strides count elements.
#pragma once

#include <array>
#include <cstdint>

#include "fastrope/detail/config.hpp"

namespace fastrope::detail {

/// No instruction set has a wider panel.
inline constexpr Index widest_panel = 64;
/// The rows that `dots` and `weighted_rows` work on at once.
inline constexpr Index quad = 4;

/// c[r] = rescale ∘ c[r] + Σ_k a(r, k) · b[k], where b[k] and c[r] are panels.
template <class Real>
struct PanelProduct {
  const Real* a;
  Index a_row_stride;
  Index a_depth_stride;
  const Real* b;
  Real* c;
  Index rows;
  Index depth;
  const Real* rescale;  // a panel; null overwrites c
  Real* maxima;         // a panel, raised to the largest c[r]; may be null
};

/// An entry of the support: its query coordinate and its key coordinate.
struct SupportEntry {
  Index query;
  Index key;
};

/// scores[j][lane] = Σ_s queries[s.query][lane] · weights[s · weight_stride + lane − j] ·
/// keys[j · key_stride + s.key], for lanes that hold consecutive queries.
template <class Real>
struct LaggedProduct {
  const SupportEntry* support;
  Index entries;
  const Real* queries;
  const Real* weights;
  Index weight_stride;
  const Real* keys;
  Index key_stride;
  Real* scores;
  Index rows;
};

/// One step of the online softmax, in base 2. All but `scores` are single panels.
template <class Real>
struct SoftmaxStep {
  Real* scores;  // become 2^(score − maxima); exactly 0 for −∞ and for weights near underflow
  Index rows;
  const Real* maxima;  // finite, and at least every score and `previous`
  Real* previous;      // the maxima of the step before; become `maxima`
  Real* rescale;       // becomes 2^(previous − maxima)
  Real* sums;          // become rescale ∘ sums + Σ scores
};

/// Rows of contiguous elements, of the type that the kernel's slot stands for.
struct StoredRows {
  const void* data;
  Index stride;
  Index count;
  Index width;
};

/// Memory that the caller reads next, to be fetched while a kernel computes: row j of it starts at
/// address + j · stride, in bytes. Never dereferenced.
struct Prefetch {
  std::uintptr_t address;
  Index stride;
};

/// A monomial as the product of two earlier ones of half its degree.
struct Halves {
  std::int32_t left;
  std::int32_t right;
};

template <class Real>
struct Magnitudes {
  Real squared_norm = 0;   // of the longest row
  Real squared_entry = 0;  // of the largest entry
  Real poison = 0;         // NaN if an entry is not finite or a squared norm overflows, else 0
};

/// The kernels that read one element type.
template <class Real>
struct StorageKernels {
  /// out[j][c] = rows[j][c].
  void (*convert)(const StoredRows& rows, Real* out, Index out_stride);
  /// out[j · quad + r] = Σ_c a[r][c] · rows[j][c]. The width is a multiple of `lanes`. Null if the
  /// type is not read in place at this precision, as is the next.
  void (*dots)(const Real* a, Index a_stride, const StoredRows& rows, Real* out, Prefetch next);
  /// out[r][c] = rescale[r] · out[r][c] + Σ_j weights[j · quad + r] · rows[j][c], with the rows of
  /// `out` adjacent. The width is a multiple of `lanes`.
  void (*weighted_rows)(const Real* weights, const StoredRows& rows, const Real* rescale, Real* out,
                        Prefetch next);
};

template <class Real>
struct Kernels {
  Index lanes;
  Index panel;
  void (*panel_product)(const PanelProduct<Real>& product);
  void (*lagged_product)(const LaggedProduct<Real>& product);
  void (*softmax_step)(const SoftmaxStep<Real>& step);
  /// Raises a panel of maxima to the largest of `rows` panels.
  void (*raise_maxima)(const Real* scores, Index rows, Real* maxima);
  /// x → cap · tanh(x / cap) on `rows` panels.
  void (*soft_cap)(Real* scores, Index rows, Real cap);
  /// out[f] = table[halves[f].left] ∘ table[halves[f].right], in order, so `out` may extend
  /// `table`. Rows are `width` long, a multiple of `panel`, and `stride` apart.
  void (*multiply_halves)(const Halves* halves, Index count, const Real* table, Real* out,
                          Index width, Index stride);
  /// x → x ∘ cos + partner(x) ∘ sin on the first `size` coordinates of each row. Row j's cosines
  /// are at turns + j · turn_stride and its signed sines follow them.
  void (*turn)(Real* rows, Index stride, Index count, Index size, bool interleaved,
               const Real* turns, Index turn_stride);
  /// out[c][r] = gain · in[r][c].
  void (*transpose)(const StoredRows& in, Real gain, Real* out, Index out_stride);
  /// Extends `found` by rows of Real.
  void (*measure)(const StoredRows& rows, Magnitudes<Real>& found);
  /// Indexed by ScalarType.
  std::array<StorageKernels<Real>, 4> storage;
};

}  // namespace fastrope::detail

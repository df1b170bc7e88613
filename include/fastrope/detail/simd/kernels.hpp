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

/// The layout of a product's left factor: strips of six rows, then at most two of four. A strip is
/// stored column after column, so that a register tile reads it in order at constant offsets.
struct Strips {
  static constexpr Index wide = 6;
  static constexpr Index narrow = 4;

  Index rows = 0;  // with padding
  Index wide_rows = 0;

  Strips() = default;
  explicit constexpr Strips(Index count)
      : rows(count == 1 || count == 2 ? narrow : round_up(count, 2)),
        wide_rows(rows - narrow * (rows % 3)) {}

  /// Of the strip that starts at this row.
  constexpr Index height(Index first) const { return first < wide_rows ? wide : narrow; }

  /// Where an entry is, in a matrix of this many columns.
  constexpr Index at(Index row, Index column, Index columns) const {
    const Index within = row < wide_rows ? row % wide : (row - wide_rows) % narrow;
    return (row - within) * columns + column * height(row) + within;
  }
};

/// c[r] = rescale ∘ c[r] + Σ_k a(r, first + k) · b[k] for k < depth, where b[k] and c[r] are
/// panels.
template <class Real>
struct PanelProduct {
  const Real* a;
  Strips strips;
  Index columns;  // of a
  Index first;
  Index depth;
  const Real* b;
  Real* c;
  const Real* rescale;  // a panel; null overwrites c
  Real* maxima;         // a panel, raised to the largest c[r]; may be null
};

/// An entry of the support: its query coordinate and its key coordinate.
struct SupportEntry {
  Index query;
  Index key;
};

/// scores[j][lane] = Σ_s queries[s.query][lane] · weights[s · weight_stride + lane − j] ·
/// keys(j, s.key), for lanes that hold consecutive queries. The keys are whole wide strips.
template <class Real>
struct LaggedProduct {
  const SupportEntry* support;
  Index entries;
  const Real* queries;
  const Real* weights;
  Index weight_stride;
  const Real* keys;
  Index coordinates;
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
  bool unmasked;  // no score is −∞: then the maxima may be rounded, and no weight need be 0
};

/// Rows of contiguous elements, of the type that the kernel's slot stands for.
struct StoredRows {
  const void* data;
  Index stride;
  Index count;
  Index width;
};

/// Rows that the caller reads next, fetched while a kernel computes and never dereferenced. Three
/// places advance together: a core's own prefetcher needs several streams to fill its bandwidth.
struct Prefetch {
  static constexpr Index streams = 3;
  static constexpr Index line = 64;

  std::uintptr_t row = 0;  // its address; 0 fetches nothing
  Index stride = 0;        // in bytes, as are the next three
  Index row_bytes = 0;
  Index apart = 0;
  Index byte = 0;
  Index elements_per_step = 0;
  Index owed = 0;

  /// Keeps pace with a kernel that has read this many elements.
  [[gnu::always_inline]] void follow(Index elements) {
    if (row == 0) return;
    for (owed += elements; owed > 0; owed -= elements_per_step) {
#pragma GCC unroll 3
      for (Index stream = 0; stream < streams; ++stream) {
        const std::uintptr_t address = row + to_size(byte) + to_size(stream * apart);
        __builtin_prefetch(reinterpret_cast<const void*>(address), 0,
                           2);  // NOLINT(*-no-int-to-ptr)
      }
      if ((byte += line) < row_bytes) continue;
      row += to_size(stride);
      byte = 0;
    }
  }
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
  void (*dots)(const Real* a, Index a_stride, const StoredRows& rows, Real* out,
               const Prefetch& next);
  /// out[r][c] = rescale[r] · out[r][c] + Σ_j weights[j · quad + r] · rows[j][c], with the rows of
  /// `out` adjacent. The width is a multiple of `lanes`.
  void (*weighted_rows)(const Real* weights, const StoredRows& rows, const Real* rescale, Real* out,
                        const Prefetch& next);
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

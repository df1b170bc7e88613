// The contracts of the SIMD kernels. Everything around them is portable code.
//
// A vector is `Kernels::lanes` adjacent numbers, and a panel is `Kernels::panel` of them: the width
// of a register tile. No pointer needs more than its element's alignment. Strides count elements.
#pragma once

#include <array>
#include <cstdint>

#include "fastrope/detail/config.hpp"
#include "fastrope/detail/simd/expansion_kernels.hpp"
#include "fastrope/detail/simd/instruction_set.hpp"
#include "fastrope/detail/simd/prefetch.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// No instruction set has a wider panel.
inline constexpr Index widest_panel = 64;
/// The rows that the kernels which read a cache in place work on at once.
inline constexpr Index quad = 4;
/// The most keys that attention takes in one step.
inline constexpr Index keys_per_block = 256;
/// Scores are a row for each query with an entry for each key of a block. The padding keeps the
/// rows of a register tile in different sets of the cache.
inline constexpr Index score_stride = keys_per_block + 16;
/// The softmax multiplies every weight by this, so that even its smallest weights times small
/// values stay clear of subnormal numbers, which stall a processor.
template <class Real>
inline constexpr Real weight_gain = sizeof(Real) == 4 ? Real{0x1p40F} : Real{1};
/// `lift` multiplies by 2 to this power.
template <class Real>
inline constexpr int lift_exponent = sizeof(Real) == 4 ? 80 : 600;

/// How rows are shared out between register tiles: strips of six, then at most two of four. As the
/// layout of a matrix, each strip is stored column after column, so that a tile reads it in order.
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

/// Rows of contiguous elements, a fixed distance apart.
struct StoredRows {
  const void* data;
  Index stride;
  Index count;
  Index width;
  Index first_in_block = 0;  // in q8_0: where column 0 is within the block at `data`
};

/// The same, to be changed in place.
template <class Real>
struct WorkingRows {
  Real* data;
  Index stride;
  Index count;
  Index width;
};

/// c[r] = Σ_k a(r, first + k) · b[k] for 0 ≤ k < depth, where b[k] and c[r] are panels and the
/// panels b[k] are adjacent. With several `panels`, each takes the next `depth` panels of b and
/// the next panel of each row of c. The depth is at least 1.
template <class Real>
struct PanelProduct {
  const Real* a = nullptr;
  Strips strips;
  Index columns = 0;  // of a
  Index first = 0;
  Index depth = 0;
  const Real* b = nullptr;
  Index panels = 1;
  Real* c = nullptr;
  Index c_stride = 0;
  bool accumulate = false;  // adds to c
  Prefetch* ahead = nullptr;
};

/// An entry of the support: its query coordinate and its key coordinate.
struct SupportEntry {
  Index query;
  Index key;
};

/// scores[j] = Σ_s query[s.query] · weights[s · weight_stride + j] · key_j[s.key], for one query
/// and whole panels of keys, laid out as the b of a PanelProduct of depth `coordinates`.
template <class Real>
struct LaggedProduct {
  const SupportEntry* support = nullptr;
  Index entries = 0;
  const Real* query = nullptr;
  const Real* weights = nullptr;
  Index weight_stride = 0;
  const Real* keys = nullptr;
  Index coordinates = 0;
  Index panels = 0;
  Real* scores = nullptr;
};

/// out[r][j] = Σ_c a[r][c] · rows[j][first + c] for c < width, r < a_rows and j < count.
/// `first` and the width are multiples of the lanes. `out` has room for four more columns.
template <class Real>
struct Dots {
  const Real* a = nullptr;
  Index a_rows = quad;  // at most that, and `a` and `out` have room for a whole quad
  Index a_stride = 0;
  const void* const* rows = nullptr;
  Index count = 0;
  Index first = 0;
  Index width = 0;
  Real* out = nullptr;
  Index out_stride = 0;
  bool accumulate = false;  // adds to out
  Prefetch* ahead = nullptr;
};

/// Terms that lie in runs with gaps between them. By default a block's keys are one run.
struct TermRuns {
  Index first = keys_per_block;  // the terms in the first run
  Index each = keys_per_block;   // and in every other
  Index gap = 0;
};

/// Bounds on some rows, up to the rounding of a sum of squares. NaN if an entry is.
template <class Real>
struct Magnitudes {
  Real squared_norm = 0;
  Real squared_entry = 0;
};

/// 0, 1, 2, …: picks that take every key.
inline constexpr auto every_key = [] {
  std::array<std::int32_t, keys_per_block> keys{};
  for (std::size_t j = 0; j < keys.size(); ++j) keys[j] = static_cast<std::int32_t>(j);
  return keys;
}();

/// sums[r] += Σ_j weights[r][j] · value_j, over the keys j = picks[0], …, picks[count − 1] of a
/// block. The rows of the weights are score_stride apart, and the width is a multiple of the lanes.
template <class Real>
struct WeightedValues {
  const Real* weights = nullptr;
  Index rows = 0;                       // there is room for whole wide strips of them
  const std::int32_t* picks = nullptr;  // null is first, …, first + count − 1
  Index first = 0;                      // 0 if there are picks
  Index count = 0;
  /// Panel p of value j is at (p · keys_per_block + j) · panel.
  const Real* packed = nullptr;
  Index width = 0;
  Real* sums = nullptr;
  Index sums_stride = 0;
  Prefetch* ahead = nullptr;  // required
};

/// The same for j < count, with values that are read where they are stored.
template <class Real>
struct StoredValues {
  const Real* weights = nullptr;        // a vector more than `count` may be read from each row
  Index rows = 0;                       // at most a quad, and there is room for a whole one
  const void* const* values = nullptr;  // the address of each
  Index count = 0;
  Index width = 0;
  Real* sums = nullptr;
  Index sums_stride = 0;
  Real largest = 0;           // of the magnitudes that were read before
  Prefetch* ahead = nullptr;  // required
};

inline constexpr Index softmax_vectors = 4;

/// One step of the online softmax, in base 2. Each score becomes weight_gain · 2^(score − the
/// row's reference), or exactly 0 if that power is under 2⁻¹⁰⁰ (2⁻⁹⁰⁰ in double). A reference moves
/// up to the row's largest score when that passes it by more than 8, and the row of `sums` is then
/// rescaled to match. The weights are added to the first vector of that row.
template <class Real>
struct SoftmaxStep {
  Real* scores = nullptr;
  Index rows = 0;
  Index width = 0;  // a multiple of softmax_vectors vectors
  Real* references = nullptr;
  Real* sums = nullptr;
  Index sums_stride = 0;  // a multiple of the lanes
};

/// A matrix product whose operands are read where they are, for heads too short to repay packing:
/// c[r] = factors[r · factor_stride] · Σ_k a[r · a_stride + k · a_step] · b[k], for r < rows and
/// k < depth. Each b[k] and c[r] is a row of `width` numbers, a multiple of the lanes.
template <class Real>
struct StridedProduct {
  const Real* a = nullptr;
  Index a_stride = 0;
  Index a_step = 1;
  Index rows = 0;
  Index depth = 0;
  const Real* b = nullptr;
  Index b_stride = 0;
  Index width = 0;
  Real* c = nullptr;
  Index c_stride = 0;
  const Real* factors = nullptr;  // required
  Index factor_stride = 0;
  bool accumulate = false;  // adds to c
};

/// The scores of a short head have a row for each key and a lane for each query. The logit in base
/// 2 is score · factor + term. If the rows are narrow, a vector holds several of them.
template <class Real>
struct ScoreColumns {
  Real* scores = nullptr;  // has room for softmax_vectors more rows, or vectors if those are wider
  Index keys = 0;
  Index width = 0;  // of a row, which is also its stride: 1, a quad, or a multiple of the lanes
  Real factor = 1;
  const Real* terms = nullptr;  // laid out as the scores are, in whole vectors; null is zeros
};

/// Chooses the keys of a block that a tile of rows keeps. Dropping key j costs row r
/// weights[r][j] · reaches[j]. Rows are laid out as the sums of a SoftmaxStep, and have two more
/// vectors at `account`: the lanes of the first add up to what the row has spent, and those of the
/// second to its credit. Its budget is allowance · its sum of weights + credit − spent. No row is
/// charged more than that.
template <class Real>
struct KeyChoice {
  const Real* weights = nullptr;
  Index rows = 0;   // at most a wide strip
  Index first = 0;  // of the keys; a multiple of the lanes, as is their end
  Index end = 0;
  const Real* reaches = nullptr;
  Real* sums = nullptr;
  Index sums_stride = 0;
  Index account = 0;
  Real allowance = 0;
  Real keys_left = 1;  // this block's included
  /// A key is dropped if its costs, each over the row's threshold, add up to at most 1. A threshold
  /// is the row's boost times its budget over keys_left. The boosts are a vector or a wide strip
  /// long, whichever is more, and move so that a row spends about `aim` of its budget on a block.
  Real* boosts = nullptr;
  Real aim = 0;
  std::int32_t* picks = nullptr;  // has room for a vector more than the keys
};

/// x → x ∘ cos + partner(x) ∘ sin on the first `rows.width` coordinates of each row, twice over.
/// Row j takes the cosines at turns[2j] and then those at turns[2j + 1]; signed sines follow them.
template <class Real>
struct Rotation {
  WorkingRows<Real> rows{};
  bool interleaved = false;
  const Real* const* turns = nullptr;
};

/// The kernels for one element type of the caller's.
template <class Real>
struct StorageKernels {
  /// out[j][c] = rows[j][c]. A boolean becomes what it adds to a logit: 0 if true, else −∞.
  void (*convert)(const StoredRows& rows, Real* out, Index out_stride) = nullptr;
  /// The reverse, rounding to nearest. Only from float to the 16-bit types.
  void (*narrow)(const StoredRows& rows, void* out, Index out_stride) = nullptr;
  /// Also measures the rows. Null if the type is not read in place at this precision, as is the
  /// next.
  Magnitudes<Real> (*dots)(const Dots<Real>& dots) = nullptr;
  /// Returns the largest magnitude of all that have been read. A NaN among them shows in the sums.
  Real (*weigh_in_place)(const StoredValues<Real>& product) = nullptr;
};

template <class Real>
struct SpectrumKernels;
template <class Real>
struct GradientKernels;

/// The kernels come in parts, so that a program compiles only those that it can reach. In a table
/// that was made without a part, that part's kernels are null.
namespace kernel_part {
inline constexpr unsigned rows = 1U << 0;           // converting, rotating and measuring rows
inline constexpr unsigned exact = 1U << 1;          // the two products and the softmax
inline constexpr unsigned dropping = 1U << 2;       // choose_keys
inline constexpr unsigned polynomial = 1U << 3;     // `features` and `tokens`
inline constexpr unsigned spectrum = 1U << 4;       // Fourier transforms
inline constexpr unsigned gradients = 1U << 5;      // the backward pass of the other parts
inline constexpr unsigned narrow_caches = 1U << 6;  // reading half, bfloat16 and q8_0 in place
}  // namespace kernel_part

template <class Real>
struct Kernels {
  Index lanes = 0;
  Index panel = 0;

  void (*panel_product)(const PanelProduct<Real>& product) = nullptr;
  void (*lagged_product)(const LaggedProduct<Real>& product) = nullptr;
  void (*weigh_packed)(const WeightedValues<Real>& product) = nullptr;
  FeatureKernels<Real> features;
  TokenKernels tokens;

  /// x → cap · tanh(x / cap), on whole vectors.
  void (*soft_cap)(Real* scores, Index count, Real cap) = nullptr;
  /// scores[j] += (terms[j] − offset) · log₂e, with j skipping the gaps in the terms.
  void (*add_terms)(Real* scores, const Real* terms, Index count, Real offset,
                    const TermRuns& runs) = nullptr;
  /// Raises each of `maxima` to its term, on whole vectors, and returns the largest term, or NaN if
  /// one is NaN or +∞. In double only.
  Real (*raise_maxima)(const Real* terms, Index count, Real* maxima) = nullptr;
  void (*softmax_step)(const SoftmaxStep<Real>& step) = nullptr;
  /// Only in float, as are the next three.
  void (*strided_product)(const StridedProduct<Real>& product) = nullptr;
  /// The same for one row that is not accumulated. Returns the largest magnitude in b, or NaN.
  Real (*row_product)(const StridedProduct<Real>& product) = nullptr;
  /// Writes the products of keys with one query, or with up to a quad of them, as ScoreColumns that
  /// are narrower than a vector. It reads the rows in whole vectors, and returns as longest_row
  /// does for the keys.
  Real (*narrow_scores)(const StoredRows& queries, const StoredRows& keys, Real* scores) = nullptr;
  /// Turns scores into weights as softmax_step does, with each column's largest logit as its
  /// reference. Writes the references and the sums of the weights.
  void (*softmax_columns)(const ScoreColumns<Real>& columns, Real* references,
                          Real* sums) = nullptr;
  /// Returns how many keys it picked, or −1 if it found no choice that every row can afford.
  Index (*choose_keys)(const KeyChoice<Real>& choice) = nullptr;
  /// totals[r] = the sum of the first vector of row r.
  void (*add_lanes)(const StoredRows& rows, Real* totals) = nullptr;

  void (*rotate)(const Rotation<Real>& rotation) = nullptr;
  /// out[c][r] = in[r][c].
  void (*transpose)(const StoredRows& in, Real* out, Index out_stride) = nullptr;
  /// Multiplies row r by factors[r · factor_stride]. The width is a multiple of the lanes, as in
  /// the next two.
  void (*scale)(const WorkingRows<Real>& rows, const Real* factors, Index factor_stride) = nullptr;
  /// Takes one row off every row.
  void (*subtract)(const WorkingRows<Real>& rows, const Real* row) = nullptr;
  /// Multiplies by 2^lift_exponent, exactly and without arithmetic on subnormal numbers.
  void (*lift)(const WorkingRows<Real>& rows) = nullptr;
  /// The largest magnitude, or NaN. Raises each[j] to that of row j, unless `each` is null.
  Real (*largest_entry)(const StoredRows& rows, Real* each) = nullptr;
  /// The largest sum of squares along a row, or NaN.
  Real (*longest_row)(const StoredRows& rows) = nullptr;
  /// The same down a column of adjacent panels.
  Real (*longest_column)(const Real* panels, Index depth) = nullptr;
  /// totals = kept · totals + added · values.
  void (*blend)(double* totals, double kept, const Real* values, double added,
                Index count) = nullptr;

  /// Indexed by ScalarType.
  std::array<StorageKernels<Real>, 6> storage{};

  const SpectrumKernels<Real>* spectrum = nullptr;
  const GradientKernels<Real>* gradients = nullptr;
};

/// The tables that a program has compiled. Each function returns null for a set that it lacks.
struct KernelTables {
  const Kernels<float>* (*in_float)(InstructionSet set) = nullptr;
  const Kernels<double>* (*in_double)(InstructionSet set) = nullptr;
};

}  // namespace fastrope::FASTROPE_DETAIL

// The contracts of the kernels behind the polynomial methods.
//
// Every kernel here has one token in each SIMD lane. So a row holds one quantity, such as a
// coordinate, for many tokens, and ∘ multiplies two rows entry by entry. A feature of a token is
// one monomial of its coordinates. The columns of a key are its value followed by a 1, times its
// weight. The sums are the matrix of each feature times each column, summed over some keys. They
// are stored as submatrices of a few columns each, so that the width of one fits a register tile.
#pragma once

#include <array>
#include <cstdint>

#include "fastrope/detail/config.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The kernels that work in double take a multiple of this many tokens, on every instruction set.
inline constexpr Index token_step = 8;
/// At most this many keys have their features summed in registers, before the result goes to
/// memory.
inline constexpr Index keys_per_sum = 256;
/// At most this many features have their products with the sums added up in registers.
inline constexpr Index features_per_product = 128;
/// The number of features in a register tile always divides this.
inline constexpr Index feature_step = 6;
/// No submatrix of the sums has more columns than this.
inline constexpr Index widest_submatrix = 9;
/// The rows of a table of keys start this many entries apart. The extra cache line keeps them in
/// different sets of the cache.
template <class Real>
inline constexpr Index key_stride = keys_per_sum + 64 / Index{sizeof(Real)};
/// A group has this many queries, which fill three of the widest vectors. The rows of a table of
/// queries have this length, and follow one another without a gap.
template <class Real>
inline constexpr Index query_group = 192 / Index{sizeof(Real)};

/// Names a monomial as the product of two earlier ones, each of about half its degree.
struct Halves {
  std::int32_t left;
  std::int32_t right;
};

/// Describes `count` features of some tokens without storing them. Feature f is the product of two
/// rows of a table: table[halves[f].left] ∘ table[halves[f].right].
template <class Real>
struct Features {
  const Real* table = nullptr;
  const Halves* halves = nullptr;
  Index count = 0;
};

/// Adds some keys to one submatrix of the sums, whose width is fixed by the kernel:
///
///     sums[f · width + c] += Σ_j (feature f of key j) · columns[c][j]
///
/// The rows of the table and of `columns` are key_stride apart. The number of features must be a
/// multiple of feature_step, and `keys` a positive multiple of the lanes. The kernel may add 0 to
/// the entries after the last sum, so there must be room for a vector there.
template <class Real>
struct KeyProduct {
  Features<Real> features;
  const Real* columns = nullptr;
  Index keys = 0;
  Real* sums = nullptr;
};

/// Multiplies the features of a group of queries by one submatrix of the sums, whose width is fixed
/// by the kernel. There must be at least one feature. For each column c, it computes
///
///     t = Σ_f (feature f) · sums[f · width + c],   totals[c] += p ∘ t,   excess[c] += u ∘ t.
///
/// Here t, p, u, totals[c] and excess[c] are rows, with an entry for each query. If `u` is null,
/// `excess` is left alone.
template <class Real>
struct QueryProduct {
  Features<Real> features;
  const Real* sums = nullptr;
  const Real* p = nullptr;
  const Real* u = nullptr;
  Real* totals = nullptr;
  Real* excess = nullptr;
};

/// The number of keys in an EdgeWeights must be a multiple of this.
inline constexpr Index edge_step = 4;

/// Computes the exact weights of `count` keys for a group of queries. Row j of `weights` becomes
///
///     weight_gain · 2^(gains ∘ Σ_c queries[c] · keys[c][j]),
///
/// where c runs over the coordinates. `rows` holds the number of each query. A query gets 0 for key
/// j unless its number lies from first_rows[j] to last_rows[j]. The rows of `keys` are key_stride
/// apart. Every exponent must lie within ±48.
template <class Real>
struct EdgeWeights {
  const Real* queries = nullptr;
  const Real* gains = nullptr;
  const Real* rows = nullptr;
  Index coordinates = 0;
  const Real* keys = nullptr;
  const Real* first_rows = nullptr;
  const Real* last_rows = nullptr;
  Index count = 0;
  Real* weights = nullptr;
};

/// The two products for the submatrices of one width.
template <class Real>
struct SubmatrixKernels {
  void (*sum_keys)(const KeyProduct<Real>& product) = nullptr;
  void (*apply_queries)(const QueryProduct<Real>& product) = nullptr;
};

/// Sets out[j] = (in[j] − centre) · gain · factors[j] for each token j. Where the factor is 0 the
/// result is 0, even if the input is not finite.
struct TokenScaling {
  const double* in = nullptr;
  double centre = 0;
  double gain = 1;
  const double* factors = nullptr;
  Index tokens = 0;
};

template <class Real>
struct FeatureKernels {
  /// Entry w serves submatrices of w columns. Its kernels are null if this instruction set has no
  /// register tile of that width. The same widths exist for float and for double.
  std::array<SubmatrixKernels<Real>, widest_submatrix + 1> by_width{};
  /// Writes each feature to a row of `out`. It goes in order, so `out` may be the later rows of the
  /// table that it reads. The rows are `stride` apart and `tokens` long, which must be a multiple
  /// of the lanes.
  void (*multiply_halves)(const Features<Real>& features, Real* out, Index tokens,
                          Index stride) = nullptr;
  void (*weigh_edge)(const EdgeWeights<Real>& edge) = nullptr;
  void (*scale_tokens)(const TokenScaling& scaling, Real* out) = nullptr;
  /// Adds weights ∘ sums to the totals. `count` must be a multiple of token_step.
  void (*add_weighted)(double* totals, const double* weights, const Real* sums,
                       Index count) = nullptr;
};

/// Replaces each coordinate x of each token by y = (x − centre) · gain, and measures the tokens.
/// There are `count` coordinates, each with a row in `rows` and constants in `coordinates`.
struct TokenCentring {
  struct Coordinate {
    double centre;
    double gain;
    double origin;
    double slope;
    double reach;
  };

  const Coordinate* coordinates = nullptr;
  Index count = 0;
  double* rows = nullptr;
  Index stride = 0;
  Index tokens = 0;
  bool uses_reaches = false;
  double term_gain = 1;
  double term_shift = 0;
  /// Receives a bound on ‖y‖. With uses_reaches, it is one on Σ reach · |y| if that is less.
  double* norms = nullptr;
  /// Receives a bound on ‖x‖.
  double* raw_norms = nullptr;
  /// Receives term_gain · Σ slope · (x − origin) + term_shift.
  double* terms = nullptr;
};

/// Updates the least entry, the greatest entry and the sum of each column of a matrix. For each c <
/// width and j < count, rows[j · width + c] is taken into low[c], high[c] and sum[c].
struct RangeTally {
  const double* rows = nullptr;
  Index count = 0;
  Index width = 0;  // This must be a multiple of token_step.
  double* low = nullptr;
  double* high = nullptr;
  double* sum = nullptr;
};

/// Turns the sums of one column of V into outputs, for many queries, and bounds their errors. A
/// query's mean, measured from the centre of the column, is sums · unit · kept + exact · added.
struct ColumnDivision {
  /// These four describe the column, as in ValueColumn.
  double centre = 0;
  double unit = 1;
  double low = 0;
  double high = 0;

  /// Each array below has this many entries, one for each query.
  Index rows = 0;
  /// Each sum is replaced by share · (centre + the mean), with the mean clamped to [low, high]. A
  /// share of 0 always gives 0.
  double* sums = nullptr;
  /// This is what the exactly computed keys contribute. Null stands for zeros.
  const double* exact = nullptr;
  const double* kept = nullptr;
  const double* added = nullptr;
  const double* share = nullptr;
  /// These three are the members of each query's RowBound.
  const double* excess = nullptr;
  const double* rounding = nullptr;
  const double* shift = nullptr;
  /// Unless it is null, this holds Σ u · value in the column's unit, which tightens the bound.
  /// Multiplying it by `excess_gains` puts it on the scale of `excess`.
  const double* excess_sums = nullptr;
  const double* excess_gains = nullptr;
  /// Each bound is raised to that of this column's output. A NaN stays a NaN.
  double* bounds = nullptr;
};

/// The kernels that run once for each token. They all work in double.
struct TokenKernels {
  void (*centre)(const TokenCentring& centring) = nullptr;
  /// Returns the sum of the weights, and then multiplies each by its factor.
  double (*sum_and_scale)(double* weights, const double* factors, Index tokens) = nullptr;
  void (*tally)(const RangeTally& tally) = nullptr;
  void (*divide)(const ColumnDivision& division) = nullptr;
};

}  // namespace fastrope::FASTROPE_DETAIL

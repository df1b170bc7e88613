// The contracts of the kernels behind the polynomial methods. All have a token in each lane, so a
// row holds one coordinate, feature or column of many tokens.
#pragma once

#include <array>
#include <cstdint>

#include "fastrope/detail/config.hpp"

namespace fastrope::detail {

/// Rows of doubles are worked on in multiples of this many tokens, on every instruction set.
inline constexpr Index token_step = 8;
/// The most keys whose features are summed in registers.
inline constexpr Index keys_per_sum = 256;
/// The most features whose products with the sums are added up in registers.
inline constexpr Index features_per_product = 128;
/// A register tile takes a number of features that divides this.
inline constexpr Index feature_step = 6;
/// The most columns in a register tile.
inline constexpr Index widest_strip = 9;
/// Between the rows of a table of keys. The extra cache line keeps them in different cache sets.
template <class Real>
inline constexpr Index key_stride = keys_per_sum + 64 / Index{sizeof(Real)};
/// The length of the rows of a table of queries, which are adjacent: three of the widest vectors.
template <class Real>
inline constexpr Index query_group = 192 / Index{sizeof(Real)};

/// A monomial as the product of two earlier ones of about half its degree.
struct Halves {
  std::int32_t left;
  std::int32_t right;
};

/// Features of some tokens: feature f is table[halves[f].left] ∘ table[halves[f].right].
template <class Real>
struct Features {
  const Real* table = nullptr;
  const Halves* halves = nullptr;
  Index count = 0;
};

/// sums[f · width + c] += Σ_j feature f of key j · columns[c][j], for the width of a strip. Rows
/// are key_stride apart. The features are a multiple of feature_step, and the keys of the lanes.
/// It adds 0 to less than a vector past the last sum.
template <class Real>
struct KeyProduct {
  Features<Real> features;
  const Real* columns = nullptr;
  Index keys = 0;
  Real* sums = nullptr;
};

/// With t[c] = Σ_f feature f · sums[f · width + c] for a group of queries and the width of a strip:
/// totals[c] += p ∘ t[c], and excess[c] += u ∘ t[c] unless `u` is null. Each of these is a row.
template <class Real>
struct QueryProduct {
  Features<Real> features;
  const Real* sums = nullptr;
  const Real* p = nullptr;
  const Real* u = nullptr;
  Real* totals = nullptr;
  Real* excess = nullptr;
};

/// The keys of an EdgeWeights are a multiple of this.
inline constexpr Index edge_step = 4;

/// For each key j, a row of weight_gain · 2^(gains ∘ Σ_c queries[c] · keys[c][j]) for a group of
/// queries, with 0 where the query's row is not from first_rows[j] to last_rows[j]. The rows of the
/// keys are key_stride apart, and no exponent is beyond ±48.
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

/// The two products for strips of one width.
template <class Real>
struct StripKernels {
  void (*sum_keys)(const KeyProduct<Real>& product) = nullptr;
  void (*apply_queries)(const QueryProduct<Real>& product) = nullptr;
};

/// out[j] = (in[j] − centre) · gain · factors[j], or 0 where the factor is 0.
struct TokenScaling {
  const double* in = nullptr;
  double centre = 0;
  double gain = 1;
  const double* factors = nullptr;
  Index tokens = 0;
};

template <class Real>
struct FeatureKernels {
  /// By width. Null for a width that this instruction set has no tile for, whatever Real is.
  std::array<StripKernels<Real>, widest_strip + 1> strips{};
  /// Writes the features as rows, in order, so `out` may extend their table. Rows are `tokens`
  /// long, a multiple of the lanes.
  void (*multiply_halves)(const Features<Real>& features, Real* out, Index tokens,
                          Index stride) = nullptr;
  void (*weigh_edge)(const EdgeWeights<Real>& edge) = nullptr;
  void (*scale_tokens)(const TokenScaling& scaling, Real* out) = nullptr;
  /// totals += weights ∘ sums, for a multiple of token_step.
  void (*add_weighted)(double* totals, const double* weights, const Real* sums,
                       Index count) = nullptr;
};

/// Replaces each coordinate x by y = (x − centre) · gain, and measures each token.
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
  double* norms = nullptr;      // bound ‖y‖, or Σ reach · |y| if that is in use and less
  double* raw_norms = nullptr;  // bound ‖x‖
  double* terms = nullptr;      // term_gain · Σ slope · (x − origin) + term_shift
};

/// For each c below the width, takes rows[j · width + c] of all j into low[c], high[c] and sum[c].
struct RangeTally {
  const double* rows = nullptr;
  Index count = 0;
  Index width = 0;  // a multiple of token_step
  double* low = nullptr;
  double* high = nullptr;
  double* sum = nullptr;
};

/// Turns one column of sums into outputs, and raises each row's bound to that of its entry.
struct ColumnDivision {
  /// Of the column, as in ValueColumn.
  double centre = 0;
  double unit = 1;
  double low = 0;
  double high = 0;

  /// The rest have an entry for each row. Its mean is sums · unit · kept + exact · added.
  Index rows = 0;
  double* sums = nullptr;  // becomes share · (centre + the mean, clamped), or 0 for a share of 0
  const double* exact = nullptr;  // null is zeros
  const double* kept = nullptr;
  const double* added = nullptr;
  const double* share = nullptr;
  const double* excess = nullptr;  // these three as in RowBound
  const double* rounding = nullptr;
  const double* shift = nullptr;
  /// Null, or Σ u · value in the column's unit; times `excess_gains` it is on the scale of
  /// `excess`.
  const double* excess_sums = nullptr;
  const double* excess_gains = nullptr;
  double* bounds = nullptr;  // NaN stays
};

/// These work in double.
struct TokenKernels {
  void (*centre)(const TokenCentring& centring) = nullptr;
  /// Returns the sum of the weights, and then multiplies each by its factor.
  double (*sum_and_scale)(double* weights, const double* factors, Index tokens) = nullptr;
  void (*tally)(const RangeTally& tally) = nullptr;
  void (*divide)(const ColumnDivision& division) = nullptr;
};

}  // namespace fastrope::detail

// The first pass of low_rank: any number of keys reduced to one matrix, Σ_j φ(κ_j) w_j [v_j, 1]ᵀ.
//
// Cost model: for each feature and vector of keys, one operation for each column and one for each
// strip; and about three for each sum, whenever its lanes are added up.
#pragma once

#include <algorithm>

#include "fastrope/methods/low_rank/feature_map.hpp"
#include "fastrope/methods/polynomial/expansion_plan.hpp"

namespace fastrope::detail {

/// Tokens that are read at a time: whole groups of queries, and at most keys_per_sum.
inline constexpr Index tokens_per_piece = 5 * query_group<float>;
/// The most pieces whose sums are added in working precision before they move to double.
inline constexpr Index pieces_per_part = 16;

/// One worker's state.
template <class Real>
class KeySummer {
 public:
  /// Writes the plain sums of at most pieces_per_part pieces of keys, in the layout of `map`.
  [[gnu::noinline]] void sum(const ExpansionJob& job, const FeatureMap& map, Span keys,
                             Real* sums) {
    const Kernels<Real>& kernels = job.context.kernels<Real>();
    Real* const table = table_.resize(map.table_rows() * stride);
    Real* const columns = columns_.resize(map.columns * stride);
    std::fill_n(sums, map.size(), Real{0});
    double moments[limits::degree + 1] = {};
    const Index step = keys.size() % keys_per_sum == 0 ? keys_per_sum : tokens_per_piece;
    for (Index piece = 0; piece < ceil_div(keys.size(), step); ++piece) {
      const Span span = keys.piece(piece, step);
      const Index padded = round_up(span.size(), kernels.lanes);
      reader_.read(job, span, table + stride, columns, stride, moments);
      pad(table + stride, job.head.d(), {span.size(), padded});
      pad(columns, map.columns, {span.size(), padded});
      add_products(kernels, map, table, columns, padded, sums);
    }
    for (int k = 0; k <= map.monomials.degree(); ++k)
      sums[map.moments_at() + k] = static_cast<Real>(moments[k]);
  }

  /// Adds Σ_j φ(token j) · columns[c][j] to plain sums. Rows 1 … d of the table are the tokens'
  /// coordinates. All rows are key_stride apart, and the tokens are a multiple of the lanes.
  static void add_products(const Kernels<Real>& kernels, const FeatureMap& map, Real* table,
                           const Real* columns, Index tokens, Real* sums) {
    map.complete_table(kernels, table, map.monomials.degree(), tokens, stride);
    for (const FeatureMap::Strip& strip : map) {
      KeyProduct<Real> product;
      product.features = map.features(table, strip.monomials.begin, strip.padded_monomials());
      product.columns = columns + strip.columns.begin * stride;
      product.keys = tokens;
      product.sums = sums + strip.offset;
      kernels.features.strips[to_size(strip.columns.size())].sum_keys(product);
    }
  }

 private:
  static constexpr Index stride = key_stride<Real>;

  static void pad(Real* rows, Index count, Span tokens) {
    for (Index row = 0; row < count && tokens.size() > 0; ++row)
      std::fill_n(rows + row * stride + tokens.begin, tokens.size(), Real{0});
  }

  KeyColumns reader_;
  Buffer<Real> table_;
  Buffer<Real> columns_;
};

}  // namespace fastrope::detail

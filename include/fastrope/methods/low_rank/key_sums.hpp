// The first pass of low_rank, which reduces any number of keys to the matrix of their sums.
//
// For each feature and vector of keys, it costs one operation for each column and one for each
// submatrix. Adding up the lanes of a sum costs about three more, once for each block of keys.
#pragma once

#include <algorithm>

#include "fastrope/methods/low_rank/feature_map.hpp"
#include "fastrope/methods/polynomial/expansion_plan.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The usual length of a block, which is the tokens that are read together. It is the most whole
/// groups of queries that fit in keys_per_sum, the longest that a block may be.
inline constexpr Index tokens_per_block = 5 * query_group<float>;
/// A chunk is a run of keys whose sums are formed together, in the working precision, before they
/// are added to totals in double. It has at most this many blocks, which limits its rounding.
inline constexpr Index most_blocks_per_chunk = 16;

/// Forms the sums of chunks of keys. Each worker thread has its own.
template <class Real>
class KeySummer {
 public:
  /// Writes the plain sums of one chunk of keys, in the layout of `map`.
  [[gnu::noinline]] void sum(const ExpansionJob& job, const FeatureMap& map, Span keys,
                             Real* sums) {
    const Kernels<Real>& kernels = job.context.kernels<Real>();
    Real* const table = table_.resize(map.table_rows() * stride);
    Real* const columns = columns_.resize(map.columns * stride);
    std::fill_n(sums, map.size(), Real{0});
    double moments[limits::degree + 1] = {};
    const Index length = keys.size() % keys_per_sum == 0 ? keys_per_sum : tokens_per_block;
    for (Index block = 0; block < ceil_div(keys.size(), length); ++block) {
      const Span span = keys.nth(block, length);
      const Index padded = round_up(span.size(), kernels.lanes);
      reader_.read(job, span, table + stride, columns, stride, moments);
      pad(table + stride, job.head.d(), {span.size(), padded});
      pad(columns, map.columns, {span.size(), padded});
      add_products(kernels, map, table, columns, padded, sums);
    }
    for (int k = 0; k <= map.monomials.degree(); ++k)
      sums[map.moments_at() + k] = static_cast<Real>(moments[k]);
  }

  /// Adds Σ_j φ(token j) · columns[c][j] to plain sums. Rows 1 … d of the table must hold the
  /// tokens' coordinates. All rows are key_stride apart, and `tokens` is a multiple of the lanes.
  static void add_products(const Kernels<Real>& kernels, const FeatureMap& map, Real* table,
                           const Real* columns, Index tokens, Real* sums) {
    map.complete_table(kernels, table, map.monomials.degree(), tokens, stride);
    for (const FeatureMap::Submatrix& submatrix : map) {
      KeyProduct<Real> product;
      product.features =
          map.features(table, submatrix.monomials.begin, submatrix.padded_monomials());
      product.columns = columns + submatrix.columns.begin * stride;
      product.keys = tokens;
      product.sums = sums + submatrix.offset;
      kernels.features.by_width[to_size(submatrix.columns.size())].sum_keys(product);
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

}  // namespace fastrope::FASTROPE_DETAIL

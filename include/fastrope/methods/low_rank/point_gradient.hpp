// The gradient of Σ_f φ_f(x) · (sums_f · columns) with respect to a token's coordinates x, which
// are called its point. It runs the recurrence that forms the features backwards, for one group of
// tokens at a time.
//
// For each feature and vector of tokens, it costs one operation for each column, and two
// multiply-adds in memory.
#pragma once

#include <algorithm>

#include "fastrope/methods/low_rank/feature_map.hpp"
#include "fastrope/methods/polynomial/backward.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Returns the longest chain of roundings that the gradient adds to those of feature_rounding(). A
/// row of the table is a half of at most two features for each other row, and a term passes through
/// one row for each halving of its degree.
inline double gradient_roundings(const FeatureMap& map) {
  Index halvings = 1;
  while (Index{1} << halvings < map.monomials.degree()) ++halvings;
  return static_cast<double>(map.columns + 16 + 2 * (map.table_rows() + 2) * halvings);
}

/// Each worker thread has its own. Every array is in rows of query_group entries.
template <class Real>
class PointGradient {
 public:
  static constexpr Index size = query_group<Real>;

  /// Gets ready for tokens that have only the first `columns` of the map's columns.
  void prepare(const FeatureMap& map, Index columns, const Context& context) {
    map_ = &map;
    kernels_ = &context.kernels<Real>();
    gradient_kernels_ = &gradient_kernels<Real>(context);
    table_.zeros(map.table_rows() * size);
    by_row_.resize(map.table_rows() * size);
    columns_.zeros(columns * size);
    submatrices_.resize(map.end() - map.begin());
    submatrix_count_ = 0;
    for (const FeatureMap::Submatrix& submatrix : map) {
      const Index used = submatrix.columns.within({0, columns}).size();
      if (submatrix.monomials.begin > 0 || used == 0) continue;
      submatrices_[submatrix_count_++] = {submatrix.offset, submatrix.columns.size(), used};
      with_every_column_ = submatrix.monomials.end;
    }
  }

  /// Takes `count` tokens. The lanes past them keep the tokens of an earlier call.
  void load(LaneRows<Real> points, LaneRows<Real> columns, Index count) {
    for (Index c = 0; c < map_->monomials.variables(); ++c)
      std::copy_n(points[c], count, table_.data() + (c + 1) * size);
    for (Index c = 0; c * size < columns_.size(); ++c)
      std::copy_n(columns[c], count, columns_.data() + c * size);
    map_->complete_table(*kernels_, table_.data(), map_->monomials.degree(), size, size);
  }

  /// Returns the gradient, with a row for each coordinate. The terms of degree k are multiplied by
  /// factors[k].
  LaneRows<Real> compute(const Real* sums, LaneRows<Real> factors) {
    const Monomials& monomials = map_->monomials;
    FeatureGradient<Real> product;
    product.sums = sums;
    product.submatrices = submatrices_.data();
    product.submatrix_count = submatrix_count_;
    product.columns = columns_.data();
    product.by_row = by_row_.zeros(by_row_.size());
    for (int k = 1; k <= monomials.degree() && monomials.first_of_degree(k) < with_every_column_;
         ++k) {
      product.first = monomials.first_of_degree(k);
      product.features = map_->features(table_.data(), product.first,
                                        monomials.first_of_degree(k + 1) - product.first);
      product.factors = factors[k];
      gradient_kernels_->feature_gradient(product);
    }
    const Index known = monomials.variables() + 1;
    gradient_kernels_->spread_to_halves(
        map_->features(table_.data(), known, map_->table_rows() - known),
        by_row_.data() + known * size, by_row_.data());
    return {by_row_.data() + size, size};
  }

  /// Returns Σ_f φ_f(x) · sums_f[c], with a row for each column c of the map. `ones` must be a row
  /// of ones.
  LaneRows<Real> totals(const Real* sums, const Real* ones) {
    const LaneRows<Real> rows{totals_.zeros(map_->columns * size), size};
    for (const FeatureMap::Submatrix& submatrix : *map_) {
      for (Index at = 0; at < ceil_div(submatrix.monomials.size(), features_per_product); ++at) {
        const Span span = submatrix.monomials.nth(at, features_per_product);
        QueryProduct<Real> product;
        product.features = map_->features(table_.data(), span.begin, span.size());
        product.sums = sums + submatrix.at(span.begin);
        product.p = ones;
        product.totals = rows[submatrix.columns.begin];
        kernels_->features.by_width[to_size(submatrix.columns.size())].apply_queries(product);
      }
    }
    return rows;
  }

  /// Writes Σ φ_f(x) · the last column of sums_f, over the features of degree k.
  void power_sums(const Real* sums, int k, Real* out) const {
    const Span all{map_->monomials.first_of_degree(k), map_->monomials.first_of_degree(k + 1)};
    const FeatureMap::Submatrix* submatrix = map_->end() - 1;
    if (all.begin < submatrix->monomials.begin) --submatrix;
    std::fill_n(out, size, Real{0});
    for (Index at = 0; at < ceil_div(all.size(), features_per_product); ++at) {
      const Span span = all.nth(at, features_per_product);
      gradient_kernels_->weigh_features(map_->features(table_.data(), span.begin, span.size()),
                                        sums + submatrix->at(span.begin + 1) - 1,
                                        submatrix->columns.size(), out);
    }
  }

 private:
  const FeatureMap* map_ = nullptr;
  const Kernels<Real>* kernels_ = nullptr;
  const GradientKernels<Real>* gradient_kernels_ = nullptr;
  Buffer<SumsSubmatrix> submatrices_;
  Index submatrix_count_ = 0;
  Index with_every_column_ = 0;  // The monomials before this one have sums for every column.
  Buffer<Real> table_;
  Buffer<Real> by_row_;  // This is the gradient with respect to each row of the table.
  Buffer<Real> columns_;
  Buffer<Real> totals_;
};

}  // namespace fastrope::FASTROPE_DETAIL

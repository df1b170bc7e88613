// The gradient of Σ_f φ_f(x) · (sums_f · columns) by the point x, for a group of tokens: the
// recurrence that forms the features, run backwards.
//
// Cost model: for each feature and vector of tokens, one operation for each column, and two
// multiply-adds in memory.
#pragma once

#include <algorithm>

#include "fastrope/methods/low_rank/feature_map.hpp"
#include "fastrope/methods/polynomial/backward.hpp"

namespace fastrope::detail {

/// The longest chain of roundings that this adds to those of feature_rounding(). A row of the table
/// is a half of at most two features for each other row, and a term passes one row for each halving
/// of its degree.
inline double gradient_roundings(const FeatureMap& map) {
  Index halvings = 1;
  while (Index{1} << halvings < map.monomials.degree()) ++halvings;
  return static_cast<double>(map.columns + 16 + 2 * (map.table_rows() + 2) * halvings);
}

/// One worker's state. Every array is in rows of query_group entries.
template <class Real>
class PointGradient {
 public:
  static constexpr Index size = query_group<Real>;

  /// The tokens have the first `columns` of the map's.
  void prepare(const FeatureMap& map, Index columns, const Context& context) {
    map_ = &map;
    kernels_ = &context.kernels<Real>();
    gradient_kernels_ = &gradient_kernels<Real>(context);
    table_.zeros(map.table_rows() * size);
    by_row_.resize(map.table_rows() * size);
    columns_.zeros(columns * size);
    strips_.resize(map.end() - map.begin());
    strip_count_ = 0;
    for (const FeatureMap::Strip& strip : map) {
      const Index used = strip.columns.within({0, columns}).size();
      if (strip.monomials.begin > 0 || used == 0) continue;
      strips_[strip_count_++] = {strip.offset, strip.columns.size(), used};
      with_every_column_ = strip.monomials.end;
    }
  }

  /// Takes `count` tokens. The lanes past them keep earlier ones.
  void load(LaneRows<Real> points, LaneRows<Real> columns, Index count) {
    for (Index c = 0; c < map_->monomials.variables(); ++c)
      std::copy_n(points[c], count, table_.data() + (c + 1) * size);
    for (Index c = 0; c * size < columns_.size(); ++c)
      std::copy_n(columns[c], count, columns_.data() + c * size);
    map_->complete_table(*kernels_, table_.data(), map_->monomials.degree(), size, size);
  }

  /// Returns a row for each coordinate. The terms of degree k are multiplied by factors[k].
  LaneRows<Real> compute(const Real* sums, LaneRows<Real> factors) {
    const Monomials& monomials = map_->monomials;
    FeatureGradient<Real> step;
    step.sums = sums;
    step.strips = strips_.data();
    step.strip_count = strip_count_;
    step.columns = columns_.data();
    step.by_row = by_row_.zeros(by_row_.size());
    for (int k = 1; k <= monomials.degree() && monomials.first_of_degree(k) < with_every_column_;
         ++k) {
      step.first = monomials.first_of_degree(k);
      step.features =
          map_->features(table_.data(), step.first, monomials.first_of_degree(k + 1) - step.first);
      step.factors = factors[k];
      gradient_kernels_->feature_gradient(step);
    }
    const Index known = monomials.variables() + 1;
    gradient_kernels_->spread_to_halves(
        map_->features(table_.data(), known, map_->table_rows() - known),
        by_row_.data() + known * size, by_row_.data());
    return {by_row_.data() + size, size};
  }

  /// Returns a row for each column c of the map: Σ_f φ_f(x) · sums_f[c]. `ones` is a row of them.
  LaneRows<Real> totals(const Real* sums, const Real* ones) {
    const LaneRows<Real> rows{totals_.zeros(map_->columns * size), size};
    for (const FeatureMap::Strip& strip : *map_) {
      for (Index piece = 0; piece < ceil_div(strip.monomials.size(), features_per_product);
           ++piece) {
        const Span span = strip.monomials.piece(piece, features_per_product);
        QueryProduct<Real> product;
        product.features = map_->features(table_.data(), span.begin, span.size());
        product.sums = sums + strip.at(span.begin);
        product.p = ones;
        product.totals = rows[strip.columns.begin];
        kernels_->features.strips[to_size(strip.columns.size())].apply_queries(product);
      }
    }
    return rows;
  }

  /// Writes Σ φ_f(x) · the last column of sums_f, over the features of degree k.
  void power_sums(const Real* sums, int k, Real* out) const {
    const Span all{map_->monomials.first_of_degree(k), map_->monomials.first_of_degree(k + 1)};
    const FeatureMap::Strip* strip = map_->end() - 1;
    if (all.begin < strip->monomials.begin) --strip;
    std::fill_n(out, size, Real{0});
    for (Index piece = 0; piece < ceil_div(all.size(), features_per_product); ++piece) {
      const Span span = all.piece(piece, features_per_product);
      gradient_kernels_->weigh_features(map_->features(table_.data(), span.begin, span.size()),
                                        sums + strip->at(span.begin + 1) - 1, strip->columns.size(),
                                        out);
    }
  }

 private:
  const FeatureMap* map_ = nullptr;
  const Kernels<Real>* kernels_ = nullptr;
  const GradientKernels<Real>* gradient_kernels_ = nullptr;
  Buffer<SumsStrip> strips_;
  Index strip_count_ = 0;
  Index with_every_column_ = 0;  // the monomials before this one have them all
  Buffer<Real> table_;
  Buffer<Real> by_row_;  // the gradient by each row of the table
  Buffer<Real> columns_;
  Buffer<Real> totals_;
};

}  // namespace fastrope::detail

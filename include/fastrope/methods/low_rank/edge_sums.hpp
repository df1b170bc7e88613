// The keys that a block of rows takes by the exponential itself, and not from the sums.
//
// These are its edges, the keys at either end of what the rows see that fill no whole chunk. Mild
// outliers go with them: keys that are too long for the polynomial, but not so long that their
// weights could overflow. All are centred as the summed keys are, so their weights are in the same
// unit. It costs d + dv + 16 operations for each key and vector of queries.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>

#include "fastrope/methods/low_rank/feature_map.hpp"
#include "fastrope/methods/polynomial/expansion_plan.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The weights of this many keys are computed at once, and stay in the first cache until they are
/// used.
inline constexpr Index edge_keys_at_once = 64;

/// Bounds the relative error of the sum over some edge keys whose logits are within ±logit_bound.
/// It allows for the sums over `terms` features, of up to this degree, being added to it
/// afterwards. The roundings are counted in docs/bound.md.
template <class Real>
double edge_rounding(Index d, double logit_bound, Index keys, Index terms, int degree) {
  const Index additions = edge_keys_at_once + keys / (edge_keys_at_once / 2) +
                          terms / features_per_product + degree + 24;
  const double logit = static_cast<double>(d + 12) * logit_bound;
  return 1.01 * relative_shift(unit_roundoff<Real> * (logit + static_cast<double>(additions)));
}

/// Sums the edges of one block of rows. Each worker thread has its own. Rows are numbered from the
/// first of the block, and are stored in groups of query_group.
template <class Real>
class EdgeSums {
 public:
  static constexpr Index size = query_group<Real>;

  /// Starts a block of rows, with zeros for the queries and for their totals.
  void start(const ExpansionJob& job, const FeatureMap& map, Span rows) {
    job_ = &job;
    map_ = &map;
    rows_ = rows;
    keys_ = 0;
    per_group_ = (job.head.d() + map.columns + 1) * size;
    groups_.zeros(ceil_div(rows.size(), size) * per_group_);
  }

  /// The caller writes a row here for each coordinate of a group's queries. Each query is divided
  /// by the radius of its polynomial.
  Real* queries(Index group) { return gains(group) + size; }
  /// The caller writes those radii here, times log₂e.
  Real* gains(Index group) { return groups_.data() + group * per_group_; }
  /// Returns a row for each column of Σ exp(logit) · w · [v, 1].
  Real* totals(Index group) { return queries(group) + job_->head.d() * size; }
  /// Returns how many keys have been added.
  Index keys() const { return keys_; }

  /// Adds to each row those of these keys that it sees. The plan's exact keys are left out.
  [[gnu::noinline]] void add(Span keys) {
    for (Index block = 0; block < ceil_div(keys.size(), keys_per_sum); ++block) {
      const Span span = keys.nth(block, keys_per_sum);
      reserve(edge_, span.size());
      reader_.read(*job_, span, edge_.coordinates.data(), columns_.data(), stride, nullptr);
      pack(edge_);
      for (Index j = 0; j < span.size(); ++j) place(j, span.begin + j);
      for (Index group = 0; group < ceil_div(rows_.size(), size); ++group) {
        const Span rows = rows_.nth(group, size);
        const Span seen = job_->head.keys_of(rows.begin, rows.end - 1).within(span);
        if (seen.size() > 0) add_to(group, edge_, {seen.begin - span.begin, seen.end - span.begin});
      }
      keys_ += span.size();
    }
  }

  /// Adds the plan's exact keys, of which there are at most keys_per_sum. Every call must be for
  /// the same head.
  [[gnu::noinline]] void add_outliers() {
    const std::vector<Index>& keys = job_->plan.exact_keys;
    if (outliers_.count == 0) {
      reserve(outliers_, length(keys));
      for (Index j = 0; j < length(keys); ++j) {
        const Span key{keys[to_size(j)], keys[to_size(j)] + 1};
        reader_.read(*job_, key, outliers_.coordinates.data() + j, columns_.data() + j, stride,
                     nullptr, true);
      }
      pack(outliers_);
    }
    for (Index j = 0; j < length(keys); ++j) place(j, keys[to_size(j)]);
    for (Index group = 0; group < ceil_div(rows_.size(), size); ++group)
      add_to(group, outliers_, {0, length(keys)});
    keys_ += length(keys);
  }

 private:
  static constexpr Index stride = key_stride<Real>;

  /// A block of at most keys_per_sum keys, ready for the kernels.
  struct KeyBlock {
    Index count = 0;
    Buffer<Real> coordinates;  // Each coordinate has a row.
    Buffer<Real> submatrices;  // These hold w · [v, 1], cut as the map cuts the sums.
  };

  /// The kernel that multiplies features by sums also multiplies weights by values, if each key's
  /// weights pose as a feature: their row of a table times a row of ones. So row 0 of weights_ is
  /// ones, row 1 undoes weight_gain, and the keys' rows follow.
  static constexpr auto halves_ = [] {
    std::array<Halves, edge_keys_at_once> halves{};
    for (std::size_t j = 0; j < halves.size(); ++j) halves[j].left = static_cast<int>(j) + 2;
    return halves;
  }();

  void reserve(KeyBlock& block, Index count) {
    block.count = count;
    if (block.coordinates.empty()) block.coordinates.zeros(job_->head.d() * stride + 1);
    block.submatrices.resize(map_->columns * count);
    if (!columns_.empty()) return;
    columns_.resize(map_->columns * stride);
    std::fill_n(weights_.resize((edge_keys_at_once + 2) * size), size, Real{1});
    std::fill_n(weights_.data() + size, size, 1 / weight_gain<Real>);
  }

  /// Whether a submatrix starts at degree 0. A lean map has one more for its top degree, which
  /// repeats the last column and is of no use here.
  static bool is_full(const FeatureMap::Submatrix& submatrix) {
    return submatrix.monomials.begin == 0;
  }

  void pack(KeyBlock& block) {
    for (const FeatureMap::Submatrix& submatrix : *map_) {
      const Span columns = submatrix.columns;
      if (is_full(submatrix))
        job_->context.kernels<Real>().transpose(
            {columns_.data() + columns.begin * stride, stride, columns.size(), block.count},
            block.submatrices.data() + columns.begin * block.count, columns.size());
    }
  }

  /// Notes which rows see `key`, which is key j of its block.
  void place(Index j, Index key) {
    const LagBand& band = job_->head.band;
    const auto row_at = [&](Index lag) {
      return static_cast<Real>(std::clamp<Index>(key + lag - rows_.begin, -1, rows_.size()));
    };
    first_rows_[j] = row_at(band.lowest);
    last_rows_[j] = row_at(band.highest);
  }

  void add_to(Index group, const KeyBlock& block, Span keys) {
    const FeatureKernels<Real>& kernels = job_->context.kernels<Real>().features;
    Real rows[size];
    for (int lane = 0; lane < size; ++lane)
      rows[lane] = static_cast<Real>(static_cast<int>(group * size) + lane);
    EdgeWeights<Real> edge;
    edge.queries = queries(group);
    edge.gains = gains(group);
    edge.rows = rows;
    edge.coordinates = job_->head.d();
    edge.weights = weights_.data() + 2 * size;
    QueryProduct<Real> product;
    product.p = weights_.data() + size;
    for (Index at = 0; at < ceil_div(keys.size(), edge_keys_at_once); ++at) {
      const Span span = keys.nth(at, edge_keys_at_once);
      edge.keys = block.coordinates.data() + span.begin;
      edge.first_rows = first_rows_ + span.begin;
      edge.last_rows = last_rows_ + span.begin;
      edge.count = round_up(span.size(), edge_step);  // The surplus weights are not used.
      kernels.weigh_edge(edge);
      product.features = {weights_.data(), halves_.data(), span.size()};
      for (const FeatureMap::Submatrix& submatrix : *map_) {
        if (!is_full(submatrix)) continue;
        const Span columns = submatrix.columns;
        product.sums =
            block.submatrices.data() + columns.begin * block.count + span.begin * columns.size();
        product.totals = totals(group) + columns.begin * size;
        kernels.by_width[to_size(columns.size())].apply_queries(product);
      }
    }
  }

  const ExpansionJob* job_ = nullptr;
  const FeatureMap* map_ = nullptr;
  Span rows_;
  Index keys_ = 0;
  Index per_group_ = 0;
  Buffer<Real> groups_;
  KeyColumns reader_;
  Buffer<Real> columns_;
  KeyBlock edge_;
  KeyBlock outliers_;
  Buffer<Real> weights_;
  Real first_rows_[stride] = {};
  Real last_rows_[stride] = {};
};

}  // namespace fastrope::FASTROPE_DETAIL

// The keys that a block of rows takes by the exponential itself: those at the edges of what the
// rows see, which fill no chunk, and mild outliers. They are centred as the summed keys are, so
// their sums are in the same unit.
//
// Cost model: d + dv + 16 operations for each key and vector of queries.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>

#include "fastrope/methods/low_rank/feature_map.hpp"
#include "fastrope/methods/polynomial/expansion_plan.hpp"

namespace fastrope::detail {

/// Keys whose weights are in the first cache at once.
inline constexpr Index keys_per_edge_step = 64;

/// The relative error of the sum over some edge keys, whose logits are within ±logit_bound, once
/// the sums over `terms` features of up to this degree have joined it. Counted in docs/bound.md.
template <class Real>
double edge_rounding(Index d, double logit_bound, Index keys, Index terms, int degree) {
  const Index additions = keys_per_edge_step + keys / (keys_per_edge_step / 2) +
                          terms / features_per_product + degree + 24;
  const double logit = static_cast<double>(d + 12) * logit_bound;
  return 1.01 * relative_shift(unit_roundoff<Real> * (logit + static_cast<double>(additions)));
}

/// One worker's state. Rows count from the first of the block, and go in groups of query_group.
template <class Real>
class EdgeSums {
 public:
  static constexpr Index size = query_group<Real>;

  /// Zeroes the queries and their sums.
  void start(const ExpansionJob& job, const FeatureMap& map, Span rows) {
    job_ = &job;
    map_ = &map;
    rows_ = rows;
    keys_ = 0;
    per_group_ = (job.head.d() + map.columns + 1) * size;
    groups_.zeros(ceil_div(rows.size(), size) * per_group_);
  }

  /// A row for each coordinate of a group's queries, over their radii.
  Real* queries(Index group) { return gains(group) + size; }
  /// Those radii, times log₂e.
  Real* gains(Index group) { return groups_.data() + group * per_group_; }
  /// A row for each column of Σ exp(logit) · w · [v, 1].
  Real* totals(Index group) { return queries(group) + job_->head.d() * size; }
  /// How many keys have been added.
  Index keys() const { return keys_; }

  /// Adds those of the keys that each row sees, but not the exact ones.
  [[gnu::noinline]] void add(Span keys) {
    for (Index piece = 0; piece < ceil_div(keys.size(), keys_per_sum); ++piece) {
      const Span span = keys.piece(piece, keys_per_sum);
      reserve(run_, span.size());
      reader_.read(*job_, span, run_.coordinates.data(), columns_.data(), stride, nullptr);
      pack(run_);
      for (Index j = 0; j < span.size(); ++j) place(j, span.begin + j);
      for (Index group = 0; group < ceil_div(rows_.size(), size); ++group) {
        const Span rows = rows_.piece(group, size);
        const Span seen = job_->head.keys_of(rows.begin, rows.end - 1).within(span);
        if (seen.size() > 0) add_to(group, run_, {seen.begin - span.begin, seen.end - span.begin});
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

  /// At most keys_per_sum keys.
  struct Panel {
    Index count = 0;
    Buffer<Real> coordinates;  // a row for each
    Buffer<Real> strips;       // w · [v, 1] in the strips of the map, key after key
  };

  /// Row 0 of the weights' table is ones and row 1 undoes weight_gain; then come the keys.
  static constexpr auto halves_ = [] {
    std::array<Halves, keys_per_edge_step> halves{};
    for (std::size_t j = 0; j < halves.size(); ++j) halves[j].left = static_cast<int>(j) + 2;
    return halves;
  }();

  void reserve(Panel& panel, Index count) {
    panel.count = count;
    if (panel.coordinates.empty()) panel.coordinates.zeros(job_->head.d() * stride + 1);
    panel.strips.resize(map_->columns * count);
    if (!columns_.empty()) return;
    columns_.resize(map_->columns * stride);
    std::fill_n(weights_.resize((keys_per_edge_step + 2) * size), size, Real{1});
    std::fill_n(weights_.data() + size, size, 1 / weight_gain<Real>);
  }

  /// The strips of a lean map that hold only its top degree are of no use here.
  static bool is_full(const FeatureMap::Strip& strip) { return strip.monomials.begin == 0; }

  void pack(Panel& panel) {
    for (const FeatureMap::Strip& strip : *map_) {
      const Span columns = strip.columns;
      if (is_full(strip))
        job_->context.kernels<Real>().transpose(
            {columns_.data() + columns.begin * stride, stride, columns.size(), panel.count},
            panel.strips.data() + columns.begin * panel.count, columns.size());
    }
  }

  /// Notes which rows see key j of a panel.
  void place(Index j, Index key) {
    const LagBand& band = job_->head.band;
    const auto row_at = [&](Index lag) {
      return static_cast<Real>(std::clamp<Index>(key + lag - rows_.begin, -1, rows_.size()));
    };
    first_rows_[j] = row_at(band.lowest);
    last_rows_[j] = row_at(band.highest);
  }

  void add_to(Index group, const Panel& panel, Span keys) {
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
    for (Index piece = 0; piece < ceil_div(keys.size(), keys_per_edge_step); ++piece) {
      const Span span = keys.piece(piece, keys_per_edge_step);
      edge.keys = panel.coordinates.data() + span.begin;
      edge.first_rows = first_rows_ + span.begin;
      edge.last_rows = last_rows_ + span.begin;
      edge.count = round_up(span.size(), edge_step);  // The surplus weights are not used.
      kernels.weigh_edge(edge);
      product.features = {weights_.data(), halves_.data(), span.size()};
      for (const FeatureMap::Strip& strip : *map_) {
        if (!is_full(strip)) continue;
        const Span columns = strip.columns;
        product.sums =
            panel.strips.data() + columns.begin * panel.count + span.begin * columns.size();
        product.totals = totals(group) + columns.begin * size;
        kernels.strips[to_size(columns.size())].apply_queries(product);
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
  Panel run_;
  Panel outliers_;
  Buffer<Real> weights_;
  Real first_rows_[stride] = {};
  Real last_rows_[stride] = {};
};

}  // namespace fastrope::detail

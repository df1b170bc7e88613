// What the planner measures of keys and values, kept for the query heads that share them.
#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <utility>
#include <vector>

#include "fastrope/engine/planner/sample.hpp"
#include "fastrope/engine/planner/value_ranges.hpp"
#include "fastrope/methods/polynomial/centring.hpp"

namespace fastrope::detail {

/// Tokens that one task of an analysis reads.
inline constexpr Index tokens_per_analysis_task = 256;

/// The keys under one choice of centres and balance.
struct KeyMeasures {
  Centring centring;  // the one measured under, with its norms, shift and reaches filled in
  std::vector<Index> exact_keys;
  double mean_norm = 0;     // of κ
  double weight_range = 0;  // of the logarithms of the keys' weights

  bool is_exact(Index key) const {
    return std::binary_search(exact_keys.begin(), exact_keys.end(), key);
  }
};

/// One head of keys and values. Its moments and ranges serve every query head. Its measures depend
/// on the queries' centre and the balance, and are taken again only when those change: never under
/// general weights, nor while the queries have no offset and need no balance.
class KeyAnalysis {
 public:
  /// Costs O(n · dv).
  KeyAnalysis(const Head& head, const Context& context, int threads)
      : values(head.v, context, threads), head_(head), context_(context), threads_(threads) {
    if (head.weights.is_rotary)
      moments = Moments(context, head.k, head.weights.keys, tokens_for_centring(head.n()));
  }

  bool serves(const Head& head) const { return head_.shares_keys(head); }

  /// `fitted` has its coordinates and the norms of the weights and centres. Costs O(n · d), unless
  /// the call before had the same coordinates.
  const KeyMeasures& measures_under(Centring fitted) {
    if (measured_ && has_coordinates_of(fitted)) return measures_;
    measures_.centring = std::move(fitted);
    measure_keys();
    if (!head_.weights.is_rotary) measure_reaches();
    measured_ = true;
    return measures_;
  }

  Moments moments;  // under rotary weights only
  ValueRanges values;

 private:
  bool has_coordinates_of(const Centring& fitted) const {
    for (std::size_t c = 0; c < fitted.coordinates.size(); ++c) {
      const Centring::Coordinate& before = measures_.centring.coordinates[c];
      const Centring::Coordinate& now = fitted.coordinates[c];
      if (before.query_centre != now.query_centre || before.balance != now.balance) return false;
    }
    return true;
  }

  /// A key is an outlier if it is a fifth longer than all but a few.
  static double outlier_threshold(const Buffer<CentredReader::Token>& keys) {
    const Index few = std::min(keys.size() / 8, std::clamp<Index>(keys.size() / 256, 8, 256));
    Buffer<double> longest;  // falling
    longest.zeros(few + 1);
    for (Index j = 0; j < keys.size(); ++j) {
      Index at = few;
      if (keys[j].norm <= longest[at]) continue;
      for (; at > 0 && longest[at - 1] < keys[j].norm; --at) longest[at] = longest[at - 1];
      longest[at] = keys[j].norm;
    }
    return 1.2 * longest[few];
  }

  void measure_keys() {
    const Index n = head_.n();
    Centring& centring = measures_.centring;
    Buffer<CentredReader::Token> keys(n);
    const FixedArray<CentredReader> readers(threads_);
    context_.parallel_for(threads_, ceil_div(n, tokens_per_analysis_task),
                          [&](Index piece, int worker) {
                            const Span span = Span{0, n}.piece(piece, tokens_per_analysis_task);
                            readers[worker].read_keys(head_, centring, context_, span);
                            for (Index j = span.begin; j < span.end; ++j)
                              keys[j] = readers[worker].token(j - span.begin);
                          });
    const double threshold = outlier_threshold(keys);
    double radius = 0;
    double sum_of_norms = 0;
    double lightest = infinity;
    centring.weight_shift = -infinity;
    measures_.exact_keys.clear();
    for (Index j = 0; j < n; ++j) {
      centring.outlier_norm = std::max(centring.outlier_norm, keys[j].raw_norm);
      if (keys[j].norm > threshold) {
        measures_.exact_keys.push_back(j);
        continue;
      }
      radius = std::max(radius, keys[j].norm);
      sum_of_norms += keys[j].norm;
      lightest = std::min(lightest, keys[j].term);
      centring.weight_shift = std::max(centring.weight_shift, keys[j].term);
      centring.inlier_norm = std::max(centring.inlier_norm, keys[j].raw_norm);
    }
    centring.outlier_norm = std::max(centring.outlier_norm, centring.inlier_norm);
    centring.key_radius = radius;
    const auto inliers = static_cast<double>(n - length(measures_.exact_keys));
    measures_.mean_norm = sum_of_norms / (radius * inliers);
    measures_.weight_range = centring.weight_shift - lightest;
  }

  /// The entrywise bound over the support: |x| ≤ Σ_s |a_s| · max |W_s| · max |κ_s|.
  void measure_reaches() {
    Centring& centring = measures_.centring;
    Buffer<double> largest;
    largest.zeros(head_.d());
    for (Index j = 0; j < head_.n(); ++j) {
      if (measures_.is_exact(j)) continue;
      for (Index c = 0; c < head_.d(); ++c)
        largest[c] = std::max(largest[c], std::abs(element(head_.k, j, c)));
    }
    for (Index s = 0; s < head_.weights.support->size(); ++s) {
      double weight = 0;
      for (Index lag = 0; lag < head_.lags(); ++lag)
        weight = std::max(weight, std::abs(element(head_.weights.table, lag, s)));
      const SupportEntry& entry = head_.weights.support->entries[s];
      centring.coordinates[to_size(entry.query)].reach +=
          weight / centring.weights.spectral * (largest[entry.key] / centring.key_radius);
    }
  }

  const Head& head_;
  const Context& context_;
  int threads_;
  bool measured_ = false;
  KeyMeasures measures_;
};

/// Holds the analysis of the last keys asked for, as the heads of a group are planned in a row.
class KeyAnalysisCache {
 public:
  KeyAnalysis& of(const Head& head, const Context& context, int threads) {
    if (!last_ || !last_->serves(head))
      last_ = std::make_unique<KeyAnalysis>(head, context, threads);
    return *last_;
  }

 private:
  std::unique_ptr<KeyAnalysis> last_;
};

}  // namespace fastrope::detail

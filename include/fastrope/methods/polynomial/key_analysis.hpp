// What the planner measures of keys and values, kept for the query heads that share them.
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "fastrope/methods/polynomial/centring.hpp"
#include "fastrope/methods/polynomial/value_ranges.hpp"
#include "fastrope/methods/sample.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Tokens that one task of an analysis reads.
inline constexpr Index tokens_per_analysis_task = 256;

/// The head, without its rotation if that changes none of the tokens' measures under this centring.
inline Head head_to_measure(Head head, const Centring& centring) {
  if (!centring.is_plain()) return head;
  for (TokenPositions* positions : {&head.weights.queries, &head.weights.keys}) {
    if (positions->rotates() && positions->rope->attention_factor() == 1) *positions = {};
  }
  return head;
}

/// The keys under one choice of centres and balance.
struct KeyMeasures {
  Centring centring;  // the one measured under, with its norms, shift and reaches filled in
  std::vector<Index> exact_keys;
  double mean_norm = 0;          // of κ
  double weight_range = 0;       // of the logarithms of the keys' weights
  double mild_outlier_norm = 0;  // as in ExpansionPlan

  bool is_exact(Index key) const {
    return std::binary_search(exact_keys.begin(), exact_keys.end(), key);
  }
};

/// One head of keys and values. Its moments and ranges serve every query head. Its measures depend
/// on the centres and the balance, and are taken again only when those change: never under
/// general weights, nor while the queries have no offset and need no balance.
class KeyAnalysis {
 public:
  /// Costs O(n · dv).
  KeyAnalysis(const Head& head, const Context& context, int threads)
      : values(head, context, threads), head_(head), context_(context), threads_(threads) {
    if (head.weights.is_rotary)
      moments = Moments(context, {head, HeadTokens::keys}, tokens_for_centring(head.n()));
  }

  bool serves(const Head& head) const {
    return head_.shares_keys(head) && head_.masks.boolean.data == head.masks.boolean.data &&
           head_.masks.additive.data == head.masks.additive.data;
  }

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
      if (before.query_centre != now.query_centre || before.key_centre != now.key_centre ||
          before.balance != now.balance)
        return false;
    }
    return true;
  }

  /// Over some keys that are not hidden.
  struct Extremes {
    double count = 0;
    double sum_of_norms = 0;
    double norm = 0;
    double raw_norm = 0;
    double heaviest = -infinity;
    double lightest = infinity;

    void add(const Extremes& more) {
      count += more.count;
      sum_of_norms += more.sum_of_norms;
      norm = std::max(norm, more.norm);
      raw_norm = std::max(raw_norm, more.raw_norm);
      heaviest = std::max(heaviest, more.heaviest);
      lightest = std::min(lightest, more.lightest);
    }

    void add(const CentredReader::Token& key) {
      // A term this low stands for a hidden key, and is never made up for.
      const double counted = key.term > -1e4 ? key.term : infinity;
      if (key.term > -infinity) add({1, key.norm, key.norm, key.raw_norm, key.term, counted});
    }
  };

  /// One worker's state.
  struct Scanner {
    CentredReader reader;
    Buffer<double> longest;  // the largest norms so far, falling

    void note(double norm) {
      Index at = longest.size() - 1;
      if (norm <= longest[at]) return;
      for (; at > 0 && longest[at - 1] < norm; --at) longest[at] = longest[at - 1];
      longest[at] = norm;
    }
  };

  Span keys_of(Index piece) const {
    return Span{0, head_.n()}.nth(piece, tokens_per_analysis_task);
  }

  /// A key is an outlier if it is a fifth longer than all but a few of `count`.
  static Index few_of(Index count) {
    return std::min(count / 8, std::clamp<Index>(count / 256, 8, 256));
  }

  /// One pass measures each piece of the keys. Those with an outlier are then read again.
  void measure_keys() {
    Centring& centring = measures_.centring;
    const Head head = head_to_measure(head_, centring);
    Buffer<Extremes> pieces(ceil_div(head.n(), tokens_per_analysis_task));
    const FixedArray<Scanner> scanners(threads_);
    for (Index worker = 0; worker < threads_; ++worker)
      scanners[worker].longest.zeros(few_of(head.n()) + 1);
    context_.parallel_for(threads_, pieces.size(), [&](Index piece, int worker) {
      Scanner& scanner = scanners[worker];
      const Span keys = keys_of(piece);
      scanner.reader.read_keys(head, centring, context_, keys);
      Extremes found;
      for (Index j = 0; j < keys.size(); ++j) found.add(scanner.reader.token(j));
      const bool has_long = found.norm > scanner.longest[scanner.longest.size() - 1];
      for (Index j = 0; has_long && j < keys.size(); ++j) scanner.note(scanner.reader.norms()[j]);
      pieces[piece] = found;
    });
    Scanner& first = scanners[0];
    for (Index worker = 1; worker < threads_; ++worker) {
      for (Index at = 0; at < first.longest.size(); ++at) first.note(scanners[worker].longest[at]);
    }
    Extremes all;
    for (Index piece = 0; piece < pieces.size(); ++piece) all.add(pieces[piece]);
    const double threshold = 1.2 * first.longest[few_of(static_cast<Index>(all.count))];

    Extremes inliers;
    measures_.exact_keys.clear();
    for (Index piece = 0; piece < pieces.size(); ++piece) {
      if (!(pieces[piece].norm > threshold)) {
        inliers.add(pieces[piece]);
        continue;
      }
      const Span keys = keys_of(piece);
      first.reader.read_keys(head, centring, context_, keys);
      for (Index j = keys.begin; j < keys.end; ++j) {
        const CentredReader::Token key = first.reader.token(j - keys.begin);
        key.norm > threshold ? measures_.exact_keys.push_back(j) : inliers.add(key);
      }
    }
    centring.weight_shift = inliers.heaviest;
    centring.inlier_norm = std::max(centring.inlier_norm, inliers.raw_norm);
    centring.outlier_norm = std::max(all.raw_norm, centring.inlier_norm);
    centring.key_radius = inliers.norm;
    measures_.mean_norm = inliers.sum_of_norms / (inliers.norm * inliers.count);
    measures_.weight_range = inliers.heaviest - inliers.lightest;
    const bool mild = !measures_.exact_keys.empty() && all.norm <= 2 * inliers.norm &&
                      all.heaviest <= inliers.heaviest + 8;
    measures_.mild_outlier_norm = mild ? all.norm / inliers.norm : 0;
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
    if (!last_ || !last_->serves(head)) last_.reset(new KeyAnalysis(head, context, threads));
    return *last_;
  }

 private:
  Owned<KeyAnalysis> last_;
};

}  // namespace fastrope::FASTROPE_DETAIL

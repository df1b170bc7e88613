// Fits a Centring to a head, and measures what the planner needs to know of the centred tokens.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "fastrope/engine/planner/sample.hpp"
#include "fastrope/engine/planner/value_ranges.hpp"
#include "fastrope/engine/survey.hpp"
#include "fastrope/methods/polynomial/centring.hpp"

namespace fastrope::detail {

/// Rows are classed by the bound on their logits, 16 classes to a doubling, up to limits::radius.
inline constexpr Index radius_classes = 640;

inline double class_radius(Index index) {
  return limits::radius * std::exp2(static_cast<double>(index + 1 - radius_classes) / 16);
}

class Analysis {
 public:
  struct Logit {
    double y;       // over the row's bound
    double weight;  // these sum to 1
  };

  Centring centring;
  std::vector<Index> exact_keys;
  Buffer<Index> rows_in_class;  // the entry past the last class counts the rows beyond it
  double largest_radius = 0;
  Buffer<Logit> logits;       // a sample
  double variance = 0;        // of y
  double mean_key_norm = 0;   // of κ
  double weight_range = 0;    // of the logarithms of the keys' weights
  double half_span = 0;       // the largest of a column of V
  double farthest_value = 0;  // from its column's mean

  /// Costs O((m + n)(d + dv)). The head has at least one query and one key.
  Analysis(const Head& head, const Survey& survey, const Context& context)
      : head_(head),
        context_(context),
        threads_(context.threads_for(static_cast<double>(head.n() + head.m()) *
                                     static_cast<double>(8 * head.d() + 40))),
        readers_(threads_) {
    centring.coordinates.resize(to_size(head.d()));
    centring.weights = survey.weights;
    if (head.weights.is_rotary) centre_and_balance();
    measure_keys();
    if (!head.weights.is_rotary) measure_entries();
    ValueRanges values(head.v, context, threads_);
    centring.values.swap(values.columns);
    half_span = values.half_span;
    farthest_value = values.farthest;
    measure_queries();
    sample_logits();
  }

 private:
  static constexpr Index step = 256;

  void centre_and_balance() {
    const Moments q(context_, head_.q, head_.weights.queries,
                    std::clamp<Index>(head_.m() / 16, 64, 2048));
    const Moments k(context_, head_.k, head_.weights.keys,
                    std::clamp<Index>(head_.n() / 16, 64, 2048));
    double query_spread = 1e-150;
    double key_spread = 1e-150;
    double balanced = 0;
    for (Index c = 0; c < head_.d(); ++c) {
      centring.coordinates[to_size(c)] = {q.centre(c), k.centre(c)};
      centring.query_centre_norm += q.centre(c) * q.centre(c);
      centring.inlier_norm += k.centre(c) * k.centre(c);
      query_spread += q.columns[c].variance;
      key_spread += k.columns[c].variance;
      balanced += std::sqrt(q.columns[c].variance) * std::sqrt(k.columns[c].variance);
    }
    centring.query_centre_norm = safe_norm(centring.query_centre_norm);
    centring.inlier_norm = safe_norm(centring.inlier_norm);
    // Equal variances in each coordinate minimise the product of the two clouds' mean squares.
    if (balanced > 0.93 * std::sqrt(query_spread) * std::sqrt(key_spread)) return;
    for (Index c = 0; c < head_.d(); ++c) {
      const double ratio = (k.columns[c].variance / key_spread + 1e-10) /
                           (q.columns[c].variance / query_spread + 1e-10);
      centring.coordinates[to_size(c)].balance = std::sqrt(std::sqrt(ratio));
    }
  }

  /// A key is an outlier if it is well beyond all but a few.
  void measure_keys() {
    const Index n = head_.n();
    Buffer<CentredReader::Token> keys(n);
    context_.parallel_for(threads_, ceil_div(n, step), [&](Index piece, int worker) {
      const Span span = Span{0, n}.piece(piece, step);
      readers_[worker].read_keys(head_, centring, context_, span);
      for (Index j = span.begin; j < span.end; ++j)
        keys[j] = readers_[worker].token(j - span.begin);
    });
    const Index few = std::min(n / 8, std::clamp<Index>(n / 256, 8, 256));
    Buffer<double> longest;  // falling
    longest.zeros(few + 1);
    for (Index j = 0; j < n; ++j) {
      Index at = few;
      if (keys[j].norm <= longest[at]) continue;
      for (; at > 0 && longest[at - 1] < keys[j].norm; --at) longest[at] = longest[at - 1];
      longest[at] = keys[j].norm;
    }
    double radius = 0;
    double lightest = infinity;
    centring.weight_shift = -infinity;
    for (Index j = 0; j < n; ++j) {
      centring.outlier_norm = std::max(centring.outlier_norm, keys[j].raw_norm);
      if (keys[j].norm > 1.2 * longest[few]) {
        exact_keys.push_back(j);
        continue;
      }
      radius = std::max(radius, keys[j].norm);
      mean_key_norm += keys[j].norm;
      lightest = std::min(lightest, keys[j].term);
      centring.weight_shift = std::max(centring.weight_shift, keys[j].term);
      centring.inlier_norm = std::max(centring.inlier_norm, keys[j].raw_norm);
    }
    centring.outlier_norm = std::max(centring.outlier_norm, centring.inlier_norm);
    centring.key_radius = radius;
    mean_key_norm /= radius * static_cast<double>(n - length(exact_keys));
    weight_range = centring.weight_shift - lightest;
  }

  bool is_exact(Index key) const {
    return std::binary_search(exact_keys.begin(), exact_keys.end(), key);
  }

  /// The entrywise bound over the support: |x| ≤ Σ_s |a_s| · max |W_s| · max |κ_s|.
  void measure_entries() {
    Buffer<double> largest;
    largest.zeros(head_.d());
    for (Index j = 0; j < head_.n(); ++j) {
      if (is_exact(j)) continue;
      for (Index c = 0; c < head_.d(); ++c)
        largest[c] = std::max(largest[c], std::abs(element(head_.k, j, c)));
    }
    for (Index s = 0; s < head_.weights.support->size(); ++s) {
      double weight = 0;
      for (Index r = 0; r < head_.lags(); ++r)
        weight = std::max(weight, std::abs(element(head_.weights.table, r, s)));
      const SupportEntry& entry = head_.weights.support->entries[s];
      centring.coordinates[to_size(entry.query)].reach +=
          weight / centring.weights.spectral * (largest[entry.key] / centring.key_radius);
    }
  }

  void measure_queries() {
    Buffer<std::int16_t> classes(head_.m());
    Buffer<double> largest;
    largest.zeros(ceil_div(head_.m(), step));
    context_.parallel_for(threads_, largest.size(), [&](Index piece, int worker) {
      const Span span = Span{0, head_.m()}.piece(piece, step);
      readers_[worker].read_queries(head_, centring, context_, span);
      double most = 0;
      for (Index i = span.begin; i < span.end; ++i) {
        const double radius = readers_[worker].token(i - span.begin).norm;
        const double place = radius <= limits::radius
                                 ? 16 * std::log2(radius / limits::radius) + radius_classes + 1e-9
                                 : radius_classes;
        classes[i] = static_cast<std::int16_t>(std::max(place, 0.0));
        most = std::max(most, radius);
      }
      largest[piece] = most;
    });
    rows_in_class.zeros(radius_classes + 1);
    for (Index i = 0; i < head_.m(); ++i) ++rows_in_class[classes[i]];
    for (Index piece = 0; piece < largest.size(); ++piece)
      largest_radius = std::max(largest_radius, largest[piece]);
  }

  /// Runs of eight queries against runs of eight keys.
  void sample_logits() {
    const Index draws = std::clamp<Index>(std::min(head_.m(), head_.n()) / 256, 8, 128);
    const Index rows = std::min<Index>(8, head_.m());
    const Index keys = std::min<Index>(8, head_.n());
    CentredReader& q = readers_[0];
    CentredReader k;
    logits.resize(draws * rows * keys);
    double total = 1e-300;
    for (Index draw = 0, at = 0; draw < draws; ++draw) {
      const Index row = scattered(draw, head_.m() - rows + 1);
      const Index key = scattered(7 * draw + 3, head_.n() - keys + 1);
      q.read_queries(head_, centring, context_, {row, row + rows});
      k.read_keys(head_, centring, context_, {key, key + keys});
      for (Index j = 0; j < keys; ++j) {
        const double weight = is_exact(key + j) ? 0 : std::exp(k.token(j).term);
        for (Index i = 0; i < rows; ++i, ++at) {
          double x = 0;
          for (Index s = 0; s < head_.weights.support->size(); ++s) {
            const SupportEntry& entry = head_.weights.support->entries[s];
            const double w = head_.weights.is_rotary
                                 ? 1
                                 : element(head_.weights.table, scattered(at, head_.lags()), s) /
                                       centring.weights.spectral;
            x += q.row(i)[entry.query] * w * k.row(j)[entry.key];
          }
          logits[at] = {weight > 0 && q.token(i).norm > 0 ? x / q.token(i).norm : 0, weight};
          total += weight;
        }
      }
    }
    for (Index at = 0; at < logits.size(); ++at) {
      logits[at].weight /= total;
      variance += logits[at].weight * logits[at].y * logits[at].y;
    }
    if (!(variance <= 1)) variance = 1;
  }

  const Head& head_;
  const Context& context_;
  int threads_;
  FixedArray<CentredReader> readers_;
};

}  // namespace fastrope::detail

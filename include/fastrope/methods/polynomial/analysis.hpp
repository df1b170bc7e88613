// Fits a Centring to a head, and measures what the planner needs to know of the centred tokens.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <utility>

#include "fastrope/methods/polynomial/centring.hpp"
#include "fastrope/methods/polynomial/key_analysis.hpp"
#include "fastrope/methods/survey.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Rows are classed by the bound on their logits, up to limits::radius. Each doubling is cut into
/// 16 equal classes, so the leading bits of a bound give its class.
inline constexpr Index radius_classes = 640;

inline double class_radius(Index index) {
  const Index steps = index + 1;
  return std::ldexp(limits::radius * (1 + static_cast<double>(steps % 16) / 16),
                    static_cast<int>(steps / 16 - radius_classes / 16));
}

/// The first class that covers a bound with a little to spare, or radius_classes if none does.
inline Index class_of(double radius) {
  const double share = radius * ((1 + 0x1p-30) / limits::radius);
  std::int64_t bits = 0;
  std::memcpy(&bits, &share, sizeof bits);
  constexpr Index bits_of_one = Index{1023} * 16;
  return share < 1 ? std::max<Index>((bits >> 48) - bits_of_one + radius_classes, 0)
                   : radius_classes;
}

class Analysis {
 public:
  struct Logit {
    double y;       // over the row's bound
    double weight;  // these sum to 1
  };

  const KeyMeasures* keys = nullptr;  // both belong to the cache
  const ValueRanges* values = nullptr;
  Buffer<Index> rows_in_class;  // the entry past the last class counts the rows beyond it
  double largest_radius = 0;
  Buffer<Logit> logits;     // a sample
  double variance = 0;      // of y
  bool has_sample = false;  // else masks hid every logit that was drawn

  /// Costs O((m + n)(d + dv)). The head has at least one query and one key.
  Analysis(const Head& head, const Survey& survey, const Context& context, KeyAnalysisCache& cache)
      : head_(head),
        context_(context),
        threads_(context.threads_for(static_cast<double>(head.n() + head.m()) *
                                     static_cast<double>(8 * head.d() + 40))),
        readers_(threads_) {
    KeyAnalysis& shared = cache.of(head, context, threads_);
    values = &shared.values;
    Centring plain;
    plain.coordinates = std::vector<Centring::Coordinate>(to_size(head.d()));
    plain.weights = survey.weights;
    Centring fitted = plain;
    if (head.weights.is_rotary) centre_and_balance(shared.moments, fitted);
    measure_under(std::move(fitted), shared);
    // Tokens of equal length that gather on one side leave a few twice as far from their mean.
    if (!centring().is_plain() && largest_radius > survey.logit_bound)
      measure_under(std::move(plain), shared);
    draw_logits();
  }

  const Centring& centring() const { return keys->centring; }

 private:
  static constexpr Index step = tokens_per_analysis_task;

  void measure_under(Centring fitted, KeyAnalysis& shared) {
    keys = &shared.measures_under(std::move(fitted));
    measure_queries();
  }

  void centre_and_balance(const Moments& k, Centring& fitted) const {
    const Moments q(context_, {head_, HeadTokens::queries}, tokens_for_centring(head_.m()));
    double query_spread = 1e-150;
    double key_spread = 1e-150;
    double balanced = 0;
    for (Index c = 0; c < head_.d(); ++c) {
      fitted.coordinates[to_size(c)] = {q.centre(c), k.centre(c)};
      fitted.query_centre_norm += q.centre(c) * q.centre(c);
      fitted.inlier_norm += k.centre(c) * k.centre(c);
      query_spread += q.columns[c].variance;
      key_spread += k.columns[c].variance;
      balanced += std::sqrt(q.columns[c].variance) * std::sqrt(k.columns[c].variance);
    }
    fitted.query_centre_norm = safe_norm(fitted.query_centre_norm);
    fitted.inlier_norm = safe_norm(fitted.inlier_norm);
    // Equal variances in each coordinate minimise the product of the mean squared norms of the
    // queries and the keys. A gain of under 7% in the logits is not worth having.
    if (balanced > 0.93 * std::sqrt(query_spread) * std::sqrt(key_spread)) return;
    for (Index c = 0; c < head_.d(); ++c) {
      const double ratio = (k.columns[c].variance / key_spread + 1e-10) /
                           (q.columns[c].variance / query_spread + 1e-10);
      fitted.coordinates[to_size(c)].balance = std::sqrt(std::sqrt(ratio));
    }
  }

  void measure_queries() {
    struct Tally {
      Index rows[radius_classes + 1];
      double largest;
    };
    const Head head = head_to_measure(head_, centring());
    Buffer<Tally> tallies;
    tallies.zeros(threads_);
    context_.parallel_for(threads_, ceil_div(head.m(), step), [&](Index piece, int worker) {
      const Span span = Span{0, head.m()}.nth(piece, step);
      readers_[worker].read_queries(head, centring(), context_, span);
      const double* const radii = readers_[worker].norms();
      Tally& tally = tallies[worker];
      double largest = tally.largest;
      for (Index r = 0; r < span.size(); ++r) {
        const double radius = head.sees_keys(span.begin + r) ? radii[r] : 0;
        ++tally.rows[class_of(radius)];
        largest = std::max(largest, radius);
      }
      tally.largest = largest;
    });
    rows_in_class.zeros(radius_classes + 1);
    largest_radius = 0;
    for (Index worker = 0; worker < threads_; ++worker) {
      for (Index at = 0; at <= radius_classes; ++at) rows_in_class[at] += tallies[worker].rows[at];
      // The run may round a row's bound differently.
      largest_radius = std::max(largest_radius, tallies[worker].largest * (1 + 0x1p-40));
    }
  }

  /// Samples the logits of runs of eight queries against runs of eight keys.
  void draw_logits() {
    const Index draws = std::clamp<Index>(std::min(head_.m(), head_.n()) / 256, 8, 128);
    const Index rows = std::min<Index>(8, head_.m());
    const Index run = std::min<Index>(8, head_.n());
    CentredReader& q = readers_[0];
    CentredReader k;
    logits.resize(draws * rows * run);
    double total = 1e-300;
    for (Index draw = 0, at = 0; draw < draws; ++draw) {
      const Index row = scattered(draw, head_.m() - rows + 1);
      const Index key = scattered(7 * draw + 3, head_.n() - run + 1);
      q.read_queries(head_, centring(), context_, {row, row + rows});
      k.read_keys(head_, centring(), context_, {key, key + run});
      for (Index j = 0; j < run; ++j) {
        const double weight = keys->is_exact(key + j) ? 0 : std::exp(k.token(j).term);
        for (Index i = 0; i < rows; ++i, ++at) {
          double x = 0;
          for (Index s = 0; s < head_.weights.support->size(); ++s) {
            const SupportEntry& entry = head_.weights.support->entries[s];
            const double w = head_.weights.is_rotary
                                 ? 1
                                 : element(head_.weights.table, scattered(at, head_.lags()), s) /
                                       centring().weights.spectral;
            x += q.coordinate(entry.query)[i] * w * k.coordinate(entry.key)[j];
          }
          const bool counts = weight > 0 && head_.sees_keys(row + i);
          logits[at] = {counts && q.token(i).norm > 0 ? x / q.token(i).norm : 0,
                        counts ? weight : 0};
          total += logits[at].weight;
        }
      }
    }
    for (Index at = 0; at < logits.size(); ++at) {
      logits[at].weight /= total;
      variance += logits[at].weight * logits[at].y * logits[at].y;
    }
    if (!(variance <= 1)) variance = 1;
    has_sample = total > 1e-300;
  }

  const Head& head_;
  const Context& context_;
  int threads_;
  FixedArray<CentredReader> readers_;
};

}  // namespace fastrope::FASTROPE_DETAIL

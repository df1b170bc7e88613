// Forecasts how many rows a degree will leave over the tolerance, and builds its polynomials.
//
// A wrong forecast costs time only: each row is bounded again after the run.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/low_rank/query_applier.hpp"
#include "fastrope/methods/polynomial/analysis.hpp"
#include "fastrope/methods/polynomial/costs.hpp"

namespace fastrope::FASTROPE_DETAIL {

struct Forecast {
  bool uniform = true;  // one minimax polynomial, rather than an envelope for each class of rows
  Index classes = 0;    // those below this are expected to pass
  double misses = 0;
};

/// One minimax polynomial for every row.
inline FixedArray<Envelope> minimax_envelope(double radius, int degree) {
  FixedArray<Envelope> single(1);
  single[0] = uniform_envelope(minimax_exp(radius, degree));
  return single;
}

class Forecaster {
 public:
  /// `allowance` is what the tolerance leaves after the errors that no degree reduces.
  Forecaster(const Head& head, const Analysis& analysis, double allowance)
      : analysis_(analysis),
        allowance_(allowance),
        rows_(static_cast<double>(head.m())),
        half_span_(std::max(analysis.values->half_span + sink_reach(head, *analysis.values),
                            head.output.wants_log_sum ? 1.0 : 0.0)),
        farthest_(std::max(analysis.values->farthest, half_span_)) {}

  /// Means over the sample, in units of Rᵏ/k! for the degree k of their polynomial.
  struct Gaps {
    double half = 0;   // (upper − lower) / 2
    double below = 0;  // exp − lower
  };

  Gaps gaps(int degree) const {
    const OneSidedNodes nodes = one_sided_nodes(degree, analysis_.variance);
    Gaps mean;
    for (Index at = 0; at < analysis_.logits.size(); ++at) {
      const Analysis::Logit& logit = analysis_.logits[at];
      double lower = 1;
      double upper = 1;
      for (std::size_t k = 0; k < nodes.lower.size(); ++k) {
        lower *= logit.y - nodes.lower[k];
        upper *= logit.y - nodes.upper[k];
      }
      mean.half += logit.weight * (lower - upper) / 2;
      mean.below += logit.weight * lower;
    }
    return mean;
  }

  /// What a forecast is for.
  struct Trial {
    int degree = 0;
    bool lean = false;
    bool has_chord = false;  // the run sums u · v, so an error counts by a typical value
    double rounding = 0;     // of a term, relative to its size
    double share = 1;        // of the allowance that rows may take
    bool uniform_only = false;
    WeightSpread spread;
  };

  /// `before` has the gaps of the degree before. A minimax polynomial wins a tie, as its bound does
  /// not depend on the sample.
  Forecast forecast(const Trial& trial, const Gaps& gaps, const Gaps& before) const {
    const auto [degree, lean, has_chord, rounding, share, uniform_only, spread] = trial;
    Forecast uniform;
    uniform.misses = rows_;
    Forecast by_row = uniform;
    by_row.uniform = false;
    const double growth = analysis_.keys->mean_norm * analysis_.centring().weights.absolute /
                          analysis_.centring().weights.spectral;
    for (Index index = 0; index < radius_classes; ++index) {
      if (analysis_.rows_in_class[index] == 0) continue;
      const double radius = radius_of(index);
      // A row whose few heavy keys all have low logits has a small sum to divide its errors by.
      const double weak_row = std::exp(radius * spread.concentration);
      const double left = share * allowance_ -
                          1.5 * half_span_ * rounding * std::exp(1.1 * radius * growth) * weak_row;
      const double minimax = minimax_error_estimate(radius, degree);
      const double gap = lean ? gaps.half + before.below * (degree + 1) / radius : gaps.half;
      const double excess = 1.15 * gap * std::ldexp(minimax, degree) *
                            (1 + radius * radius / ((degree + 2) * (degree + 2)));
      const double farthest =
          has_chord
              ? 1.05 * half_span_
              : farthest_ + half_span_ * std::min(1.0, radius * std::sqrt(analysis_.variance));
      const auto pass = [&](Forecast& kind, double relative, double span) {
        if (!(relative < 0.5 && relative_shift(relative) * span <= left)) return;
        kind.classes = index + 1;
        kind.misses -= static_cast<double>(analysis_.rows_in_class[index]);
      };
      pass(uniform, 1.03 * minimax, half_span_);
      if (analysis_.has_sample && !uniform_only)
        pass(by_row, excess * spread.error_share * weak_row, farthest);
    }
    return lean || by_row.misses < uniform.misses ? by_row : uniform;
  }

  Forecast forecast_first_tries(int degree, double rounding) const {
    Trial trial;
    trial.degree = degree;
    trial.rounding = 2 * rounding;
    trial.share = first_try_share;
    return forecast(trial, gaps(degree), {});
  }

  FixedArray<Envelope> envelopes(int degree, bool lean, const Forecast& forecast,
                                 const Context& context) const {
    if (forecast.uniform) return minimax_envelope(radius_of(forecast.classes - 1), degree);
    Index classes[radius_classes];
    Index count = 0;
    for (Index index = 0; index < radius_classes; ++index) {
      if (needs_envelope(index, forecast)) classes[count++] = index;
    }
    const OneSidedNodes nodes = one_sided_nodes(degree, analysis_.variance, lean);
    FixedArray<Envelope> fitted(count);
    constexpr double cycles_per_envelope = 8000;
    context.parallel_for(
        context.threads_for(cycles_per_envelope * static_cast<double>(count)), count,
        [&](Index at, int) { fitted[at] = one_sided_envelope(radius_of(classes[at]), nodes); });
    return fitted;
  }

  /// The bound on the logits of a class of rows.
  double radius_of(Index index) const {
    return std::max(std::min(class_radius(index), analysis_.largest_radius), 1e-100);
  }

 private:
  /// A sink's value is 0, so the values' distance from that counts too, by the slope of its share.
  static double sink_reach(const Head& head, const ValueRanges& values) {
    return head.logits.sink > -infinity ? values.largest_centre / 4 : 0;
  }

  /// The further rows are below the largest radius that is expected to pass, the more room they
  /// have, and the more classes share an envelope. Rows of up to twice that radius may pass too.
  bool needs_envelope(Index index, const Forecast& forecast) const {
    const Index below = forecast.classes - 1 - index;
    const Index sharing = below < 4 ? 1 : below < 8 ? 2 : below < 16 ? 4 : 8;
    return analysis_.rows_in_class[index] > 0 && below % sharing == 0 && below >= -16;
  }

  const Analysis& analysis_;
  double allowance_;
  double rows_;
  double half_span_;
  double farthest_;
};

}  // namespace fastrope::FASTROPE_DETAIL

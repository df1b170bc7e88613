// A look at a few tokens, to tell whether a full analysis, or a search for keys to drop, could pay
// for itself.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/engine/planner/costs.hpp"
#include "fastrope/engine/planner/sample.hpp"
#include "fastrope/engine/survey.hpp"

namespace fastrope::detail {

/// The standard deviation of the logits after centring, and half the span of V, from a few tokens.
struct LogitSample {
  double deviation = 0;
  double half_span = 0;

  LogitSample(const Head& head, const Context& context) {
    const Index tokens = std::clamp<Index>(512 / std::max<Index>(head.d(), 1), 16, 64);
    const Moments q(context, {head, HeadTokens::queries}, tokens);
    const Moments k(context, {head, HeadTokens::keys}, tokens);
    const Moments v(context, {head, HeadTokens::values}, 16);
    for (Index s = 0; s < head.weights.support->size(); ++s) {
      const Moments::Column& query = q.columns[head.weights.support->entries[s].query];
      const Moments::Column& key = k.columns[head.weights.support->entries[s].key];
      if (head.weights.is_rotary) deviation += query.variance * key.variance;
      for (Index draw = 0; draw < 8 && !head.weights.is_rotary; ++draw) {
        const double weight = element(head.weights.table, scattered(draw, head.lags()), s);
        deviation += query.square() * key.square() * weight * weight / 8;
      }
    }
    deviation = std::abs(head.logits.scale) * std::sqrt(deviation);
    for (Index c = 0; c < head.dv(); ++c)
      half_span = std::max(half_span, (v.columns[c].high - v.columns[c].low) / 2);
  }
};

/// False where the logits look like narrow noise, with no token much longer than the rest, and the
/// tolerance is small beside the span of V. Every tile then wants nearly every key.
inline bool may_have_faint_keys(const Head& head, const Survey& survey, const Context& context,
                                double tolerance) {
  if (head.has_terms()) return true;
  const LogitSample sample(head, context);
  const double bound_of_noise = 2.4 * sample.deviation * std::sqrt(static_cast<double>(head.d()));
  return sample.deviation > 1.3 || survey.logit_bound > bound_of_noise ||
         tolerance >= 0.2 * sample.half_span;
}

/// Whether the analysis is worth its time: either that is nothing beside the exact kernel's, or a
/// sample suggests a degree of `method` that would win.
inline bool may_pay(const Head& head, const Context& context, Method method, double tolerance,
                    double tiled) {
  const Costs costs(head, context);
  // An expansion must promise to save a tenth, as the analysis is wasted if it then does not.
  const double budget = 0.9 * tiled - costs.analysis();
  if (costs.analysis() < 0.012 * budget) return true;
  const auto affords = [&](int degree, bool lean) {
    constexpr Outliers likely_outliers{2, true};
    const Expansion cheapest = Expansion(method, degree).as_float();
    return costs.of(lean ? cheapest.as_lean() : cheapest, likely_outliers).cycles <= budget;
  };
  if (!affords(1, false)) return false;
  const LogitSample sample(head, context);
  // With few coordinates the rows differ in length, and the long ones set the degree.
  const auto d = static_cast<double>(std::max<Index>(head.d(), 2));
  const double deviation = sample.deviation * (1 + 1.2 / d);
  const double radius = 1.3 * deviation * std::sqrt(d);
  // For normal logits: what a lean envelope adds to the mean gap.
  double lean = 1;
  const auto passes = [&](double gap) { return 1.5 * gap * sample.half_span <= tolerance; };
  for (int degree = 0; degree <= limits::degree; ++degree) {
    const double gap = normal_gap(degree, deviation, radius);
    const bool can_lean = method == Method::low_rank && degree > 0 && degree % 2 == 0;
    if (can_lean) lean *= deviation * deviation / (2 * (degree - 1));
    if (can_lean && passes(lean + gap) && affords(degree, true)) return true;
    if (degree > 0 && !affords(degree, false)) break;
    if (passes(gap)) return true;
  }
  return false;
}

}  // namespace fastrope::detail

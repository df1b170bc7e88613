// Goes up through the degrees for the cheapest expansion that is expected to meet the tolerance.
#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <string>
#include <utility>

#include "fastrope/methods/polynomial/costs.hpp"
#include "fastrope/methods/polynomial/forecast.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// A forced expansion is refused if it is expected to take over this many cycles (about a minute)
/// and also over this many times as long as the exact kernel.
inline constexpr double most_forced_cycles = 0x1p38;
inline constexpr double most_forced_slowdown = 1000;

struct Candidate {
  Expansion expansion;
  Forecast forecast;
  Cost cost;
  double exact_cycles = 0;    // the part of the cost that goes into rows that miss
  Forecast first_forecast{};  // of the expansion's first tries
};

/// What a search may choose from, and what it must beat.
struct SearchRules {
  bool forced = false;
  bool float_fits = false;    // the rounding of an exact row in float is within the tolerance
  bool uniform_only = false;  // only minimax polynomials, whose error does not depend on a sample
  bool needs_double = false;  // float has been tried, and its rounding was too much
  double tiled = 0;           // the cycles of the exact kernel
  double to_beat = infinity;  // those of the best choice so far
};

class Search {
 public:
  Search(const ExpansionCosts& costs, const Analysis& analysis, const Forecaster& forecaster,
         const SearchRules& rules)
      : costs_(costs), analysis_(analysis), forecaster_(forecaster), rules_(rules) {
    Index reach = -1;
    do {
      try_degrees(reach);
      reach = costs.next_reach(reach);
    } while (reach >= 0);
    if (best && costs.sums_features && !rules.uniform_only) add_first_tries();
  }

  std::optional<Candidate> best;
  std::string refusal;  // set if the first that would do is past the limits

 private:
  double to_beat() const { return best ? best->cost.cycles : rules_.to_beat; }
  Outliers outliers() const {
    return {length(analysis_.keys->exact_keys), analysis_.keys->mild_outlier_norm > 0};
  }

  void try_degrees(Index exact_reach) {
    refusal.clear();
    Forecaster::Gaps gaps[2];  // of the last even degree and the last odd one
    for (int degree = 0; degree <= limits::degree && refusal.empty(); ++degree) {
      bool any = false;
      const Expansion ways[] = {{degree, false, true},
                                {degree, false, false},
                                {degree, true, true},
                                {degree, true, false}};
      for (Expansion way : ways) {
        if (!applies(way)) continue;
        way.exact_reach = exact_reach;
        Candidate candidate{way, {}, costs_.of(way, outliers())};
        if (candidate.cost.cycles >= to_beat()) continue;
        if (!std::exchange(any, true) && !rules_.uniform_only)
          gaps[degree % 2] = forecaster_.gaps(degree);
        Forecaster::Trial trial;
        trial.degree = degree;
        trial.lean = way.lean;
        trial.has_chord = costs_.sums_features && !way.lean;
        trial.rounding = costs_.rounding(way);
        trial.uniform_only = rules_.uniform_only;
        trial.spread = costs_.spread(way);
        candidate.forecast = forecaster_.forecast(trial, gaps[degree % 2], gaps[1 - degree % 2]);
        consider(candidate);
      }
      if (!any) break;  // Every higher degree costs more still.
    }
  }

  /// Finds the lower degree, if any, that saves most if every row tries it first.
  void add_first_tries() {
    Expansion way = best->expansion;
    for (way.first_degree = way.degree - 1; way.first_degree > 0; --way.first_degree) {
      const Forecast forecast =
          forecaster_.forecast_first_tries(way.first_degree, costs_.rounding(way));
      // The last group of a block's retries is half empty on average.
      way.retried = forecast.misses / costs_.m + 0.15;
      const double cycles = costs_.of(way, outliers()).cycles + best->exact_cycles;
      if (!(cycles < best->cost.cycles)) break;
      best->expansion = way;
      best->first_forecast = forecast;
      best->cost.cycles = cycles;
    }
  }

  bool applies(const Expansion& way) const {
    const bool can_lean =
        costs_.sums_features && !rules_.uniform_only && way.degree > 0 && way.degree % 2 == 0;
    const bool fits_float = rules_.float_fits && !rules_.needs_double && way.degree <= 12 &&
                            analysis_.keys->weight_range <= 25;
    return (can_lean || !way.lean) && (fits_float || way.in_double);
  }

  void consider(Candidate& candidate) {
    const double misses = candidate.forecast.misses;
    if (misses > (rules_.forced ? 0.1 : 0.75) * costs_.m) return;
    candidate.exact_cycles = costs_.exact_rows(misses, !rules_.float_fits).cycles;
    candidate.cost = {candidate.cost.cycles + candidate.exact_cycles,
                      std::max(candidate.cost.bytes, costs_.exact_rows(0, true).bytes)};
    const std::string excess = past_limits(candidate);
    if (excess.empty() && candidate.cost.cycles < to_beat()) best = candidate;
    if (excess.empty()) return;
    refusal = text("logits of up to ", analysis_.largest_radius, " need ",
                   describe_expansion(variables(), candidate.expansion.degree), ", ", excess);
  }

  Index variables() const { return costs_.head.weights.support->size(); }

  std::string past_limits(const Candidate& candidate) const {
    const double memory_limit = costs_.context.memory_limit();
    if (monomial_count(variables(), candidate.expansion.degree) > limits::terms)
      return text("past the limit of ", limits::terms, " terms");
    if (candidate.cost.bytes > memory_limit)
      return text("and ", candidate.cost.bytes, " bytes, past options.memory_limit of ",
                  memory_limit);
    if (candidate.cost.cycles > std::max(most_forced_cycles, most_forced_slowdown * rules_.tiled))
      return text("which would take ", candidate.cost.cycles / rules_.tiled,
                  " times as long as the exact kernel");
    return {};
  }

  const ExpansionCosts& costs_;
  const Analysis& analysis_;
  const Forecaster& forecaster_;
  SearchRules rules_;
};

}  // namespace fastrope::FASTROPE_DETAIL

// Goes up through the degrees for the cheapest expansion that is expected to meet the tolerance.
#pragma once

#include <algorithm>
#include <cmath>
#include <string>
#include <utility>

#include "fastrope/engine/planner/costs.hpp"
#include "fastrope/engine/planner/forecast.hpp"
#include "fastrope/methods/fft/noise.hpp"

namespace fastrope::detail {

/// A forced expansion is refused if it is expected to take over this many cycles (about a minute)
/// and also over this many times as long as the exact kernel.
inline constexpr double most_forced_cycles = 0x1p38;
inline constexpr double most_forced_slowdown = 1000;

/// Envelopes are fitted to the logits of all rows together. Where rows differ, this share is taken
/// to miss beyond the forecast: it was 0 to 11% on trained heads. So a long sequence, whose exact
/// rows are dear, takes the higher degree of a minimax polynomial.
inline constexpr double unforeseen_misses = 0.04;

struct Candidate {
  Expansion expansion;
  Forecast forecast;
  Cost cost;
  double exact_cycles = 0;    // the part of the cost that goes into rows that miss
  Forecast first_forecast{};  // of the expansion's first tries
};

/// What a search may choose from, and what it must beat.
struct SearchRules {
  bool tries_low_rank = false;
  bool tries_fft = false;
  bool forced = false;
  bool float_fits = false;  // the rounding of an exact row in float is within the tolerance
  FftNoise fft_noise;
  double tiled = 0;  // cycles
};

struct Search {
  const Head& head;
  const Context& context;
  const Analysis& analysis;
  const Forecaster& forecaster;
  SearchRules rules;

  Candidate best{};       // tiled if there is none
  std::string refusal{};  // set if the first that would do is past the limits

  void run() {
    if (!rules.forced) best.cost.cycles = rules.tiled;
    const Costs costs(head, context);
    Forecaster::Gaps gaps[2];
    for (int degree = 0; degree <= limits::degree && refusal.empty(); ++degree) {
      bool any = false;
      const Expansion low_rank(Method::low_rank, degree);
      const Expansion fft(Method::fft, degree);
      const Expansion ways[] = {low_rank.as_float().as_lean(),
                                low_rank.as_float(),
                                low_rank.as_lean(),
                                low_rank,
                                fft.as_float(),
                                fft};
      for (const Expansion& way : ways) {
        Candidate candidate{way, {}, {}};
        if (!applies(candidate.expansion)) continue;
        candidate.cost = costs.of(candidate.expansion, outliers());
        if (candidate.cost.cycles >= best.cost.cycles) continue;
        if (!std::exchange(any, true)) gaps[degree % 2] = forecaster.gaps(degree);
        Forecaster::Trial trial;
        trial.degree = degree;
        trial.lean = way.lean;
        trial.has_chord = way.method == Method::low_rank && !way.lean;
        trial.rounding = rounding(way);
        candidate.forecast = forecaster.forecast(trial, gaps[degree % 2], gaps[1 - degree % 2]);
        consider(candidate, costs);
      }
      if (!any) break;  // every higher degree costs more still
    }
    if (best.expansion.method == Method::low_rank) add_first_tries(costs);
  }

 private:
  Outliers outliers() const {
    return {length(analysis.keys->exact_keys), analysis.keys->mild_outlier_norm > 0};
  }

  /// Finds the lower degree, if any, that saves most if every row tries it first.
  void add_first_tries(const Costs& costs) {
    Expansion way = best.expansion;
    for (way.first_degree = way.degree - 1; way.first_degree > 0; --way.first_degree) {
      const Forecast forecast =
          forecaster.forecast_first_tries(way.first_degree, rounding(best.expansion));
      // The last group of a block's retries is half empty on average.
      way.retried = forecast.misses / static_cast<double>(head.m()) + 0.15;
      const double cycles = costs.of(way, outliers()).cycles + best.exact_cycles;
      if (!(cycles < best.cost.cycles)) break;
      best.expansion = way;
      best.first_forecast = forecast;
      best.cost.cycles = cycles;
    }
  }

  bool applies(const Expansion& expansion) const {
    if (expansion.lean && (expansion.degree == 0 || expansion.degree % 2 != 0)) return false;
    return (expansion.method == Method::fft ? rules.tries_fft : rules.tries_low_rank) &&
           (expansion.in_double ||
            (rules.float_fits && expansion.degree <= 12 && analysis.keys->weight_range <= 25));
  }

  double rounding(const Expansion& expansion) const {
    if (expansion.method == Method::fft) {
      const double additions = 1.2 * GroupCounts(*head.weights.support, expansion.degree).alphas;
      return (expansion.in_double ? rules.fft_noise.in_double : rules.fft_noise.in_float) *
             fft_rounding(head, expansion.degree, additions, expansion.in_double);
    }
    const Index terms = std::min(monomial_count(head.d(), expansion.degree), limits::terms);
    return feature_rounding(expansion.in_double, 4, expansion.degree, terms,
                            static_cast<double>(head.n()) / keys_per_sum);
  }

  void consider(Candidate& candidate, const Costs& costs) {
    if (candidate.forecast.misses > (rules.forced ? 0.1 : 0.75) * static_cast<double>(head.m()))
      return;
    double misses = candidate.forecast.misses;
    if (analysis.rows_differ && !candidate.forecast.uniform)
      misses += unforeseen_misses * static_cast<double>(head.m());
    candidate.exact_cycles = costs.exact_rows(misses, !rules.float_fits).cycles;
    candidate.cost = {candidate.cost.cycles + candidate.exact_cycles,
                      std::max(candidate.cost.bytes, costs.exact_rows(0, true).bytes)};
    const std::string excess = past_limits(candidate);
    if (excess.empty() && candidate.cost.cycles < best.cost.cycles) best = candidate;
    if (!excess.empty())
      refusal = text("logits of up to ", analysis.largest_radius, " need ",
                     describe_expansion(head.weights.support->size(), candidate.expansion.degree),
                     ", ", excess);
  }

  std::string past_limits(const Candidate& candidate) const {
    if (monomial_count(head.weights.support->size(), candidate.expansion.degree) > limits::terms)
      return text("past the limit of ", limits::terms, " terms");
    if (candidate.cost.bytes > context.memory_limit())
      return text("and ", candidate.cost.bytes, " bytes, past options.memory_limit of ",
                  context.memory_limit());
    if (candidate.cost.cycles > std::max(most_forced_cycles, most_forced_slowdown * rules.tiled))
      return text("which would take ", candidate.cost.cycles / rules.tiled,
                  " times as long as the exact kernel");
    return {};
  }
};

}  // namespace fastrope::detail

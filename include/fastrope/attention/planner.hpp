// Chooses the cheapest method that meets the tolerance on one head, and says why.
#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <string>
#include <utility>

#include "fastrope/attention/costs.hpp"
#include "fastrope/attention/forecast.hpp"
#include "fastrope/core/report.hpp"
#include "fastrope/methods/decode.hpp"

namespace fastrope::detail {

struct Decision {
  Plan plan;
  double cycles = 0;
  bool in_double = false;   // for tiled
  double exact_logits = 0;  // bounds scale · Σ |q||W||k| plus the bias
  std::unique_ptr<Approximation> approximation;
};

/// Whether the rounding of tiled in float, as it is in practice, could come near a tolerance.
inline bool float_may_miss(double tolerance, double logit_bound, double largest_value) {
  return tolerance > 0 && tolerance < unit_roundoff<float> * (16 + 4 * logit_bound) * largest_value;
}

/// Why `method` does not apply to a head at any tolerance, or null.
inline const char* obstacle(const Head& head, Method method) {
  if (head.has_masks()) return "a mask is not a function of the lag";
  if (head.soft_cap > 0) return "a soft cap is not part of the expansion";
  if (head.sink > -infinity) return "a sink logit is not part of the expansion";
  if (method == Method::fft)
    return convolution_length(head) > max_fft_length ? "the transforms would be too long" : nullptr;
  if (!head.is_rotary) return "general weights do not factor by position";
  if (head.bias != nullptr) return "a bias by lag does not factor by position";
  return head.n() > 0 && head.highest < head.m() - 1 ? "a left window is not a prefix of the keys"
                                                     : nullptr;
}

inline const char* reason_without_planning(const Options& options) {
  if (options.method != Method::automatic) return "the caller asked for this method";
  return options.tolerance == 0 ? "a tolerance of 0 asks for the exact result"
                                : "an expansion costs more than it saves on so few queries";
}

class Planner {
 public:
  Planner(const Head& head, const Survey& survey, const Options& options, const Context& context)
      : head_(head),
        survey_(survey),
        options_(options),
        context_(context),
        costs_(head, context),
        forced_(options.method == Method::fft || options.method == Method::low_rank),
        wide_(survey.needs_double ||
              float_may_miss(options.tolerance, survey.absolute_bound, survey.v.entry)) {}

  /// Throws MethodUnavailable or LimitExceeded if a forced method cannot run.
  Decision decide() {
    if (!forced_ && (options_.method != Method::automatic || options_.tolerance == 0 ||
                     head_.m() <= most_decode_queries)) {
      return exact(reason_without_planning(options_));
    }
    if (const char* const why = obstacle(head_, forced_ ? options_.method : Method::fft))
      return exact(why);
    if (head_.n() == 0) {
      Decision nothing = exact_decision("no query sees a key");
      if (forced_) nothing.plan.method = options_.method;
      return nothing;
    }
    if (options_.tolerance == 0)
      return exact("options.tolerance is 0, and an expansion needs one > 0");
    if (!forced_ && !may_pay())
      return exact(text("no expansion for logits of up to ", survey_.logit_bound,
                        " is cheaper than the exact kernel at this length"));
    return analyse();
  }

 private:
  struct Candidate {
    Method method = Method::tiled;
    bool wide = true;
    Forecast forecast;
    Cost cost;
    double exact_cycles = 0;
  };

  Decision exact_decision(std::string reason) const {
    Decision decision;
    Plan& plan = decision.plan;
    plan.method = options_.method == Method::naive ? Method::naive : Method::tiled;
    plan.logit_bound = survey_.logit_bound;
    plan.reason = std::move(reason);
    plan.instruction_set = context_.instruction_set();
    const double naive =
        packed_bytes(head_, 16) +
        16 * static_cast<double>(head_.m() * head_.d() + head_.n() * context_.threads());
    plan.memory = static_cast<std::size_t>(
        plan.method == Method::naive ? naive
                                     : tiled_bytes(head_, wide_ ? 8 : 4, context_.threads()));
    decision.cycles = costs_.tiled(wide_);
    decision.in_double = wide_;
    return decision;
  }

  template <class Error = MethodUnavailable>
  Decision exact(std::string reason) const {
    if (forced_)
      fail<Error>("options.method is ", to_string(options_.method), ", which cannot run on head ",
                  head_.index, " in batch entry ", head_.batch, ": ", reason);
    return exact_decision(std::move(reason));
  }

  bool tries(Method method) const {
    return (!forced_ || options_.method == method) && obstacle(head_, method) == nullptr;
  }

  Cost cost_of(Method method, int degree, bool wide, Index outliers) const {
    return method == Method::fft ? costs_.fft(degree, outliers)
                                 : costs_.low_rank(degree, wide, outliers);
  }

  /// Whether the analysis is worth its time: either that is nothing beside the exact kernel's, or
  /// a glance at the data suggests a degree that would win.
  bool may_pay() const {
    const double budget = costs_.tiled(wide_) - costs_.analysis();
    if (costs_.analysis() < 0.01 * budget) return true;
    const Method method = tries(Method::low_rank) ? Method::low_rank : Method::fft;
    if (cost_of(method, 1, false, 0).cycles > budget) return false;
    const Glance glance(head_, context_);
    const double radius = 1.3 * glance.deviation * std::sqrt(static_cast<double>(head_.d()));
    // The mean gap of an envelope for normal logits, by the parity of its degree.
    double gaps[2] = {radius, radius * radius / 4};
    for (int degree = 0; degree <= limits::degree; ++degree) {
      double& gap = gaps[degree % 2];
      if (degree > 0 && cost_of(method, degree, false, 0).cycles > budget) break;
      if (1.5 * gap * glance.half_span <= options_.tolerance) return true;
      gap *= glance.deviation * glance.deviation * std::floor(degree / 2.0 + 1) /
             ((degree + 2) * (degree + 3));
    }
    return false;
  }

  Decision analyse() {
    Analysis analysis(head_, survey_, context_);
    double spread = 1;  // of the FFT's noise over a typical row's sum
    if (tries(Method::fft)) spread = measure_lags();
    const double exact_logits = survey_.absolute_bound + largest_bias_;
    const double least = exact_row_bound<double>(head_, analysis.frame, exact_logits);
    if (!(least <= options_.tolerance))
      return exact(text("rounding alone may reach ", least, ", above the tolerance of ",
                        options_.tolerance));
    const double in_float = exact_row_bound<float>(
        head_, analysis.frame, std::abs(head_.scale) * survey_.q.norm * analysis.frame.inlier_norm);
    const bool float_fits = !survey_.needs_double && in_float <= options_.tolerance;

    const Forecaster forecaster(head_, analysis, options_.tolerance - least);
    const Index outliers = length(analysis.exact_keys);
    const double tiled = costs_.tiled(wide_);
    Candidate best;
    if (!forced_) best.cost.cycles = tiled;
    std::string refusal;
    for (int degree = 0; degree <= limits::degree && refusal.empty(); ++degree) {
      const Index terms = monomial_count(head_.support->size(), degree);
      double gap = -1;
      for (Candidate candidate :
           {Candidate{Method::low_rank, false, {}, {}}, Candidate{Method::low_rank, true, {}, {}},
            Candidate{Method::fft, true, {}, {}}}) {
        const bool is_fft = candidate.method == Method::fft;
        if (!tries(candidate.method) ||
            (!candidate.wide && (!float_fits || degree > 12 || analysis.weight_range > 25)))
          continue;
        candidate.cost = cost_of(candidate.method, degree, candidate.wide, outliers);
        if (candidate.cost.cycles >= best.cost.cycles) continue;
        if (gap < 0) gap = forecaster.mean_gap(degree);
        const auto counted = static_cast<double>(std::min(terms, limits::terms));
        const double rounding =
            is_fft ? spread * convolution_rounding(convolution_length(head_), degree, counted)
                   : feature_rounding(candidate.wide, 4, degree, std::min(terms, limits::terms),
                                      static_cast<double>(head_.n()) / keys_per_sum);
        candidate.forecast = forecaster.forecast(degree, gap, rounding);
        if (candidate.forecast.misses > (forced_ ? 0.1 : 0.75) * static_cast<double>(head_.m()))
          continue;
        const Cost misses = costs_.exact_rows(candidate.forecast.misses, !float_fits);
        candidate.exact_cycles = misses.cycles;
        candidate.cost = {candidate.cost.cycles + misses.cycles,
                          std::max(candidate.cost.bytes, costs_.exact_rows(0, true).bytes)};
        const std::string excess = past_limits(candidate, terms, tiled);
        if (excess.empty() && candidate.cost.cycles < best.cost.cycles) best = candidate;
        if (!excess.empty())
          refusal = text("logits of up to ", analysis.largest_radius, " need ",
                         describe_expansion(head_.support->size(), degree), ", ", excess);
      }
      if (gap < 0) break;  // every higher degree costs more still
    }
    if (best.method != Method::tiled) return approximate(best, analysis, forecaster);
    if (!refusal.empty()) return exact<LimitExceeded>(refusal);
    if (!forced_)
      return exact(text("no expansion for logits of up to ", analysis.largest_radius,
                        ", centred, is cheaper than the exact kernel at this length"));
    // Name the expansion that the tolerance would take if nothing were rounded.
    int degree = 0;
    while (degree < 1 << 16 &&
           !(log_minimax_error(analysis.largest_radius, degree) + std::log(analysis.half_span) <=
             std::log(options_.tolerance)))
      ++degree;
    return exact(text("logits of up to ", analysis.largest_radius, " need about ",
                      describe_expansion(head_.support->size(), degree),
                      ", and its rounding would exceed the tolerance of ", options_.tolerance));
  }

  static double log_minimax_error(double radius, int degree) {
    const double k = degree + 1;
    return k * std::log(radius / 2) - (k * std::log(k) - k);
  }

  double measure_lags() {
    const LagFactors lags(head_);
    largest_bias_ = lags.largest;
    double sum = 0;
    double squares = 0;
    for (Index r = 0; r < head_.lags(); ++r) {
      sum += lags.factors[r];
      squares += lags.factors[r] * lags.factors[r];
    }
    const double row_sum =
        sum * head_.pairs() / static_cast<double>(head_.m()) / static_cast<double>(head_.lags());
    return 8 * std::sqrt(squares * static_cast<double>(head_.n())) / row_sum;
  }

  std::string past_limits(const Candidate& candidate, Index terms, double tiled) const {
    if (terms > limits::terms) return text("past the limit of ", limits::terms, " terms");
    if (candidate.cost.bytes > context_.memory_limit())
      return text("and ", candidate.cost.bytes, " bytes, past options.memory_limit of ",
                  context_.memory_limit());
    if (candidate.cost.cycles > std::max(limits::forced_cycles, limits::forced_slowdown * tiled)) {
      return text("which would take ", candidate.cost.cycles / tiled,
                  " times as long as the exact kernel");
    }
    return {};
  }

  Decision approximate(const Candidate& best, Analysis& analysis,
                       const Forecaster& forecaster) const {
    const int degree = best.forecast.degree;
    const Index terms = monomial_count(head_.support->size(), degree);
    Decision decision =
        exact_decision(forced_ ? reason_without_planning(options_)
                               : text("degree ", degree, " meets the tolerance, at an estimated ",
                                      std::round(10 * costs_.tiled(wide_) / best.cost.cycles) / 10,
                                      " times the speed of the exact kernel"));
    decision.cycles = best.cost.cycles;
    decision.exact_logits = survey_.absolute_bound + largest_bias_;
    decision.approximation = std::make_unique<Approximation>();
    Approximation& approximation = *decision.approximation;
    approximation.envelopes = forecaster.envelopes(best.forecast);
    approximation.frame = std::move(analysis.frame);
    approximation.exact_keys = std::move(analysis.exact_keys);
    approximation.degree = degree;
    approximation.in_double = best.wide;
    approximation.allows_float = !survey_.needs_double;
    approximation.largest_bias = largest_bias_;
    approximation.chunk = costs_.chunk(terms, best.wide);
    approximation.tolerance = options_.tolerance;
    approximation.exact_share = best.exact_cycles / best.cost.cycles;

    Plan& plan = decision.plan;
    plan.method = best.method;
    plan.error_bound = options_.tolerance;
    plan.logit_bound = approximation.envelopes.back().radius;
    plan.degree = degree;
    plan.terms = terms;
    plan.exact_rows = static_cast<Index>(best.forecast.misses);
    plan.exact_keys = length(approximation.exact_keys);
    plan.memory = static_cast<std::size_t>(
        std::max(best.cost.bytes, best.method == Method::fft ? costs_.fft_memory(degree) : 0));
    return decision;
  }

  const Head& head_;
  const Survey& survey_;
  const Options& options_;
  const Context& context_;
  Costs costs_;
  bool forced_;
  bool wide_;
  double largest_bias_ = 0;
};

}  // namespace fastrope::detail

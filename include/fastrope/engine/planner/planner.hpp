// Chooses the cheapest method that meets the tolerance on one head, and says why.
#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <string>
#include <utility>

#include "fastrope/engine/planner/decision.hpp"
#include "fastrope/engine/planner/logit_sample.hpp"
#include "fastrope/engine/planner/search.hpp"
#include "fastrope/methods/tiled/tiled.hpp"

namespace fastrope::detail {

class Planner {
 public:
  /// The heads of one call share `keys`.
  Planner(const Head& head, const Survey& survey, const Options& options, const Context& context,
          KeyAnalysisCache& keys)
      : head_(head),
        survey_(survey),
        options_(options),
        context_(context),
        keys_(keys),
        costs_(head, context),
        forced_(options.method == Method::fft || options.method == Method::low_rank),
        direct_(choose_direct(head, survey, options)),
        wide_(direct_.precision != Precision::in_float) {}

  /// Throws MethodUnavailable or LimitExceeded if a forced method cannot run.
  Decision decide() {
    if (options_.method == Method::sparse && !direct_.sparse) refuse_sparse();
    if (direct_.sparse)
      direct_.sparse = may_have_faint_keys(head_, survey_, context_, options_.tolerance);
    if (!forced_ && (options_.method != Method::automatic || options_.tolerance == 0 ||
                     has_few_queries(head_, head_.m()))) {
      return exact(reason_without_planning(options_));
    }
    if (!tries(Method::low_rank) && !tries(Method::fft)) {
      const Method nearest = head_.weights.is_rotary ? Method::low_rank : Method::fft;
      return exact(obstacle(head_, forced_ ? options_.method : nearest));
    }
    if (!sees_any_key()) return exact_decision("no query sees a key");
    if (options_.tolerance == 0)
      return exact("options.tolerance is 0, and an expansion needs one > 0");
    const Method likely = tries(Method::low_rank) ? Method::low_rank : Method::fft;
    if (!forced_ && !may_pay(head_, context_, likely, options_.tolerance, costs_.tiled(wide_)))
      return exact(text("no expansion for logits of up to ", survey_.logit_bound,
                        " is cheaper than the exact kernel at this length"));
    return analyse();
  }

 private:
  Decision exact_decision(std::string reason) const {
    Decision decision;
    decision.direct = direct_;
    decision.against_expansion = std::move(reason);
    decision.cycles = costs_.tiled(wide_);
    Plan& plan = decision.plan;
    describe_direct(plan, head_, survey_, direct_, decision.against_expansion, options_);
    plan.instruction_set = context_.instruction_set();
    plan.memory =
        static_cast<std::size_t>(direct_.precision == Precision::in_long_double
                                     ? naive_bytes(head_, context_.threads())
                                     : tiled_bytes(head_, wide_ ? 8 : 4, context_.threads()));
    return decision;
  }

  template <class Error>
  [[noreturn]] void refuse(const std::string& reason) const {
    fail<Error>("options.method is ", to_string(options_.method), ", which cannot run on head ",
                head_.id.query_head, " in batch entry ", head_.id.batch, ": ", reason);
  }

  [[noreturn]] void refuse_sparse() const {
    const double least =
        DirectRounding(head_, survey_, longest_chain(head_)).bound({Precision::in_double, true});
    refuse<MethodUnavailable>(options_.tolerance == 0
                                  ? "options.tolerance is 0, and dropping keys needs one > 0"
                                  : text("rounding alone may reach ", least,
                                         ", above the tolerance of ", options_.tolerance));
  }

  template <class Error = MethodUnavailable>
  Decision exact(std::string reason) const {
    if (forced_) refuse<Error>(reason);
    return exact_decision(std::move(reason));
  }

  bool sees_any_key() const {
    for (Index i = 0; i < head_.m() && head_.n() > 0; ++i) {
      if (head_.sees_keys(i)) return true;
    }
    return false;
  }

  bool tries(Method method) const {
    return (!forced_ || options_.method == method) && obstacle(head_, method) == nullptr;
  }

  Decision analyse() {
    const Analysis analysis(head_, survey_, context_, keys_);
    if (mask_swamps_logits(analysis))
      return exact_decision(text("options.additive_mask adds about ",
                                 analysis.centring().weight_shift,
                                 " to every logit, and an expansion would round them away"));
    const ValueColumn* const values = analysis.values->columns.data();
    SearchRules rules;
    rules.tries_low_rank = tries(Method::low_rank);
    rules.tries_fft = tries(Method::fft);
    rules.forced = forced_;
    rules.tiled = costs_.tiled(wide_);
    if (rules.tries_fft) rules.fft_noise = measure_lags();
    const double exact_logits = survey_.absolute_bound + largest_bias_;
    const double least = exact_row_bound<double>(head_, values, exact_logits);
    if (!(least <= options_.tolerance))
      return exact(text("rounding alone may reach ", least, ", above the tolerance of ",
                        options_.tolerance));
    const double in_float = exact_row_bound<float>(
        head_, values,
        std::abs(head_.logits.scale) * survey_.tokens.query_norm * analysis.centring().inlier_norm);
    rules.float_fits = !survey_.needs_double && in_float <= options_.tolerance;

    const Forecaster forecaster(head_, analysis, options_.tolerance - least);
    Search search{head_, context_, analysis, forecaster, rules};
    search.run();
    if (search.best.expansion.method != Method::tiled)
      return approximate(search.best, analysis, forecaster);
    if (!search.refusal.empty()) return exact<LimitExceeded>(search.refusal);
    if (!forced_)
      return exact(text("no expansion for logits of up to ", analysis.largest_radius,
                        ", centred, is cheaper than the exact kernel at this length"));
    // Name the expansion that the tolerance would take if nothing were rounded.
    int degree = 0;
    while (degree < 1 << 16 && !(log_minimax_error(analysis.largest_radius, degree) +
                                     std::log(analysis.values->half_span) <=
                                 std::log(options_.tolerance)))
      ++degree;
    return exact(text("logits of up to ", analysis.largest_radius, " need about ",
                      describe_expansion(head_.weights.support->size(), degree),
                      ", and its rounding would exceed the tolerance of ", options_.tolerance));
  }

  /// An expansion adds the mask to the logarithm of each key's weight as it is, while the exact
  /// kernel first takes off what the keys share. A padded row may lie wholly under the lowest
  /// float.
  bool mask_swamps_logits(const Analysis& analysis) const {
    const double shared = std::abs(analysis.centring().weight_shift);
    const double reach = std::max(analysis.values->half_span, 1.0);
    return head_.masks.additive.data != nullptr && shared > 1e4 &&
           64 * unit_roundoff<double> * shared * reach > options_.tolerance;
  }

  static double log_minimax_error(double radius, int degree) {
    const double k = degree + 1;
    return k * std::log(radius / 2) - (k * std::log(k) - k);
  }

  /// Finds the largest bias, and returns SearchRules::fft_noise.
  FftNoise measure_lags() {
    const LagFactors lags(head_, least_log_factor<double>);
    largest_bias_ = lags.largest;
    return {head_, lags};
  }

  Decision approximate(const Candidate& best, const Analysis& analysis,
                       const Forecaster& forecaster) const {
    const int degree = best.expansion.degree;
    const Index terms = monomial_count(head_.weights.support->size(), degree);
    Decision decision;
    decision.plan.instruction_set = context_.instruction_set();
    decision.plan.reason = forced_
                               ? reason_without_planning(options_)
                               : text("degree ", degree, " meets the tolerance, at an estimated ",
                                      std::round(10 * costs_.tiled(wide_) / best.cost.cycles) / 10,
                                      " times the speed of the exact kernel");
    decision.cycles = best.cost.cycles;
    decision.exact_logits = survey_.absolute_bound + largest_bias_;
    std::copy_n(analysis.values->columns.data(), head_.dv(), decision.values.resize(head_.dv()));
    decision.approximation = std::make_unique<ExpansionPlan>();
    ExpansionPlan& approximation = *decision.approximation;
    approximation.envelopes =
        forecaster.envelopes(degree, best.expansion.lean, best.forecast, context_);
    if (best.expansion.first_degree >= 0)
      approximation.first_tries =
          forecaster.envelopes(best.expansion.first_degree, false, best.first_forecast, context_);
    if (best.expansion.method == Method::low_rank)
      approximation.mild_outlier_norm = analysis.keys->mild_outlier_norm;
    approximation.centring = Centring(analysis.centring());
    approximation.exact_keys = std::vector<Index>(analysis.keys->exact_keys);
    approximation.degree = degree;
    approximation.lean = best.expansion.lean;
    approximation.in_double = best.expansion.in_double;
    approximation.allows_float = !survey_.needs_double;
    approximation.largest_bias = largest_bias_;
    approximation.chunk = costs_.chunk(best.expansion);
    approximation.tolerance = options_.tolerance;
    approximation.exact_share = best.exact_cycles / best.cost.cycles;

    Plan& plan = decision.plan;
    plan.method = best.expansion.method;
    plan.error_bound = options_.tolerance;
    plan.logit_bound = approximation.radius();
    plan.degree = degree;
    plan.terms = terms;
    plan.exact_rows = static_cast<Index>(best.forecast.misses);
    plan.exact_keys = length(approximation.exact_keys);
    plan.memory = static_cast<std::size_t>(
        std::max(best.cost.bytes,
                 best.expansion.method == Method::fft ? costs_.fft_memory(best.expansion) : 0));
    return decision;
  }

  const Head& head_;
  const Survey& survey_;
  const Options& options_;
  const Context& context_;
  KeyAnalysisCache& keys_;
  Costs costs_;
  bool forced_;
  DirectChoice direct_;
  bool wide_;
  double largest_bias_ = 0;
};

}  // namespace fastrope::detail

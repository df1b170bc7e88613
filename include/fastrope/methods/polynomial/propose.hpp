// How fft and low_rank propose themselves for a head: a quick look, an analysis, and then a search.
#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <optional>
#include <vector>

#include "fastrope/methods/polynomial/execute.hpp"
#include "fastrope/methods/polynomial/search.hpp"
#include "fastrope/methods/tiled/entry.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Both methods use one analysis of a head, and the heads that share their keys use one of those.
struct AnalysisNotes : MethodData {
  KeyAnalysisCache keys;
  const Head* head = nullptr;
  Owned<Analysis> analysis;  // of that head
};

class ExpansionProposal {
 public:
  ExpansionProposal(Assignment& own, const Setting& setting, Notes& notes, ExpansionCosts& costs)
      : own_(own),
        head_(*own.head),
        setting_(setting),
        notes_(notes),
        costs_(costs),
        tolerance_(setting.tolerance_of(own)) {
    rules_.forced = !setting.is_automatic();
  }

  /// As MethodEntry::propose.
  Objection make() {
    if (!rules_.forced && has_few_queries(head_, head_.m()))
      return {reason_without_planning(setting_.options)};
    const Precision exact = exact_precision(own_, setting_);
    if (!sees_any_key()) {
      choose_tiled(own_, setting_, exact);
      own_.why = "no query sees a key";
      return {};
    }
    if (tolerance_ == 0) return objection_to_no_error(setting_.options, "an expansion");
    rules_.tiled = costs_.whole(exact != Precision::in_float);
    if (!rules_.forced) rules_.to_beat = std::min(rules_.tiled, own_.choice.cycles);

    AnalysisNotes& kept = notes_.get<AnalysisNotes>();
    if (kept.head != &head_) {
      if (!rules_.forced && !analysis_may_pay()) return too_slow(own_.survey.logit_bound, "");
      kept.analysis.reset(new Analysis(head_, own_.survey, setting_.context, kept.keys));
      kept.head = &head_;
    }
    return search(*kept.analysis);
  }

 private:
  static Objection too_slow(double logit_bound, const char* remark) {
    return {text("no expansion for logits of up to ", logit_bound, remark,
                 " is cheaper than the exact kernel at this length")};
  }

  bool sees_any_key() const {
    for (Index i = 0; i < head_.m() && head_.n() > 0; ++i) {
      if (head_.sees_keys(i)) return true;
    }
    return false;
  }

  /// Whether the analysis is worth its time: either that is nothing beside the exact kernel's, or a
  /// sample suggests a degree that would win.
  bool analysis_may_pay() const {
    // An expansion must promise to save a tenth, as the analysis is wasted if it then does not.
    const double budget = 0.9 * rules_.tiled - costs_.analysis();
    if (costs_.analysis() < 0.012 * budget) return true;
    const auto affords = [&](int degree, bool lean) {
      constexpr Outliers likely_outliers{2, true};
      return costs_.of({degree, false, lean}, likely_outliers).cycles <= budget;
    };
    if (!affords(1, false)) return false;

    const LogitSample& sample = sample_logits(head_, setting_.context, notes_);
    // With few coordinates the rows differ in length, and the long ones set the degree.
    const auto d = static_cast<double>(std::max<Index>(head_.d(), 2));
    const double deviation = sample.deviation * (1 + 1.2 / d);
    const double radius = 1.3 * deviation * std::sqrt(d);
    double lean = 1;  // for normal logits: what a lean envelope adds to the mean gap
    const auto passes = [&](double gap) { return 1.5 * gap * sample.half_span <= tolerance_; };
    for (int degree = 0; degree <= limits::degree; ++degree) {
      const double gap = normal_gap(degree, deviation, radius);
      const bool can_lean = costs_.sums_features && degree > 0 && degree % 2 == 0;
      if (can_lean) lean *= deviation * deviation / (2 * (degree - 1));
      if (can_lean && passes(lean + gap) && affords(degree, true)) return true;
      if (degree > 0 && !affords(degree, false)) break;
      if (passes(gap)) return true;
    }
    return false;
  }

  Objection search(const Analysis& analysis) {
    const Survey& survey = own_.survey;
    const ValueColumn* const values = analysis.values->columns.data();
    largest_bias_ = costs_.measure();
    const double least =
        exact_row_bound<double>(head_, values, survey.absolute_bound + largest_bias_);
    if (!(least <= tolerance_))
      return {text("rounding alone may reach ", least, ", above the tolerance of ", tolerance_)};
    const double inlier_logits =
        std::abs(head_.logits.scale) * survey.tokens.query_norm * analysis.centring().inlier_norm;
    rules_.float_fits =
        !survey.needs_double && exact_row_bound<float>(head_, values, inlier_logits) <= tolerance_;

    const double for_close_pairs = error_of_close_pairs_in_float(analysis);
    close_pairs_fit_float_ = for_close_pairs <= 0.05 * (tolerance_ - least);
    const Forecaster forecaster(
        head_, analysis, tolerance_ - least - (close_pairs_fit_float_ ? for_close_pairs : 0));
    const Search found(costs_, analysis, forecaster, rules_);
    if (found.best) {
      choose(*found.best, analysis, forecaster);
      return {};
    }
    if (!found.refusal.empty()) return {found.refusal, true};
    return rules_.forced ? spoilt_by_rounding(analysis)
                         : too_slow(analysis.largest_radius, ", centred,");
  }

  /// What a row would lose if the pairs within an exact reach were summed in float. A query's own
  /// cell is among them, so its bias gives an estimate of the top logit. Returns infinity if float
  /// is not allowed, as for values so close together that their underflow might count.
  double error_of_close_pairs_in_float(const Analysis& analysis) const {
    const double half_span = analysis.values->half_span;
    if (head_.grid() == nullptr || !head_.weights.is_rotary || half_span < 1e-20) return infinity;
    const double logits = own_.survey.absolute_bound;
    const double top_logit = logits + std::abs(head_.bias().at(0) - head_.logits.bias_offset);
    return close_rounding(head_, logits, top_logit) *
           std::max(2 * half_span, head_.output.wants_log_sum ? 1.0 : 0.0);
  }

  /// Names the expansion that the tolerance would take if nothing were rounded.
  Objection spoilt_by_rounding(const Analysis& analysis) const {
    const auto log_error = [&](double terms) {
      return terms * std::log(analysis.largest_radius / 2) - (terms * std::log(terms) - terms) +
             std::log(analysis.values->half_span);
    };
    int degree = 0;
    while (degree < 1 << 16 && !(log_error(degree + 1) <= std::log(tolerance_))) ++degree;
    return {text("logits of up to ", analysis.largest_radius, " need about ",
                 describe_expansion(head_.weights.support->size(), degree),
                 ", and its rounding would exceed the tolerance of ", tolerance_)};
  }

  double bytes_of(const Candidate& candidate) const {
    return std::max(candidate.cost.bytes, costs_.generous_bytes(candidate.expansion));
  }

  void choose(const Candidate& best, const Analysis& analysis, const Forecaster& forecaster) {
    const Context& context = setting_.context;
    const Expansion& way = best.expansion;
    own_.choice = {costs_.method, way.in_double ? Precision::in_double : Precision::in_float,
                   best.cost.cycles, bytes_of(best), Owned<MethodData>(new ExpansionChoice())};
    ExpansionChoice& choice = ExpansionChoice::of(own_);
    choice.exact_logits = own_.survey.absolute_bound + largest_bias_;
    std::copy_n(analysis.values->columns.data(), head_.dv(), choice.values.resize(head_.dv()));

    ExpansionPlan& plan = choice.plan;
    plan.envelopes = forecaster.envelopes(way.degree, way.lean, best.forecast, context);
    if (way.first_degree >= 0)
      plan.first_tries =
          forecaster.envelopes(way.first_degree, false, best.first_forecast, context);
    if (costs_.sums_features) plan.mild_outlier_norm = analysis.keys->mild_outlier_norm;
    plan.centring = Centring(analysis.centring());
    plan.exact_keys = std::vector<Index>(analysis.keys->exact_keys);
    plan.degree = way.degree;
    plan.lean = way.lean;
    plan.exact_reach = way.exact_reach;
    plan.close_pairs_fit_float = close_pairs_fit_float_;
    plan.absolute_logits = own_.survey.absolute_bound;
    plan.in_double = way.in_double;
    plan.allows_float = !own_.survey.needs_double;
    plan.largest_bias = largest_bias_;
    plan.chunk = costs_.chunk(way);
    plan.tolerance = tolerance_;
    plan.exact_share = best.exact_cycles / best.cost.cycles;
    // On a short head, even many exact rows cost less than a second pass would.
    const bool may_miss_by_noise = !way.in_double && costs_.method == Method::fft;
    if ((!best.forecast.uniform || may_miss_by_noise) && rules_.tiled > 4 * best.cost.cycles)
      plan_second_pass(choice, analysis, forecaster, best.forecast.uniform);

    Report& report = *own_.report = {};
    choice.describe(report, head_);
    report.method = costs_.method;
    report.error_bound = tolerance_;
    report.exact_rows = static_cast<Index>(best.forecast.misses);
    report.exact_keys = length(plan.exact_keys);
    report.instruction_set = context.instruction_set();
    if (rules_.forced) return;
    own_.why = text("degree ", way.degree, " meets the tolerance, at an estimated ",
                    std::round(10 * rules_.tiled / best.cost.cycles) / 10,
                    " times the speed of the exact kernel");
  }

  /// A minimax polynomial misses no row by its own error, so after one only double can help.
  void plan_second_pass(ExpansionChoice& choice, const Analysis& analysis,
                        const Forecaster& forecaster, bool follows_minimax) {
    SearchRules rules = rules_;
    rules.uniform_only = true;
    rules.needs_double = follows_minimax;
    rules.to_beat = rules.tiled;
    const std::optional<Candidate> second = Search(costs_, analysis, forecaster, rules).best;
    if (!second) return;
    choice.second = {second->expansion, forecaster.radius_of(second->forecast.classes - 1),
                     costs_.chunk(second->expansion), second->cost.cycles,
                     second->exact_cycles / second->cost.cycles};
    own_.choice.bytes = std::max(own_.choice.bytes, bytes_of(*second));
  }

  Assignment& own_;
  const Head& head_;
  const Setting& setting_;
  Notes& notes_;
  ExpansionCosts& costs_;
  double tolerance_;
  SearchRules rules_;
  double largest_bias_ = 0;
  bool close_pairs_fit_float_ = false;
};

/// MethodEntry::propose for the method whose ExpansionCosts these are.
template <class Costs>
Objection propose_expansion(Assignment& own, const Setting& setting, Notes& notes) {
  Costs costs(*own.head, setting.context);
  return ExpansionProposal(own, setting, notes, costs).make();
}

}  // namespace fastrope::FASTROPE_DETAIL

// Step two, plan: a choice of method for each head, from the proposals of the toolkit's methods.
#pragma once

#include <limits>
#include <string>
#include <utility>

#include "fastrope/core/option_table.hpp"
#include "fastrope/engine/head_list.hpp"
#include "fastrope/engine/survey.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// What is wanted for some heads.
enum class Goal {
  /// Forecasts alone.
  plan,
  /// Results, of which nothing may be written before every head has passed its checks.
  check_then_run,
  /// Results that the caller cannot see yet, as the output is staged or freshly allocated. A head
  /// may then be computed before its checks.
  run_then_check
};

/// Some heads, and everything that planning and executing them needs.
struct Work : Setting {
  const MethodList& methods;
  FeatureSet features;  // that the options need
  HeadList& heads;
  const FixedArray<Assignment>& assignments;  // one for each head
  Goal goal;
  double share;  // of the call's progress
};

/// Calls step(batch) on the heads for which is_wanted(assignment) holds, if there are any.
template <class IsWanted, class Step>
void with_batch(const Work& work, const IsWanted& is_wanted, const Step& step) {
  Buffer<Assignment*> wanted;
  Index count = 0;
  for (Assignment& own : work.assignments) {
    if (own.is_done || !is_wanted(own)) continue;
    if (count == 0) wanted.resize(work.assignments.size());
    wanted[count++] = &own;
  }
  if (count > 0) step(Batch{work, wanted.data(), count});
}

/// The features that one head needs.
inline FeatureSet features_of(const Head& head, FeatureSet of_options) {
  FeatureSet needed = of_options;
  if (head.logits.sink == -infinity) needed = needed.without({feature::sinks});
  if (head.masks.any() && head.n() > 0 && !head.masks.summary.repeats)
    needed = needed.with({feature::row_masks});
  if (!head.weights.is_rotary) needed = needed.with({feature::general_weights});
  if (head.weights.keys.fades()) needed = needed.with({feature::fading_weights});
  return needed;
}

/// Names one of the features that a method lacks.
inline Objection objection_to(Method method, FeatureSet lacking, const Options& options) {
  const std::string start = text(to_string(method), " does not support ");
  for (const Feature& of_head :
       {feature::fading_weights, feature::general_weights, feature::row_masks}) {
    if (lacking.has(of_head)) return {start + of_head.words};
  }
  for (const OptionRow& row : option_table) {
    if (lacking.has(row.feature) && row.is_set(options))
      return {text(start, row.feature.words, " (", row.name, ")")};
  }
  return {start + "this call"};
}

/// Whether a method is asked at all.
inline bool is_asked(const MethodEntry& entry, const Setting& setting) {
  return setting.is_automatic() ? entry.is_exact || setting.tolerance().any()
                                : setting.forces(entry.method);
}

/// Lets each method in turn improve on the choice for a surveyed head. If none that approximates
/// takes it, the reason is the objection of the one that came nearest to supporting it.
inline void choose_method(Assignment& own, const Work& work, Notes& notes) {
  const FeatureSet needed = features_of(*own.head, work.features);
  std::string nearest;
  int fewest_lacking = std::numeric_limits<int>::max();
  for (const MethodEntry& entry : work.methods) {
    if (!is_asked(entry, work)) continue;
    const FeatureSet lacking = needed.without(entry.supports);
    Objection objection = lacking.empty() ? entry.propose(own, work, notes)
                                          : objection_to(entry.method, lacking, work.options);
    if (objection.reason.empty()) continue;
    if (!work.is_automatic()) {
      const std::string message = text(
          "options.method is ", to_string(entry.method), ", which cannot run on head ",
          own.head->id.query_head, " in batch entry ", own.head->id.batch, ": ", objection.reason);
      objection.is_past_limit ? fail<LimitExceeded>(message) : fail<MethodUnavailable>(message);
    }
    if (lacking.count() >= fewest_lacking) continue;
    fewest_lacking = lacking.count();
    nearest = std::move(objection.reason);
  }
  if (own.why.empty()) own.why = std::move(nearest);
  if (own.why.empty() && work.context.gives_reports()) {
    const bool has_no_rival = work.is_automatic() && work.tolerance().any();
    own.why = has_no_rival ? "the toolkit has no expansion" : reason_without_planning(work.options);
  }
  own.report->reason.insert(0, own.why);
}

/// Surveys and plans the heads that are not done. Throws InvalidArgument for bad numbers, and
/// MethodUnavailable or LimitExceeded for a forced method that cannot run.
inline void plan(const Work& work) {
  with_batch(
      work, [](const Assignment&) { return true; },
      [&](const Batch& batch) {
        work.heads.resolve_support();
        survey_heads(batch);
        Notes notes;
        for (Assignment* own : batch) {
          own->choice = {};
          choose_method(*own, work, notes);
        }
      });
}

/// Gives a choice to the heads that some method would compute without a survey. As in
/// choose_method(), the last method in the list has the last word.
inline void plan_unsurveyed(const Work& work) {
  for (const MethodEntry& entry : work.methods) {
    if (entry.takes_unsurveyed == nullptr || !is_asked(entry, work)) continue;
    for (Assignment& own : work.assignments) {
      const Head& head = *own.head;
      if (head.m() == 0 || !features_of(head, work.features).without(entry.supports).empty() ||
          !entry.takes_unsurveyed(head, work.options))
        continue;
      own.choice.method = entry.method;
      own.choice.precision = head.has_double() ? Precision::in_double : Precision::in_float;
    }
  }
}

}  // namespace fastrope::FASTROPE_DETAIL

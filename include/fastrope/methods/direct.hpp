// What the methods that compute every logit share: naive, tiled, sparse and quantized. That is
// which precision meets a tolerance, and what their reports say.
#pragma once

#include <algorithm>
#include <string>
#include <utility>

#include "fastrope/methods/method.hpp"
#include "fastrope/methods/naive/naive.hpp"
#include "fastrope/methods/tiled/rounding.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// From this tolerance up, tiled stays in float on an estimate of its rounding. The worst case for
/// the logits of a trained model would send it to double, at half the speed, for errors that are
/// hundreds of times smaller in practice.
inline constexpr double least_estimated_tolerance = 0x1p-10;

/// Whether that holds for a head whose largest |V| is `value`, absolutely or relative to that.
inline bool allows_estimate(const Tolerance& tolerance, double value) {
  return std::max(tolerance.at(value), tolerance.relative) >= least_estimated_tolerance;
}

/// The rounding of one head, by the sizes of its numbers.
class DirectRounding {
 public:
  /// For a head that has not run yet, or runs with its keys packed.
  DirectRounding(const Head& head, const Survey& survey, double top_logit = 0)
      : head_(head), least_value_(survey.least_value), needs_double_(survey.needs_double) {
    inputs_.chain = longest_chain(head);
    inputs_.logit_bound = survey.absolute_bound;
    inputs_.top_logit = top_logit;
    inputs_.value = survey.tokens.value;
  }

  /// The same if the products of a logit are added only so deep; see chain_of().
  DirectRounding with_chain(Index chain) const {
    DirectRounding changed = *this;
    changed.inputs_.chain = chain;
    return changed;
  }

  /// The same if each weight has this relative error too.
  DirectRounding with_weight_error(double error) const {
    DirectRounding changed = *this;
    changed.inputs_.weight_error = error;
    return changed;
  }

  /// The same if a mean of the values is taken off them, as it is when keys may be dropped.
  DirectRounding centred(bool is_centred = true) const {
    DirectRounding changed = *this;
    changed.inputs_.centred = is_centred;
    return changed;
  }

  /// The proved worst case, in any output entry as it is stored and in any log-sum-exp.
  double bound(Precision precision) const {
    return computing_error(precision, inputs_) + storing();
  }
  double storing() const { return storing_error(head_, inputs_.value); }

  /// Where a mask and a bias favour different keys, their sum can swamp the logits.
  bool resolves_logits(Precision precision) const {
    return !(inputs_.top_logit >
             1.01 * inputs_.logit_bound + (precision == Precision::in_float ? 0x1p10 : 0x1p30));
  }

  /// Whether exact attention at this precision is as good as the tolerance asks, or as the output's
  /// type lets it be.
  bool suffices(Precision precision, const Tolerance& tolerance) const {
    if (precision == Precision::in_long_double) return true;
    if (precision == Precision::in_float && needs_double_) return false;
    if (!resolves_logits(precision) || !meets(precision, tolerance)) return false;
    if (tolerance.relative == 0 || least_value_ == inputs_.value) return true;
    // The rounding less the tolerance is convex in the largest |V|, so the two ends decide.
    DirectRounding at_least = *this;
    at_least.inputs_.value = least_value_;
    return at_least.meets(precision, tolerance);
  }

  /// The narrowest precision that suffices.
  Precision precision_for(const Tolerance& tolerance) const {
    if (suffices(Precision::in_float, tolerance)) return Precision::in_float;
    return suffices(Precision::in_double, tolerance) ? Precision::in_double
                                                     : Precision::in_long_double;
  }

 private:
  bool meets(Precision precision, const Tolerance& tolerance) const {
    const double allowed = tolerance.at(inputs_.value);
    if (allowed == 0) return true;
    // A 16-bit output's own rounding is so much larger that a wider sum would not show in it.
    const double room = allowed - (bytes_of(head_.output.rows.type) > 2 ? storing() : 0);
    if (computing_error(precision, inputs_) <= room) return true;
    if (precision == Precision::in_double) return double_suffices_by_estimate(allowed, room);
    return allows_estimate(tolerance, inputs_.value) && float_suffices_by_estimate(room);
  }

  /// An estimate, not a proof: the roundings of a logit's products mostly cancel, so it counts one
  /// for every 16 products, and at least 4.
  bool float_suffices_by_estimate(double room) const {
    RoundingInputs inputs = inputs_;
    inputs.assumed_roundings = std::max(4.0, static_cast<double>(inputs.chain) / 16);
    return computing_error(Precision::in_float, inputs) <= room;
  }

  /// An estimate, not a proof, as long double is a hundred times slower. It counts one rounding for
  /// every 3 products, which is what a sum of equal products reaches. Long double is also no help
  /// once the output's own rounding dwarfs the error of double, or dwarfs the tolerance.
  bool double_suffices_by_estimate(double tolerance, double room) const {
    constexpr double dwarfs = 64;
    RoundingInputs inputs = inputs_;
    inputs.assumed_roundings = 4 + static_cast<double>(inputs.chain) / 3;
    return computing_error(Precision::in_double, inputs) <= std::max(room, storing() / dwarfs) ||
           dwarfs * tolerance < storing();
  }

  [[gnu::noinline]] double computing_error(Precision precision,
                                           const RoundingInputs& inputs) const {
    if (precision == Precision::in_long_double)
      return naive_rounding(head_, inputs.logit_bound, inputs.value);
    return precision == Precision::in_float ? tiled_rounding<float>(head_, inputs)
                                            : tiled_rounding<double>(head_, inputs);
  }

  const Head& head_;
  RoundingInputs inputs_;
  double least_value_;
  bool needs_double_;
};

inline constexpr const char* reason_for_long_double =
    "; double is not accurate enough, so it runs in long double, far more slowly";

/// Starts the report on a head anew, for its choice. A forced method keeps its name, whatever
/// arithmetic it takes. The reason is `start` and then whatever must be said of the rounding.
[[gnu::noinline]] inline void describe_direct(Assignment& own, const Setting& setting,
                                              const DirectRounding& rounding,
                                              std::string start = {}) {
  const Precision precision = own.choice.precision;
  const double tolerance = setting.tolerance().at(own.survey.tokens.value);
  Report blank;
  Report& report = *own.report = std::move(blank);
  report.method = setting.is_automatic() ? own.choice.method : setting.options.method;
  report.logit_bound = own.survey.logit_bound;
  report.instruction_set = setting.context.instruction_set();
  report.rounding_bound = rounding.bound(precision);
  report.reason = std::move(start);
  if (precision == Precision::in_long_double && !setting.forces(Method::naive))
    report.reason += reason_for_long_double;
  if (tolerance == 0 || report.rounding_bound <= tolerance) return;
  if (rounding.storing() > tolerance) {
    report.reason += text("; an output in ", traits_of(own.head->output.rows.type).name,
                          " may round by more than the tolerance");
  } else if (precision == Precision::in_long_double) {
    report.reason += "; its rounding, up to rounding_bound, may exceed the tolerance";
  } else {
    report.reason +=
        "; only an estimate, not rounding_bound, puts its rounding within the tolerance";
  }
}

}  // namespace fastrope::FASTROPE_DETAIL

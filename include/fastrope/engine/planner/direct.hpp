// The rules for the methods that compute every logit: which precision meets a tolerance, and where
// dropping keys pays.
#pragma once

#include <algorithm>

#include "fastrope/core/report.hpp"
#include "fastrope/engine/survey.hpp"
#include "fastrope/methods/naive/naive.hpp"
#include "fastrope/methods/sparse/bound.hpp"

namespace fastrope::detail {

/// The tiled kernel works in the first two. The third is the naive method's.
enum class Precision { in_float, in_double, in_long_double };

/// How a head that takes no expansion is computed.
struct DirectChoice {
  Precision precision = Precision::in_float;
  bool sparse = false;

  bool operator==(const DirectChoice& other) const {
    return precision == other.precision && sparse == other.sparse;
  }
};

/// From this tolerance up, tiled stays in float on an estimate of its rounding. The worst case for
/// the logits of a trained model would send it to double, at half the speed, for errors that are
/// hundreds of times smaller in practice.
inline constexpr double least_estimated_tolerance = 0x1p-10;

/// The rounding of one head, by the sizes of its numbers.
class DirectRounding {
 public:
  /// `chain` is as for logit_roundings(). `top_logit` is as in TiledFindings, if it is known.
  DirectRounding(const Head& head, const Survey& survey, Index chain, double top_logit = 0)
      : head_(head), needs_double_(survey.needs_double) {
    inputs_.chain = chain;
    inputs_.logit_bound = survey.absolute_bound;
    inputs_.top_logit = top_logit;
    inputs_.value = survey.tokens.value;
  }

  /// The proved worst case, in any output entry as it is stored and in any log-sum-exp.
  double bound(const DirectChoice& choice) const {
    return computing_error(choice.precision, inputs_of(choice)) + storing();
  }

  double storing() const { return storing_error(head_, inputs_.value); }

  /// Whether exact attention at this precision is as good as the tolerance asks, or as the output's
  /// type lets it be.
  bool suffices(const DirectChoice& choice, double tolerance) const {
    const Precision precision = choice.precision;
    if (precision == Precision::in_long_double) return true;
    const bool in_float = precision == Precision::in_float;
    if (in_float && needs_double_) return false;
    // Where a mask and a bias favour different keys, their sum can swamp the logits.
    if (inputs_.top_logit > 1.01 * inputs_.logit_bound + (in_float ? 0x1p10 : 0x1p30)) return false;
    if (tolerance == 0) return true;
    // A 16-bit output's own rounding is so much larger that a wider sum would not show in it.
    const double room = tolerance - (bytes_of(head_.output.rows.type) > 2 ? storing() : 0);
    RoundingInputs inputs = inputs_of(choice);
    if (computing_error(precision, inputs) <= room) return true;
    const auto chain = static_cast<double>(inputs.chain);
    if (in_float) {
      inputs.assumed_roundings = std::max(4.0, chain / 16);
      return tolerance >= least_estimated_tolerance && computing_error(precision, inputs) <= room;
    }
    // Long double is a hundred times slower, so this counts what equal products reach, not the
    // proof. Nor does it help once the output's own rounding is far the larger, or the tolerance is
    // far below that.
    inputs.assumed_roundings = 4 + chain / 3;
    return computing_error(precision, inputs) <= std::max(room, storing() / 64) ||
           64 * tolerance < storing();
  }

  /// The narrowest precision that suffices.
  Precision precision_for(double tolerance) const {
    if (suffices({Precision::in_float}, tolerance)) return Precision::in_float;
    return suffices({Precision::in_double}, tolerance) ? Precision::in_double
                                                       : Precision::in_long_double;
  }

 private:
  RoundingInputs inputs_of(const DirectChoice& choice) const {
    RoundingInputs inputs = inputs_;
    inputs.centred = choice.sparse;
    return inputs;
  }

  double computing_error(Precision precision, const RoundingInputs& inputs) const {
    if (precision == Precision::in_long_double)
      return naive_rounding(head_, inputs.logit_bound, inputs.value);
    return precision == Precision::in_float ? tiled_rounding<float>(head_, inputs)
                                            : tiled_rounding<double>(head_, inputs);
  }

  const Head& head_;
  RoundingInputs inputs_;
  bool needs_double_;
};

/// Whether Method::automatic lets a head drop keys, as far as its shape and options say. The
/// product with V must be a good part of the work, and the rows long enough for their sums to be
/// known early. A step of decoding is bound by memory, and gains only if V need not be read.
inline bool sparse_may_pay(const Head& head, double tolerance) {
  if (tolerance == 0 || head.dv() < 32 || head.pairs() < 512 * static_cast<double>(head.m()))
    return false;
  const Index slots = head.m() * head.id.heads_per_key;
  if (slots <= most_slots_in_place) return head.value_bounds.any() && head.v.is_contiguous();
  return slots >= 48;
}

/// The choice for a surveyed head. A forced sparse that cannot meet the tolerance comes back exact.
inline DirectChoice choose_direct(const Head& head, const Survey& survey, const Options& options) {
  if (options.method == Method::naive) return {Precision::in_long_double};
  const double tolerance = options.tolerance;
  const DirectRounding rounding(head, survey, longest_chain(head));
  const DirectChoice exact{rounding.precision_for(tolerance)};
  const DirectChoice sparse{exact.precision, true};
  const bool leaves_room =
      exact.precision != Precision::in_long_double && rounding.bound(sparse) <= 0.8 * tolerance;
  if (options.method == Method::sparse) {
    const DirectChoice wide{Precision::in_double, true};
    return leaves_room ? sparse : rounding.bound(wide) <= tolerance ? wide : exact;
  }
  // Smaller logits leave no key faint, unless a term does or the values themselves are small.
  const bool may_be_faint =
      survey.logit_bound > 3 || head.has_terms() || survey.tokens.value < tolerance;
  return options.method == Method::automatic && leaves_room && may_be_faint &&
                 sparse_may_pay(head, tolerance)
             ? sparse
             : exact;
}

/// Fills in what a report says of a direct method's error, and adds to its reason.
inline void report_rounding(Report& report, const Head& head, const DirectRounding& rounding,
                            const DirectChoice& choice, double tolerance) {
  report.rounding_bound = rounding.bound(choice);
  if (tolerance == 0 || report.rounding_bound <= tolerance) return;
  if (rounding.storing() > tolerance) {
    report.reason += text("; an output in ", traits_of(head.output.rows.type).name,
                          " may round by more than the tolerance");
  } else if (choice.precision == Precision::in_long_double) {
    report.reason += "; its rounding, up to rounding_bound, may exceed the tolerance";
  } else {
    report.reason +=
        "; only an estimate, not rounding_bound, puts its rounding within the tolerance";
  }
}

}  // namespace fastrope::detail

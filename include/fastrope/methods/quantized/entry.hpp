// Method::quantized, as the engine sees it: where products in 16-bit integers pay, and where their
// bound is likely to meet the tolerance.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/quantized/execute.hpp"
#include "fastrope/methods/sparse/entry.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Whether integers may pay, as far as the processor and a head's shape say. Each task rounds every
/// key, and each row its query, so there must be many of both.
template <class = void>
bool quantized_may_pay(const Head& head, const Context& context) {
  const IntegerUnits units = integer_units(context.instruction_set());
  const Index keys_for_each_row = units == IntegerUnits::fused || head.d() >= 128 ? 768 : 1536;
  constexpr Index rows_for_each_key = 192;
  return units != IntegerUnits::shared && head.weights.is_rotary && head.d() >= 48 &&
         head.pairs() >=
             static_cast<double>(keys_for_each_row * head.m() + rows_for_each_key * head.n());
}

/// An estimate, not a proof, of the bound of the longest query's row: its logits are off by 2λ
/// times the product of the lengths, and its weights by about a thousandth.
template <class Real>
double expected_error(const Assignment& own, const HeadScales<Real>& scales) {
  const Head& head = *own.head;
  const double shift = 2 * typical_residual(head.d()) * std::abs(head.logits.scale) *
                       own.survey.tokens.query_norm * scales.key_norm;
  const double reach =
      std::max(scales.reach, head.logits.sink > -infinity ? scales.centre_size : 0);
  return shift * std::max(reach, head.output.wants_log_sum ? 1.0 : 0.0) + 1e-3 * scales.reach;
}

template <class Real>
[[gnu::cold]] Objection propose_quantized(Assignment& own, const Setting& setting, Notes& notes) {
  const Head& head = *own.head;
  const bool is_forced = !setting.is_automatic();
  if (!is_forced && (own.survey.needs_double || !quantized_may_pay(head, setting.context)))
    return {};
  const double tolerance = setting.tolerance_of(own);
  const DirectRounding rounding = quantized_rounding(own, own.survey.absolute_bound);
  const double room = tolerance - rounding.bound(Precision::in_float);
  if (tolerance == 0)
    return is_forced ? objection_to_no_error(setting.options, "rounding to integers") : Objection{};
  if (!own.survey.fits_float())
    return {"the logits, their factors or V may pass 1e18, and it works in float"};
  const double rounding_error = std::max(rounding.bound(Precision::in_float),
                                         exact_row_rounding(own, own.survey.absolute_bound));
  if (!(rounding_error < tolerance)) {
    if (!is_forced) return {};
    return {
        text("rounding alone may reach ", rounding_error, ", above the tolerance of ", tolerance)};
  }

  using Proposal = typename QuantizedRun<Real>::Proposal;
  auto* const proposal = new Proposal;
  Owned<MethodData> data(proposal);
  proposal->scales.sample(own, setting.context);
  // Heavy keys are often longer than the sampled ones, and dropped keys need room too. So the
  // estimate may use only 60% of the room.
  if (!is_forced && !(expected_error(own, proposal->scales) <= 0.6 * room)) return {};
  proposal->drops_keys = may_have_faint_keys(own, setting, notes);

  choose_tiled(own, setting, Precision::in_float);
  own.choice.method = Method::quantized;
  own.choice.data = std::move(data);
  constexpr double share_of_time = 0.75;
  own.choice.cycles *= share_of_time;
  // The integers take half the room of their floats, and each row has a bound and may be listed.
  own.choice.bytes =
      1.5 * quantized_task_growth * own.choice.bytes + 16 * static_cast<double>(head.m());
  describe_direct(own, setting, rounding, is_forced ? "" : reason_for_quantized);
  own.report->error_bound = tolerance;
  return {};
}

/// It has no backward pass of its own.
template <bool WithBackward, class Real = float>
constexpr MethodEntry quantized_entry() {
  return {Method::quantized,       false,
          direct_features,         kernel_part::dropping | kernel_part::integers,
          propose_quantized<Real>, QuantizedRun<Real>::execute};
}

}  // namespace fastrope::FASTROPE_DETAIL

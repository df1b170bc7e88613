// Method::sparse, as the engine sees it: where dropping keys pays, and the tiled kernel with a
// filter.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/sample.hpp"
#include "fastrope/methods/sparse/key_dropper.hpp"
#include "fastrope/methods/tiled/entry.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Whether dropping keys may pay, as far as a head's shape and options say. The product with V must
/// be a good part of the work, and the rows long enough for their sums to be known early. A step of
/// decoding is bound by memory, and gains only if V need not be read.
inline bool sparse_may_pay(const Head& head) {
  if (head.dv() < 32 || head.pairs() < 512 * static_cast<double>(head.m())) return false;
  const Index task_rows = head.m() * head.id.heads_per_key;
  if (task_rows <= most_rows_in_place) return head.value_bounds.any() && head.v.is_contiguous();
  return task_rows >= 48;
}

/// Whether to look for keys to drop. A forced method looks unless the logits are narrow noise, with
/// no token much longer than the rest, and the tolerance is small beside the span of V.
///
/// `automatic` must also expect to repay the search. These are estimates, not proofs, in the share
/// f of its weight that a row may drop. Normal logits of deviation σ leave six rows a third of the
/// keys at about σ = √(−2 ln f) + 1. Trained models have a few long tokens, and were measured to
/// break even where f times the keys of a row is about 5.
inline bool may_have_faint_keys(const Assignment& own, const Setting& setting, Notes& notes) {
  const Head& head = *own.head;
  if (head.m() == 0) return false;
  if (head.has_terms()) return true;
  const LogitSample& sample = sample_logits(head, setting.context, notes);
  const double tolerance = setting.tolerance_of(own);
  if (tolerance >= 0.2 * sample.half_span) return true;
  const double bound_of_noise = 2.4 * sample.deviation * std::sqrt(static_cast<double>(head.d()));
  const bool has_long_tokens = own.survey.logit_bound > bound_of_noise;
  if (!setting.is_automatic()) return has_long_tokens || sample.deviation > 1.3;
  const double share = tolerance / own.survey.tokens.value;
  return (has_long_tokens && share * head.pairs() >= 5 * static_cast<double>(head.m())) ||
         sample.deviation > std::sqrt(-2 * std::log(tolerance / sample.half_span)) + 1;
}

inline Objection propose_sparse(Assignment& own, const Setting& setting, Notes& notes) {
  const Head& head = *own.head;
  const double tolerance = setting.tolerance_of(own);
  const DirectRounding rounding = DirectRounding(head, own.survey).centred();
  Precision precision = exact_precision(own, setting);
  const bool leaves_room =
      precision != Precision::in_long_double && rounding.bound(precision) <= 0.8 * tolerance;
  if (setting.is_automatic()) {
    // Smaller logits leave no key faint, unless a term does or the values themselves are small.
    const bool may_be_faint =
        own.survey.logit_bound > 3 || head.has_terms() || own.survey.tokens.value < tolerance;
    if (!leaves_room || !may_be_faint || !sparse_may_pay(head)) return {};
  } else if (tolerance == 0) {
    return objection_to_no_error(setting.options, "dropping keys");
  } else if (!leaves_room) {
    precision = Precision::in_double;
    if (!(rounding.bound(precision) <= tolerance))
      return {text("rounding alone may reach ", rounding.bound(precision),
                   ", above the tolerance of ", tolerance)};
  }

  choose_tiled(own, setting, precision);
  if (may_have_faint_keys(own, setting, notes)) {
    own.choice.method = Method::sparse;
    describe_direct(own, setting, rounding, setting.is_automatic() ? reason_for_sparse : "");
  }
  if (own.report->method == Method::sparse) own.report->error_bound = tolerance;
  return {};
}

inline bool sparse_takes_unsurveyed(const Head& head, const Options& options) {
  return Tolerance::of(options).any() && has_few_queries(head, head.m()) &&
         tiled_takes_unsurveyed(head, options) &&
         (options.method == Method::sparse || sparse_may_pay(head));
}

template <class Real>
Owned<KeyFilter<Real>> make_key_dropper() {
  return Owned<KeyFilter<Real>>(new KeyDropper<Real>());
}

template <class Float = float, class Double = double>
void execute_sparse(const Batch& batch) {
  const KeyFilters droppers{make_key_dropper<Float>, make_key_dropper<Double>};
  HeadJobs jobs(batch, &droppers);
  const Index dv = jobs[0].head->dv();
  Buffer<double> centres(jobs.size() * dv);
  for (Index at = 0; at < jobs.size(); ++at) {
    if (jobs[at].reads_in_place()) continue;
    sample_centre(*jobs[at].head, batch.context, centres.data() + at * dv);
    jobs[at].centre = centres.data() + at * dv;
  }
  jobs.run();
}

/// It has no backward pass of its own.
template <bool WithBackward>
constexpr MethodEntry sparse_entry() {
  MethodEntry entry{Method::sparse, false, direct_features, kernel_part::dropping, propose_sparse};
  entry.execute = execute_sparse<>;
  entry.takes_unsurveyed = sparse_takes_unsurveyed;
  return entry;
}

}  // namespace fastrope::FASTROPE_DETAIL

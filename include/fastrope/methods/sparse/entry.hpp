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

/// What decides whether to look for keys to drop. All of it is estimated, and no bound rests on it.
struct Faintness {
  const LogitSample& sample;
  double tolerance;
  double largest_value;
  bool looks_trained;  // and so likely to have a few keys of far more weight than the rest

  /// Noise of this deviation or less leaves no key faint.
  static constexpr double narrow_deviation = 1.3;

  bool allows_nearly_all() const { return tolerance >= 0.2 * sample.half_span; }

  /// Let f be the share of its weight that a row may drop. The six rows of a strip drop keys
  /// together. Under normal logits they keep a third at a deviation of about √(−2 ln f) + 1.
  /// Trained heads were measured to break even where f times the keys of a row is 5, plus a
  /// packing_penalty() if there is one.
  bool repays_search(const Head& head, double penalty) const {
    const double keys = head.pairs() / static_cast<double>(head.m());
    return allows_nearly_all() ||
           (looks_trained && tolerance / largest_value * keys >= 5 + penalty) ||
           sample.deviation > std::sqrt(-2 * std::log(tolerance / sample.half_span)) + 1;
  }
};

/// Dropping keys makes packing dearer. This is a fit of how far that moves the break-even point of
/// Faintness::repays_search(), if so many task rows share the packing.
inline double packing_penalty(Index task_rows) {
  return std::pow(960 / static_cast<double>(task_rows), 2);
}

/// The penalty of a head. With few queries, its whole group shares the packing, if there is any.
/// With many, a grouped head that drops keys must pack for itself, where `tiled` would share.
inline double packing_penalty(const Head& head) {
  const Index group = head.id.heads_per_key;
  if (!has_few_queries(head, head.m())) return group > 1 ? packing_penalty(head.m()) : 0;
  return group * head.m() > most_rows_in_place ? packing_penalty(group * head.m()) : 0;
}

/// Whether to look for keys to drop in a surveyed head. A forced method looks unless the logits are
/// narrow noise, with no token much longer than the rest, and the tolerance is small beside the
/// span of V. `automatic` must also expect to repay the search.
inline bool may_have_faint_keys(const Assignment& own, const Setting& setting, Notes& notes,
                                double penalty = 0) {
  const Head& head = *own.head;
  if (head.m() == 0) return false;
  if (head.has_terms()) return true;
  const LogitSample& sample = sample_logits(head, setting.context, notes);
  const double bound_of_noise = 2.4 * sample.deviation * std::sqrt(static_cast<double>(head.d()));
  const Faintness faintness{sample, setting.tolerance_of(own), own.survey.tokens.value,
                            own.survey.logit_bound > bound_of_noise};
  if (setting.is_automatic()) return faintness.repays_search(head, penalty);
  return faintness.allows_nearly_all() || faintness.looks_trained ||
         sample.deviation > Faintness::narrow_deviation;
}

/// The same under `automatic`, for a job with few queries that packs its keys. It has no survey, so
/// the sample of its first head stands in. On too few pairs even that would not be repaid.
inline bool may_have_faint_keys(const TiledJob& job, const Context& context) {
  const Head& head = *job.head;
  if (head.has_terms()) return true;
  if (static_cast<double>(job.heads) * head.pairs() < 0x1p18) return false;
  const LogitSample sample(head, context);
  const double largest_value = 2 * sample.half_span;
  const Faintness faintness{sample, job.tolerance.at(largest_value), largest_value,
                            sample.deviation > Faintness::narrow_deviation};
  return faintness.repays_search(head, packing_penalty(job.heads * job.count));
}

inline bool sparse_takes_unsurveyed(const Head& head, const Options& options) {
  return Tolerance::of(options).any() && has_few_queries(head, head.m()) &&
         tiled_takes_unsurveyed(head, options) &&
         (options.method == Method::sparse || sparse_may_pay(head));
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
    if (!leaves_room || !may_be_faint || !sparse_may_pay(head) ||
        !may_have_faint_keys(own, setting, notes, packing_penalty(head))) {
      // A run that goes ahead without a survey decides by less, and may still drop keys.
      if (sparse_takes_unsurveyed(head, setting.options)) own.report->error_bound = tolerance;
      return {};
    }
  } else if (tolerance == 0) {
    return objection_to_no_error(setting.options, "dropping keys");
  } else if (!leaves_room) {
    precision = Precision::in_double;
    if (!(rounding.bound(precision) <= tolerance))
      return {text("rounding alone may reach ", rounding.bound(precision),
                   ", above the tolerance of ", tolerance)};
  }

  choose_tiled(own, setting, precision);
  if (setting.is_automatic() || may_have_faint_keys(own, setting, notes)) {
    own.choice.method = Method::sparse;
    describe_direct(own, setting, rounding, setting.is_automatic() ? reason_for_sparse : "");
  }
  if (own.report->method == Method::sparse) own.report->error_bound = tolerance;
  return {};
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
    TiledJob& job = jobs[at];
    if (job.reads_in_place()) continue;
    if (batch.is_automatic() && job.surveyed == nullptr &&
        !may_have_faint_keys(job, batch.context)) {
      job.filters = nullptr;  // It runs as `tiled`, beside the jobs that keep their filter.
      continue;
    }
    sample_centre(*job.head, batch.context, centres.data() + at * dv);
    job.centre = centres.data() + at * dv;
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

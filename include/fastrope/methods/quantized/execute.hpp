// Runs quantized heads, and computes again exactly the rows whose bound is over the tolerance.
#pragma once

#include <algorithm>

#include "fastrope/methods/quantized/quantizer.hpp"
#include "fastrope/methods/tiled/execute.hpp"

namespace fastrope::FASTROPE_DETAIL {

inline constexpr const char* reason_for_quantized =
    "; the tolerance lets the products be in 16-bit integers";

/// Centring, scaling and rounding the tokens add this many roundings of float to a logit, in place
/// of the chain of additions that it has in float.
inline constexpr Index quantized_roundings = 24;

/// Each task packs and rounds every key, and its products are fast. So it takes more rows than a
/// task in float, although they outgrow the second cache.
inline constexpr Index quantized_task_growth = 2;

/// Everything that is not charged to a row's account.
template <class = void>
DirectRounding quantized_rounding(const Assignment& own, double top_logit) {
  return DirectRounding(*own.head, own.survey, top_logit)
      .with_chain(own.head->weights.is_rotary ? quantized_roundings
                                              : longest_chain(*own.head) + quantized_roundings)
      .with_weight_error(cubic_error)
      .centred();
}

/// The bound of a row that is computed again exactly. It is also the rounding of sparse.
template <class = void>
double exact_row_rounding(const Assignment& own, double top_logit) {
  return DirectRounding(*own.head, own.survey, top_logit).centred().bound(Precision::in_float);
}

/// Each head is a job of its own. What runs once for a head is marked cold, which compiles faster.
template <class Real>
class QuantizedRun {
 public:
  /// What the proposal has found out about a head.
  struct Proposal : MethodData {
    HeadScales<Real> scales;
    bool drops_keys = false;
  };

  [[gnu::cold]] static void execute(const Batch& batch) {
    Index rows = 0;
    for (const Assignment* own : batch) rows += own->head->m();
    Buffer<double> row_errors;
    row_errors.zeros(rows);
    Buffer<QuantizedHead<Real>> plans(batch.count);
    Buffer<TiledJob> jobs(batch.count);
    for (Index at = 0, row = 0; at < batch.count; row += jobs[at++].count) {
      prepare(*batch.first[at], batch, plans[at], jobs[at]);
      jobs[at].row_errors = row_errors.data() + row;
    }
    const TiledRun run(jobs.data(), batch.count, false, batch.context);
    for (Index at = 0; at < batch.count; ++at)
      finish(*batch.first[at], batch, jobs[at], plans[at].most_error, run.findings(at));
  }

 private:
  [[gnu::cold]] static Owned<KeyFilter<Real>> make_filter() {
    return Owned<KeyFilter<Real>>(new Quantizer<Real>);
  }

  static void prepare(const Assignment& own, const Setting& setting, QuantizedHead<Real>& plan,
                      TiledJob& job) {
    const Head& head = *own.head;
    const auto& proposal = static_cast<const Proposal&>(*own.choice.data);
    // A mask or a bias may take a row's logits as far down as their bound.
    const double top_logit = own.survey.absolute_bound;
    const double room =
        setting.tolerance_of(own) - quantized_rounding(own, top_logit).bound(Precision::in_float);
    // This is τ in docs/bound.md. It is under 0.999 of the room, and a little over the 0.99 that
    // dropped keys may take, so that a row which spends all of that still passes.
    const double most_error = sparse_allowance(room, 0) / 0.991;
    plan = {{make_filter, nullptr}, &proposal.scales, most_error, proposal.drops_keys};
    job = TiledJob::of(head);
    job.centre = proposal.scales.value_centre.data();
    job.work_share = head.work_share;
    job.surveyed = &own.survey.tokens;
    job.weight_norm = own.survey.weights.absolute;
    job.filters = &plan;
    job.task_growth = quantized_task_growth;
    // The KeyDropper subtracts the rounding of sparse from its tolerance. Adding it leaves `room`.
    job.tolerance = {room + exact_row_rounding(own, top_logit)};
  }

  [[gnu::cold]] static void finish(Assignment& own, const Setting& setting, TiledJob job,
                                   double most_error, TiledFindings found) {
    Buffer<Index> missed(job.count);
    Index misses = 0;
    double error = 0;
    for (Index i = 0; i < job.count; ++i) {
      // The factor covers the rounding of the account. `found.dropped` is 0 here, or infinite if
      // some logit may be off by more than 1, and then every row is computed again.
      const double bound = 1.001 * job.row_errors[i] + found.dropped;
      if (bound <= most_error) {
        error = std::max(error, bound);
      } else {
        missed[misses++] = i;
      }
    }
    const double kept_share = found.pairs > 0 ? 1 - found.dropped_pairs / found.pairs : 1;
    const double missed_share = static_cast<double>(misses) / static_cast<double>(job.count);
    if (misses > 0) {
      job.rows = missed.data();
      job.count = misses;
      job.filters = nullptr;
      job.row_errors = nullptr;
      job.work_share = 0;
      found.cover(TiledRun(&job, 1, false, setting.context).findings(0));
    }

    const DirectRounding rounding = quantized_rounding(own, found.top_logit);
    error += rounding.bound(Precision::in_float);
    if (misses > 0) error = std::max(error, exact_row_rounding(own, found.top_logit));
    // If masks and a bias have swamped the logits, the head goes on as an exact one would.
    own.is_done =
        error <= setting.tolerance_of(own) && rounding.resolves_logits(Precision::in_float);
    if (!own.is_done) {
      own.choice.method = Method::tiled;
      own.choice.precision = Precision::in_double;
      return;
    }
    describe_direct(own, setting, rounding,
                    own.why + (setting.is_automatic() ? reason_for_quantized : ""));
    own.report->error_bound = error;
    own.report->exact_rows = misses;
    own.report->kept_share = kept_share + missed_share * (1 - kept_share);
  }
};

}  // namespace fastrope::FASTROPE_DETAIL

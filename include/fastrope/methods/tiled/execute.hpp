// Runs the tiled kernel on a batch of heads, and holds what it finds against the tolerance.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/direct.hpp"
#include "fastrope/methods/tiled/tiled.hpp"

namespace fastrope::FASTROPE_DETAIL {

inline constexpr const char* reason_for_sparse = "; the tolerance lets faint keys be dropped";

/// The jobs of a batch: neighbouring heads that share their keys become one, as far as it has room.
/// A method may change the jobs before it calls run().
class HeadJobs {
 public:
  /// With `filters`, which must outlive this, keys may be dropped.
  explicit HeadJobs(const Batch& batch, const KeyFilters* filters = nullptr)
      : batch_(batch),
        precision_(batch.first[0]->choice.precision),
        jobs_(batch.count),
        surveyed_(batch.first[0]->is_surveyed ? batch.count : 0) {
    for (const Assignment* own : batch) {
      const Head& head = *own->head;
      if (count_ == 0 || !can_join(jobs_[count_ - 1], head)) {
        jobs_[count_] = TiledJob::of(head);
        jobs_[count_].heads = 0;
        jobs_[count_].filters = filters;
        jobs_[count_].tolerance = batch.tolerance();
        if (own->is_surveyed) jobs_[count_].surveyed = &(surveyed_[count_] = {});
        ++count_;
      }
      TiledJob& job = jobs_[count_ - 1];
      ++job.heads;
      job.work_share += head.work_share;
      if (!own->is_surveyed) continue;
      surveyed_[count_ - 1].cover(own->survey.tokens);
      job.weight_norm = own->survey.weights.absolute;
    }
  }

  Index size() const { return count_; }
  TiledJob& operator[](Index at) { return jobs_[at]; }

  /// Computes the heads, and leaves each one done or with its next choice.
  template <class = void>
  void run() {
    for (Index at = 0; at < count_; ++at) jobs_[at].is_short = suits_short_block(jobs_[at]);
    const TiledRun run(jobs_.data(), count_, in_double(), batch_.context);
    Assignment* const* own = batch_.first;
    for (Index at = 0; at < count_; ++at) {
      for (Index head = 0; head < jobs_[at].heads; ++head, ++own) {
        // Without a survey, the heads of a job have the same findings and so the same report.
        if (head > 0 && !(*own)->is_surveyed && own[-1]->is_done) {
          (*own)->survey = own[-1]->survey;
          *(*own)->report = *own[-1]->report;
          (*own)->is_done = true;
          continue;
        }
        (*own)->is_done = accept(**own, jobs_[at], run.findings(at));
        if (!(*own)->is_done) choose_next(**own);
      }
    }
  }

 private:
  bool in_double() const { return precision_ == Precision::in_double; }

  /// For a few rows, a ShortBlock repays copying the keys and values only if they are narrow.
  bool suits_short_block(const TiledJob& job) const {
    const Head& head = *job.head;
    if (in_double() || job.has_filter() || !head.weights.is_rotary || !is_short(head.m(), head.n()))
      return false;
    const Index lanes = batch_.context.kernels<float>().lanes;
    return job.heads * job.count > most_rows_in_place || head.d() <= 32 ||
           (is_plain_float(head.k, lanes) && is_plain_float(head.v, lanes));
  }

  bool can_join(const TiledJob& job, const Head& head) const {
    return job.head + job.heads == &head && job.head->shares_keys(head) &&
           has_room_for_another_head(job, in_double() ? 8 : 4);
  }

  /// Whether the result of a head is sound and within the tolerance. If so, completes its report.
  bool accept(Assignment& own, const TiledJob& job, const TiledFindings& found) const {
    if (!own.is_surveyed) {
      own.survey = {*own.head, tokens_read(job, found), {}};
      own.survey.least_value = least_value(job, found);
      if (!is_sound(job, found, own.survey)) return false;
    }
    const Context& context = batch_.context;
    const Index lanes =
        in_double() ? context.kernels<double>().lanes : context.kernels<float>().lanes;
    const bool may_drop = job.has_filter();
    const DirectRounding rounding = DirectRounding(*own.head, own.survey, found.top_logit)
                                        .with_chain(chain_of(job, lanes))
                                        .centred(may_drop);
    const bool is_sparse = batch_.forces_a_filter() || found.dropped != 0;
    // The factor covers the rounding of the sum behind `dropped`. Proved in docs/bound.md.
    const double error_bound = is_sparse ? rounding.bound(precision_) + 1.001 * found.dropped : 0;
    if (!(error_bound <= batch_.tolerance_of(own)) ||
        !rounding.suffices(precision_, is_sparse ? Tolerance{} : job.tolerance))
      return false;

    if (!context.gives_reports() && !own.head->output.wants_log_sum) return true;
    std::string reason = own.why;
    if (!own.is_surveyed && context.gives_reports())
      reason = reason_without_planning(batch_.options);
    if (batch_.is_automatic() && may_drop)
      reason += is_sparse ? reason_for_sparse : "; no key was faint enough to drop";
    describe_direct(own, batch_, rounding, std::move(reason));
    if (batch_.is_automatic()) own.report->method = is_sparse ? Method::sparse : Method::tiled;
    own.report->error_bound = error_bound;
    if (is_sparse && found.pairs > 0)
      own.report->kept_share = 1 - found.dropped_pairs / found.pairs;
    return true;
  }

  /// A head without a survey gets one, which names its fault or finds the precision that it needs.
  /// How far the masks and the bias push a row's logits down shows only in the run, so a surveyed
  /// head may fall short too. It goes on to the next precision, and drops no keys there.
  void choose_next(Assignment& own) const {
    own.choice.method = !own.is_surveyed ? Method::automatic
                        : in_double()    ? Method::naive
                                         : Method::tiled;
    own.choice.precision = in_double() ? Precision::in_long_double : Precision::in_double;
  }

  /// What stands in for a survey. The centre may come from values that only other jobs read, and
  /// those that were left unread are as large as they were declared.
  static TokenBounds tokens_read(const TiledJob& job, const TiledFindings& found) {
    TokenBounds tokens = found.read;
    for (Index c = 0; job.centre != nullptr && c < job.head->dv(); ++c)
      TokenBounds::raise(tokens.value, std::abs(job.centre[c]));
    if (job.trusts_value_bounds() && found.dropped_pairs > 0)
      TokenBounds::raise(tokens.value, job.head->value_bounds.largest);
    return tokens;
  }

  /// A bound from below on the largest |V|. A transposed V that is read in place is measured by
  /// sums of the squares of up to 256 entries, with a floor for those that are too small to show.
  static double least_value(const TiledJob& job, const TiledFindings& found) {
    if (job.has_filter() || !job.reads_in_place() || job.head->v.is_contiguous())
      return found.read.value;
    return std::max(found.read.value - 2e-18, 0.0) / 16.01;
  }

  /// What a survey would have made sure of.
  bool is_sound(const TiledJob& job, const TiledFindings& found, const Survey& survey) const {
    const Head& head = *job.head;
    // A transposed V is never left unread, and is measured too loosely to hold against a bound.
    const bool declaration_holds = !head.value_bounds.any() || !head.v.is_contiguous() ||
                                   found.read.value <= head.value_bounds.largest;
    return survey.logits_fit() && survey.tokens.value <= largest_entry &&
           (in_double() || !survey.needs_double) && declaration_holds &&
           found.largest_output <= traits_of(head.output.rows.type).largest;
  }

  const Batch& batch_;
  Precision precision_;
  Buffer<TiledJob> jobs_;
  Buffer<TokenBounds> surveyed_;  // for each job, over its heads
  Index count_ = 0;
};

}  // namespace fastrope::FASTROPE_DETAIL

// Runs the tiled kernel on some heads of a call, exact or sparse, and judges what it finds.
#pragma once

#include <algorithm>
#include <optional>

#include "fastrope/engine/planner/decision.hpp"
#include "fastrope/methods/sparse/centre.hpp"
#include "fastrope/methods/tiled/tiled.hpp"

namespace fastrope::detail {

/// Call add() for each head, in order, and then compute(). For each head, judge() then says whether
/// its result stands, and write() completes the output of those that do. Heads with many queries
/// are written by compute() already; if one does not stand, a later run writes over it.
class DirectRun {
 public:
  /// `surveys` has an entry for each head, or is null if none has been surveyed.
  DirectRun(const FixedArray<Head>& heads, const Survey* surveys, bool in_double,
            const Options& options, const Context& context)
      : heads_(heads),
        surveys_(surveys),
        options_(options),
        context_(context),
        in_double_(in_double) {}

  bool is_empty() const { return count_ == 0; }
  bool has(Index head) const { return count_ > 0 && job_of_[head] >= 0; }

  /// Neighbours that share their keys become one job, as far as it has room.
  void add(Index at, bool sparse) {
    const Head& head = heads_[at];
    if (count_ == 0) {
      jobs_.resize(heads_.size());
      job_of_.assign(heads_.size(), -1);
      if (surveys_ != nullptr) bounds_.assign(heads_.size(), {});
    }
    const double tolerance = sparse ? options_.tolerance : 0;
    const TiledJob* const last = count_ > 0 ? &jobs_[count_ - 1] : nullptr;
    if (last == nullptr || last->head + last->heads != &head || !last->head->shares_keys(head) ||
        last->sparse_tolerance != tolerance ||
        !has_room_for_another_head(*last, in_double_ ? 8 : 4)) {
      TiledJob& fresh = jobs_[count_++] = {};
      fresh.head = &head;
      fresh.heads = 0;
      fresh.count = head.m();
      fresh.sparse_tolerance = tolerance;
    }
    TiledJob& job = jobs_[job_of_[at] = count_ - 1];
    ++job.heads;
    job.work_share += head.work_share;
    if (surveys_ == nullptr) return;
    bounds_[count_ - 1].cover(surveys_[at].tokens);
    job.surveyed = &bounds_[count_ - 1];
    job.weight_norm = surveys_[at].weights.absolute;
  }

  void compute() {
    for (Index at = 0; at < count_; ++at) {
      TiledJob& job = jobs_[at];
      if (job.sparse_tolerance == 0 || job.reads_in_place()) continue;
      double* const centre = centres_.resize(count_ * job.head->dv()) + at * job.head->dv();
      sample_centre(*job.head, context_, centre);
      job.centre = centre;
    }
    run_.compute(jobs_.data(), count_, in_double_, context_);
  }

  /// A head's survey, or else what the run has found in its place.
  Survey survey_of(Index at) const {
    if (surveys_ != nullptr) return surveys_[at];
    return {heads_[at], tokens_of(jobs_[job_of_[at]], run_.findings(job_of_[at])), {}};
  }

  /// Whether the result of a head is sound and within the tolerance. If so, completes its report,
  /// whose reason so far says why the head takes no expansion.
  bool judge(Index at, Report& report) const {
    const Head& head = heads_[at];
    const TiledJob& job = jobs_[job_of_[at]];
    const TiledFindings& found = run_.findings(job_of_[at]);
    const Survey survey = survey_of(at);
    if (surveys_ == nullptr && !is_sound(job, found, survey)) return false;

    const Index lanes =
        in_double_ ? context_.kernels<double>().lanes : context_.kernels<float>().lanes;
    const DirectRounding rounding(head, survey, chain_of(job, lanes), found.top_logit);
    const DirectChoice choice{in_double_ ? Precision::in_double : Precision::in_float,
                              job.sparse_tolerance > 0};
    const double tolerance = options_.tolerance;
    const bool is_sparse = options_.method == Method::sparse || found.dropped != 0;
    const double error_bound =
        is_sparse ? sparse_error_bound(rounding.bound(choice), found.dropped) : 0;
    if (!(error_bound <= tolerance) || !rounding.suffices(choice, is_sparse ? 0 : tolerance))
      return false;

    report.method = is_sparse ? Method::sparse : Method::tiled;
    report.error_bound = error_bound;
    report.logit_bound = survey.logit_bound;
    report.instruction_set = context_.instruction_set();
    report.kept_share = is_sparse && found.pairs > 0 ? 1 - found.dropped_pairs / found.pairs : 1;
    if (options_.method == Method::automatic && choice.sparse)
      report.reason += is_sparse ? reason_for_sparse : "; no key was faint enough to drop";
    report_rounding(report, head, rounding, choice, tolerance);
    return true;
  }

  /// Only jobs whose heads all stand are written.
  void write(const bool* stands) const {
    for (Index at = 0; at < count_; ++at) {
      if (stands[jobs_[at].head - heads_.data()]) run_.write(at, context_);
    }
  }

  /// Makes the heads of each job stand or fall together.
  void unite(bool* stands) const {
    for (Index at = 0; at < count_; ++at) {
      bool* const own = stands + (jobs_[at].head - heads_.data());
      std::fill_n(own, jobs_[at].heads, std::count(own, own + jobs_[at].heads, false) == 0);
    }
  }

 private:
  /// What stands in for a survey. The centre may come from values that only other jobs read, and
  /// those that were left unread are as large as they were declared.
  static TokenBounds tokens_of(const TiledJob& job, const TiledFindings& found) {
    TokenBounds tokens = found.read;
    for (Index c = 0; c < job.head->dv() && job.centre != nullptr; ++c)
      TokenBounds::raise(tokens.value, std::abs(job.centre[c]));
    if (job.trusts_value_bounds() && found.dropped_pairs > 0)
      TokenBounds::raise(tokens.value, job.head->value_bounds.largest);
    return tokens;
  }

  /// What a survey would have made sure of. If this fails, a survey names the fault or finds the
  /// precision that the numbers need.
  bool is_sound(const TiledJob& job, const TiledFindings& found, const Survey& survey) const {
    const Head& head = *job.head;
    // A transposed V is never left unread, and is measured too loosely to hold against a bound.
    const bool declaration_holds = !head.value_bounds.any() || !head.v.is_contiguous() ||
                                   found.read.value <= head.value_bounds.largest;
    return survey.logits_fit() && survey.tokens.value <= largest_entry &&
           (in_double_ || !survey.needs_double) && declaration_holds &&
           found.largest_output <= traits_of(head.output.rows.type).largest;
  }

  const FixedArray<Head>& heads_;
  const Survey* surveys_;
  const Options& options_;
  const Context& context_;
  bool in_double_;
  Buffer<TiledJob> jobs_;
  Index count_ = 0;
  Buffer<Index> job_of_;
  Buffer<TokenBounds> bounds_;  // of each job
  Buffer<double> centres_;
  TiledRun run_;
};

}  // namespace fastrope::detail

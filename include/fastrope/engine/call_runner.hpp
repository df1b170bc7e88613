// Plans a set of heads, and runs each by its method.
#pragma once

#include <algorithm>

#include "fastrope/engine/direct_run.hpp"
#include "fastrope/engine/head_set.hpp"
#include "fastrope/engine/planner/planner.hpp"
#include "fastrope/engine/run_expansion.hpp"
#include "fastrope/methods/naive/naive.hpp"

namespace fastrope::detail {

/// The decisions for the heads that are not done, and the surveys behind them.
struct PlannedHeads {
  Buffer<Survey> surveys;
  FixedArray<Decision> decisions;

  /// Throws for bad numbers, and for a forced method that cannot run.
  PlannedHeads(HeadSet& call, const bool* done, const Options& options, const Context& context)
      : decisions(call.heads().size()) {
    call.resolve_support();
    surveys = survey_heads(call.heads(), done, context);
    KeyAnalysisCache keys;
    for (Index at = 0; at < decisions.size(); ++at) {
      if (!done[at])
        decisions[at] = Planner(call.heads()[at], surveys[at], options, context, keys).decide();
    }
  }
};

/// Fills in the output and the reports of a set of heads.
class CallRunner {
 public:
  CallRunner(HeadSet& call, const Options& options, const Context& context, Report* reports)
      : call_(call), heads_(call.heads()), options_(options), context_(context), reports_(reports) {
    done_.zeros(heads_.size());
  }

  /// A survey would read a long cache a second time for the sake of a few queries. So such heads
  /// are computed at once and measured on the way, and their results wait until the rest of the
  /// call has passed its checks. Any that turn out to need a closer look join that rest.
  /// `share` is the part of the progress that these heads make.
  void run(double share) {
    if (heads_.size() == 0) return;
    DirectRun unsurveyed(heads_, nullptr, heads_[0].has_double(), options_, context_);
    const double share_left = compute_unsurveyed(unsurveyed, share);
    if (std::count(done_.data(), done_.data() + done_.size(), false) == 0)
      return unsurveyed.write(done_.data());
    const PlannedHeads planned(call_, done_.data(), options_, context_);
    unsurveyed.write(done_.data());
    run_planned(planned, share_left);
  }

  /// The same for heads that only stand in for others, and so have no definition of their own.
  /// Returns false if one would need it. Leaves the sizes of each head's numbers in `surveys`.
  bool run_without_definition(double share, Survey* surveys) {
    found_ = surveys;
    run(share);
    return std::count(done_.data(), done_.data() + done_.size(), false) == 0;
  }

 private:
  Report& report(Index at) const { return reports_[call_.report_of(at)]; }

  bool skips_survey(const Head& head) const {
    const Method method = options_.method;
    const bool direct = method == Method::automatic || method == Method::tiled ||
                        (method == Method::sparse && options_.tolerance > 0);
    // What a key weighed before it faded to 0 shows only in a survey.
    return direct && head.weights.is_rotary && head.m() > 0 && has_few_queries(head, head.m()) &&
           !head.weights.keys.fades();
  }

  /// Returns the share of the call's work that is left.
  double compute_unsurveyed(DirectRun& run, double share) {
    double pairs = 1;
    for (Index at = 0; at < heads_.size() && options_.progress; ++at) pairs += heads_[at].pairs();
    double share_left = share;
    for (Index at = 0; at < heads_.size(); ++at) {
      Head& head = heads_[at];
      if (!skips_survey(head)) continue;
      if (options_.progress) share_left -= head.work_share = share * head.pairs() / pairs;
      run.add(at, options_.method == Method::sparse || (options_.method == Method::automatic &&
                                                        sparse_may_pay(head, options_.tolerance)));
    }
    if (run.is_empty()) return share;
    run.compute();
    for (Index at = 0; at < heads_.size(); ++at) {
      if (!run.has(at)) continue;
      report(at).reason = reason_without_planning(options_);
      done_[at] = run.judge(at, report(at));
      if (found_ != nullptr) found_[at] = run.survey_of(at);
    }
    run.unite(done_.data());
    return share_left;
  }

  void run_planned(const PlannedHeads& planned, double share_left) {
    double cycles = 1;
    for (Index at = 0; at < heads_.size(); ++at) cycles += planned.decisions[at].cycles;
    context_.advance(0);
    for (Index at = 0; at < heads_.size(); ++at) {
      if (done_[at]) continue;
      Head& head = heads_[at];
      const Decision& decision = planned.decisions[at];
      report(at) = decision.plan;
      if (found_ != nullptr) found_[at] = planned.surveys[at];
      head.work_share = share_left * decision.cycles / cycles;
      if (decision.approximation)
        run_expansion({head, *decision.approximation, decision.values.data(), context_},
                      decision.exact_logits, report(at));
      if (head.m() == 0) report(at).error_bound = 0;
      done_[at] = decision.approximation || head.m() == 0;
    }
    run_direct(planned, Precision::in_float);
    run_direct(planned, Precision::in_double);
    for (Index at = 0; at < heads_.size(); ++at) {
      if (!done_[at] && found_ == nullptr) run_definition(at, planned);
    }
  }

  /// How far the masks and the bias push a row's logits down shows only in the run. A head that
  /// misses for that reason is left to the next precision, and drops no keys there.
  void run_direct(const PlannedHeads& planned, Precision precision) {
    DirectRun run(heads_, planned.surveys.data(), precision == Precision::in_double, options_,
                  context_);
    for (Index at = 0; at < heads_.size(); ++at) {
      const DirectChoice& choice = planned.decisions[at].direct;
      if (!done_[at] && choice.precision <= precision)
        run.add(at, choice.sparse && choice.precision == precision);
    }
    if (run.is_empty()) return;
    run.compute();
    for (Index at = 0; at < heads_.size(); ++at) {
      if (!run.has(at)) continue;
      report(at).reason = planned.decisions[at].against_expansion;
      done_[at] = run.judge(at, report(at));
    }
    run.unite(done_.data());
    run.write(done_.data());
  }

  void run_definition(Index at, const PlannedHeads& planned) {
    const Head& head = heads_[at];
    run_naive(head, context_);
    Report& own = report(at);
    describe_direct(own, head, planned.surveys[at], {Precision::in_long_double},
                    planned.decisions[at].against_expansion, options_);
    if (own.method == Method::sparse) own.error_bound = own.rounding_bound;
  }

  HeadSet& call_;
  const FixedArray<Head>& heads_;
  const Options& options_;
  const Context& context_;
  Report* reports_;
  Survey* found_ = nullptr;  // only without the definition
  Buffer<bool> done_;
};

}  // namespace fastrope::detail

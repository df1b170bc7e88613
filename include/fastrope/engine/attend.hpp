// One call from start to end: check everything, plan every head, and only then write.
#pragma once

#include <utility>
#include <vector>

#include "fastrope/engine/direct_run.hpp"
#include "fastrope/engine/planner/planner.hpp"
#include "fastrope/engine/run_expansion.hpp"
#include "fastrope/engine/staged_output.hpp"
#include "fastrope/methods/naive/naive.hpp"

namespace fastrope::detail {

/// The decisions for the heads that are not done, and the surveys behind them.
struct PlannedHeads {
  Buffer<Survey> surveys;
  FixedArray<Decision> decisions;

  /// Throws for bad numbers, and for a forced method that cannot run.
  PlannedHeads(Call& call, const bool* done, const Options& options, const Context& context)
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

/// Fills in the output and the reports of a call.
class CallRunner {
 public:
  CallRunner(Call& call, const Options& options, const Context& context,
             std::vector<Report>& reports)
      : call_(call),
        heads_(call.heads()),
        options_(options),
        context_(context),
        reports_(reports.data()) {
    done_.zeros(heads_.size());
  }

  /// A survey would read a long cache a second time for the sake of a few queries. So such heads
  /// are computed at once and measured on the way, and their results wait until the rest of the
  /// call has passed its checks. Any that turn out to need a closer look join that rest.
  void run() {
    if (heads_.size() == 0) return;
    DirectRun unsurveyed(heads_, nullptr, heads_[0].has_double(), options_, context_);
    const double share_left = compute_unsurveyed(unsurveyed);
    if (std::count(done_.data(), done_.data() + done_.size(), false) == 0)
      return unsurveyed.write(done_.data());
    const PlannedHeads planned(call_, done_.data(), options_, context_);
    unsurveyed.write(done_.data());
    run_planned(planned, share_left);
  }

 private:
  bool skips_survey(const Head& head) const {
    const Method method = options_.method;
    const bool direct = method == Method::automatic || method == Method::tiled ||
                        (method == Method::sparse && options_.tolerance > 0);
    return direct && head.weights.is_rotary && head.m() > 0 && has_few_queries(head, head.m());
  }

  /// Returns the share of the call's work that is left.
  double compute_unsurveyed(DirectRun& run) {
    double pairs = 1;
    for (Index at = 0; at < heads_.size() && options_.progress; ++at) pairs += heads_[at].pairs();
    double share_left = 1;
    for (Index at = 0; at < heads_.size(); ++at) {
      Head& head = heads_[at];
      if (!skips_survey(head)) continue;
      if (options_.progress) share_left -= head.work_share = head.pairs() / pairs;
      run.add(at, options_.method == Method::sparse || (options_.method == Method::automatic &&
                                                        sparse_may_pay(head, options_.tolerance)));
    }
    if (run.is_empty()) return 1;
    run.compute();
    for (Index at = 0; at < heads_.size(); ++at) {
      if (!run.has(at)) continue;
      reports_[at].reason = reason_without_planning(options_);
      done_[at] = run.judge(at, reports_[at]);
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
      reports_[at] = decision.plan;
      head.work_share = share_left * decision.cycles / cycles;
      if (decision.approximation)
        run_expansion({head, *decision.approximation, decision.values.data(), context_},
                      decision.exact_logits, reports_[at]);
      if (head.m() == 0) reports_[at].error_bound = 0;
      done_[at] = decision.approximation || head.m() == 0;
    }
    run_direct(planned, Precision::in_float);
    run_direct(planned, Precision::in_double);
    for (Index at = 0; at < heads_.size(); ++at) {
      if (!done_[at]) run_definition(at, planned);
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
      reports_[at].reason = planned.decisions[at].against_expansion;
      done_[at] = run.judge(at, reports_[at]);
    }
    run.unite(done_.data());
    run.write(done_.data());
  }

  void run_definition(Index at, const PlannedHeads& planned) {
    const Head& head = heads_[at];
    run_naive(head, context_);
    Report& report = reports_[at];
    describe_direct(report, head, planned.surveys[at], {Precision::in_long_double},
                    planned.decisions[at].against_expansion, options_);
    if (report.method == Method::sparse) report.error_bound = report.rounding_bound;
  }

  Call& call_;
  const FixedArray<Head>& heads_;
  const Options& options_;
  const Context& context_;
  Report* reports_;
  Buffer<bool> done_;
};

inline BatchResult attend_batch(const ConstTensorView& Q, const ConstTensorView& K,
                                const ConstTensorView& V, const TensorView& output,
                                const AnyWeights& weights, const Options& options) {
  const Context context(options);
  Call call(Q, K, V, weights, options, context);
  const Shape& shape = Q.shape();
  check_output("the output", output,
               {shape.batch, shape.heads, shape.tokens, V.shape().coordinates});
  bool overlaps = false;
  for (const ConstTensorView* input : {&Q, &K, &V})
    overlaps = overlaps || may_overlap(*input, output);
  for (const auto* input : {&options.mask, &options.additive_mask, &options.value_bounds})
    overlaps = overlaps || (input->has_value() && may_overlap(**input, output));
  const StagedOutput staged(output, overlaps);
  BatchResult result{std::vector<Report>(to_size(call.heads().size())), {}};
  if (options.log_sum_exp) {
    const Index rows = shape.batch * shape.heads * shape.tokens;
    result.log_sum_exp.resize(rows);
    result.log_sum_exp_residual.resize(rows);
    std::fill_n(result.log_sum_exp_residual.data(), rows, 0.0);
  }
  call.write_to(staged.view(), result);
  CallRunner(call, options, context, result.reports).run();
  call.write_blind_rows(staged.view(), result, context);
  staged.commit(context);
  context.finish();
  return result;
}

inline std::vector<Plan> plan_batch(const ConstTensorView& Q, const ConstTensorView& K,
                                    const ConstTensorView& V, const AnyWeights& weights,
                                    const Options& options) {
  const Context context(options);
  Call call(Q, K, V, weights, options, context);
  Buffer<bool> none;
  const PlannedHeads planned(call, none.zeros(call.heads().size()), options, context);
  std::vector<Plan> plans(to_size(planned.decisions.size()));
  for (Index at = 0; at < planned.decisions.size(); ++at)
    plans[to_size(at)] = std::move(planned.decisions[at].plan);
  return plans;
}

}  // namespace fastrope::detail

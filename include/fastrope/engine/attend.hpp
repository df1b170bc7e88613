// One call from start to end: check everything, plan every head, and only then write.
#pragma once

#include <utility>
#include <vector>

#include "fastrope/engine/direct_run.hpp"
#include "fastrope/engine/planner/planner.hpp"
#include "fastrope/engine/run_expansion.hpp"
#include "fastrope/engine/short_sequences.hpp"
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

 private:
  Report& report(Index at) const { return reports_[call_.report_of(at)]; }

  bool skips_survey(const Head& head) const {
    const Method method = options_.method;
    const bool direct = method == Method::automatic || method == Method::tiled ||
                        (method == Method::sparse && options_.tolerance > 0);
    return direct && head.weights.is_rotary && head.m() > 0 && has_few_queries(head, head.m());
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

  Call& call_;
  const FixedArray<Head>& heads_;
  const Options& options_;
  const Context& context_;
  Report* reports_;
  Buffer<bool> done_;
};

/// Computes some sequences of a call, which make `share` of its progress.
inline void attend_sequences(const Arguments& arguments, const SequenceList& list, double share,
                             const Context& context, const TensorView& output,
                             BatchResult& result) {
  Call call(arguments, &list, context);
  call.write_to(output, result);
  CallRunner(call, arguments.options, context, result.reports).run(share);
  call.write_blind_rows(output, result, context);
}

inline BatchResult attend_batch(const ConstTensorView& Q, const ConstTensorView& K,
                                const ConstTensorView& V, const TensorView& output,
                                const AnyWeights& weights, const Options& options) {
  const Context context(options);
  const Arguments arguments(Q, K, V, weights, options);
  const Shape& shape = Q.shape();
  check_output("the output", output,
               {shape.batch, shape.heads, shape.tokens, V.shape().coordinates});
  bool overlaps = false;
  for (const ConstTensorView* input : {&Q, &K, &V})
    overlaps = overlaps || may_overlap(*input, output);
  for (const auto* input : {&options.mask, &options.additive_mask, &options.value_bounds})
    overlaps = overlaps || (input->has_value() && may_overlap(**input, output));
  const ShortSequences shorts(arguments.sequences, shape.heads, context.threads());
  // One group may be refused after another is done.
  const StagedOutput staged(output, overlaps || shorts.groups() > 0);
  BatchResult result{std::vector<Report>(to_size(arguments.sequences.count() * shape.heads)), {}};
  if (options.log_sum_exp) {
    const Index rows = shape.batch * shape.heads * shape.tokens;
    result.log_sum_exp.resize(rows);
    result.log_sum_exp_residual.resize(rows);
    std::fill_n(result.log_sum_exp_residual.data(), rows, 0.0);
  }
  const Context one_thread = context.on_one_thread();
  context.parallel_for(context.threads(), shorts.groups(), [&](Index group, int) {
    attend_sequences(arguments, shorts.group(group), 0, one_thread, staged.view(), result);
    context.advance(shorts.work_share() / static_cast<double>(shorts.groups()));
  });
  attend_sequences(arguments, shorts.rest(), 1 - shorts.work_share(), context, staged.view(),
                   result);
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

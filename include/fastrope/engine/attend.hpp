// One call from start to end: check everything, plan every head, and only then write.
#pragma once

#include <utility>
#include <vector>

#include "fastrope/engine/planner/planner.hpp"
#include "fastrope/engine/run_expansion.hpp"
#include "fastrope/engine/staged_output.hpp"
#include "fastrope/methods/naive/naive.hpp"
#include "fastrope/methods/tiled/decode.hpp"

namespace fastrope::detail {

/// An exact method rounds like any other arithmetic: say so where that is over the tolerance.
inline void note_rounding(Report& report, const Head& head, double tolerance,
                          double largest_value) {
  const ScalarTraits output = traits_of(head.output.rows.type);
  if (tolerance == 0 || report.terms > 0 || tolerance >= output.unit_roundoff * largest_value)
    return;
  report.reason += text("; an output in ", output.name, " may round by more than the tolerance");
}

inline FixedArray<Decision> plan_heads(const Call& call, const Options& options,
                                       const Context& context) {
  const Buffer<Survey> surveys = survey_heads(call, context);
  FixedArray<Decision> decisions(surveys.size());
  KeyAnalysisCache keys;
  for (Index at = 0; at < decisions.size(); ++at) {
    decisions[at] = Planner(call.heads()[at], surveys[at], options, context, keys).decide();
    note_rounding(decisions[at].plan, call.heads()[at], options.tolerance, surveys[at].v.entry);
  }
  return decisions;
}

/// False, with nothing written, if the call is not one for Decoding or its numbers need a closer
/// look.
inline bool try_decoding(const Call& call, const Options& options, const Context& context,
                         std::vector<Report>& reports) {
  const FixedArray<Head>& heads = call.heads();
  if (options.method != Method::automatic && options.method != Method::tiled) return false;
  if (heads.size() == 0 || heads[0].m() == 0 || heads[0].m() > most_decode_queries) return false;
  // A NaN shows in the logits only if it is multiplied.
  bool all_multiplied = heads[0].weights.is_rotary;
  for (Index at = 0; at < heads.size(); ++at) all_multiplied = all_multiplied && heads[at].n() > 0;
  if (!all_multiplied) survey_heads(call, context);

  Decoding decoding(heads.data(), heads.size(), call.group());
  const bool wide = has_double(heads[0]);
  if (!(wide ? decoding.compute<double>(context) : decoding.compute<float>(context))) return false;
  for (Index at = 0; at < heads.size() && !wide && options.tolerance > 0; ++at) {
    // The values have not been measured; their mean and a few of them stand in.
    double value = decoding.largest_output();
    for (Index draw = 0; draw < 8 && heads[at].n() > 0; ++draw) {
      const Index key = scattered(draw, heads[at].n());
      value = std::max(
          value, 2 * measure_rows<float>(context, heads[at].v, heads[at].masks.live, {key, key + 1})
                         .entry);
    }
    if (float_may_miss(options.tolerance, 2 * decoding.logit_bound(at), value)) return false;
  }
  decoding.write(context);
  for (Index at = 0; at < heads.size(); ++at) {
    Report& report = reports[to_size(at)];
    report.logit_bound = decoding.logit_bound(at);
    report.reason = reason_without_planning(options);
    report.instruction_set = context.instruction_set();
    note_rounding(report, heads[at], options.tolerance, decoding.largest_output());
  }
  return true;
}

inline void run_heads(const Call& call, const Options& options, const Context& context,
                      std::vector<Report>& reports) {
  const FixedArray<Decision> decisions = plan_heads(call, options, context);
  double cycles = 1;
  for (Index at = 0; at < decisions.size(); ++at) cycles += decisions[at].cycles;
  context.advance(0, 0);
  Buffer<TiledJob> jobs[2] = {Buffer<TiledJob>(decisions.size()),
                              Buffer<TiledJob>(decisions.size())};
  Index counts[2] = {};  // in float and in double
  for (Index at = 0; at < decisions.size(); ++at) {
    Head& head = call.heads()[at];
    Decision& decision = decisions[at];
    Report& report = reports[to_size(at)] = std::move(decision.plan);
    head.work_share = decision.cycles / cycles;
    if (decision.approximation) {
      const ExpansionJob job{head, *decision.approximation, decision.values.data(), context};
      run_expansion(job, decision.exact_logits, report);
    } else if (report.method == Method::naive) {
      run_naive(head, context);
    } else if (head.m() > 0) {
      const int kind = decision.in_double ? 1 : 0;
      jobs[kind][counts[kind]++] = {&head, nullptr, head.m(), nullptr, head.work_share};
    }
  }
  run_tiled<float>(jobs[0].data(), counts[0], context);
  run_tiled<double>(jobs[1].data(), counts[1], context);
}

inline BatchResult attend_batch(const ConstTensorView& Q, const ConstTensorView& K,
                                const ConstTensorView& V, const TensorView& output,
                                const AnyWeights& weights, const Options& options) {
  const Context context(options);
  Call call(Q, K, V, weights, options);
  const Shape& shape = Q.shape();
  check_output("the output", output,
               {shape.batch, shape.heads, shape.tokens, V.shape().coordinates});
  bool overlaps = false;
  for (const ConstTensorView& input :
       {Q, K, V, options.additive_mask.value_or(ConstTensorView())}) {
    overlaps = overlaps || may_overlap(input, output);
  }
  const StagedOutput staged(output, overlaps);
  BatchResult result{std::vector<Report>(to_size(call.heads().size())), {}};
  if (options.log_sum_exp) result.log_sum_exp.resize(call.heads().size() * shape.tokens);
  call.write_to(staged.view(), result.log_sum_exp.data());
  if (!try_decoding(call, options, context, result.reports))
    run_heads(call, options, context, result.reports);
  staged.commit(context);
  context.finish();
  return result;
}

inline std::vector<Plan> plan_batch(const ConstTensorView& Q, const ConstTensorView& K,
                                    const ConstTensorView& V, const AnyWeights& weights,
                                    const Options& options) {
  const Context context(options);
  const FixedArray<Decision> decisions =
      plan_heads(Call(Q, K, V, weights, options), options, context);
  std::vector<Plan> plans(to_size(decisions.size()));
  for (Index at = 0; at < decisions.size(); ++at)
    plans[to_size(at)] = std::move(decisions[at].plan);
  return plans;
}

}  // namespace fastrope::detail

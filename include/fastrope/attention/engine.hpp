// The definitions behind batched.hpp: check everything, plan every head, and only then write.
#pragma once

#include <utility>
#include <vector>

#include "fastrope/attention/batched.hpp"
#include "fastrope/attention/merge.hpp"
#include "fastrope/attention/planner/planner.hpp"
#include "fastrope/attention/rotate.hpp"
#include "fastrope/attention/staged_output.hpp"
#include "fastrope/methods/approximate.hpp"
#include "fastrope/methods/decode.hpp"
#include "fastrope/methods/naive.hpp"

namespace fastrope {
namespace detail {

/// An exact method rounds like any other arithmetic: say so where that is over the tolerance.
inline void note_rounding(Report& report, const Head& head, double tolerance,
                          double largest_value) {
  const ScalarTraits output = traits_of(head.output.type);
  if (tolerance == 0 || report.terms > 0 || tolerance >= output.unit_roundoff * largest_value)
    return;
  report.reason += text("; an output in ", output.name, " may round by more than the tolerance");
}

inline Several<Decision> plan_heads(const Call& call, const Options& options,
                                    const Context& context) {
  const Buffer<Survey> surveys = survey_heads(call, context);
  Several<Decision> decisions(surveys.size());
  for (Index at = 0; at < decisions.size(); ++at) {
    decisions[at] = Planner(call.heads()[at], surveys[at], options, context).decide();
    note_rounding(decisions[at].plan, call.heads()[at], options.tolerance, surveys[at].v.entry);
  }
  return decisions;
}

/// False, with nothing written, if the call is not one for Decoding or its numbers need a closer
/// look.
inline bool try_decoding(const Call& call, const Options& options, const Context& context,
                         std::vector<Report>& reports) {
  const Several<Head>& heads = call.heads();
  if (options.method != Method::automatic && options.method != Method::tiled) return false;
  if (heads.size() == 0 || heads[0].m() == 0 || heads[0].m() > most_decode_queries) return false;
  // A NaN shows in the logits only if it is multiplied.
  bool all_multiplied = heads[0].is_rotary;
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
          value,
          2 * measure_rows<float>(context, heads[at].v, heads[at].live, {key, key + 1}).entry);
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
  const Several<Decision> decisions = plan_heads(call, options, context);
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
    head.share = decision.cycles / cycles;
    if (decision.approximation) {
      run_approximate(head, *decision.approximation, context, decision.exact_logits, report);
    } else if (report.method == Method::naive) {
      run_naive(head, context);
    } else if (head.m() > 0) {
      const int kind = decision.in_double ? 1 : 0;
      jobs[kind][counts[kind]++] = {&head, nullptr, head.m(), nullptr, head.share};
    }
  }
  run_tiled<float>(jobs[0].data(), counts[0], context);
  run_tiled<double>(jobs[1].data(), counts[1], context);
}

}  // namespace detail

FASTROPE_ENTRY BatchResult batched_rope_attention(
    const ConstTensorView& Q, const ConstTensorView& K, const ConstTensorView& V,
    const TensorView& output, const detail::WeightsRef& weights, const Options& options) {
  const detail::Context context(options);
  detail::Call call(Q, K, V, weights, options);
  const Shape& shape = Q.shape();
  detail::check_output("the output", output,
                       {shape.batch, shape.heads, shape.tokens, V.shape().coordinates});
  bool overlaps = false;
  for (const ConstTensorView& input :
       {Q, K, V, options.additive_mask.value_or(ConstTensorView())}) {
    overlaps = overlaps || detail::may_overlap(input, output);
  }
  const detail::StagedOutput staged(output, overlaps);
  BatchResult result{std::vector<Report>(detail::to_size(call.heads().size())), {}};
  if (options.log_sum_exp) result.log_sum_exp.resize(call.heads().size() * shape.tokens);
  call.write_to(staged.view(), result.log_sum_exp.data());
  if (!detail::try_decoding(call, options, context, result.reports))
    detail::run_heads(call, options, context, result.reports);
  staged.commit(context);
  context.finish();
  return result;
}

FASTROPE_ENTRY std::vector<Plan> plan_batched_attention(const ConstTensorView& Q,
                                                        const ConstTensorView& K,
                                                        const ConstTensorView& V,
                                                        const detail::WeightsRef& weights,
                                                        const Options& options) {
  const detail::Context context(options);
  const detail::Several<detail::Decision> decisions =
      detail::plan_heads(detail::Call(Q, K, V, weights, options), options, context);
  std::vector<Plan> plans(detail::to_size(decisions.size()));
  for (Index at = 0; at < decisions.size(); ++at)
    plans[detail::to_size(at)] = std::move(decisions[at].plan);
  return plans;
}

FASTROPE_ENTRY void rotate(const ConstTensorView& input, const TensorView& output,
                           const Rotary& rope, Index first_position) {
  detail::rotate_heads(input, output, rope, first_position, nullptr);
}

FASTROPE_ENTRY void rotate_at(const ConstTensorView& input, const TensorView& output,
                              const Rotary& rope, const std::vector<Index>& positions) {
  detail::rotate_heads(input, output, rope, 0, &positions);
}

FASTROPE_ENTRY void merge_batched_attention(const TensorView& output, BatchResult& result,
                                            const ConstTensorView& other_output,
                                            const BatchResult& other_result) {
  detail::merge_heads(output, result, other_output, other_result);
}

}  // namespace fastrope

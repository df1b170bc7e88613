// One call from start to end: check everything, plan every head, and only then write.
#pragma once

#include <utility>
#include <vector>

#include "fastrope/engine/call.hpp"
#include "fastrope/engine/call_runner.hpp"
#include "fastrope/engine/pieces/in_pieces.hpp"
#include "fastrope/engine/short_sequences.hpp"
#include "fastrope/engine/staged_output.hpp"

namespace fastrope::detail {

/// Computes some sequences of a call, which make `share` of its progress.
inline void attend_sequences(const Arguments& arguments, const SequenceList& list, double share,
                             const Context& context, const StagedOutput& output,
                             BatchResult& result) {
  Call call(arguments, &list, context);
  const RotaryPieces* const pieces = arguments.weights.pieces;
  // Pieces read the results of their parts, which therefore never go straight to the output.
  call.write_to(output.view(), result, output.is_staged() && pieces == nullptr);
  if (pieces == nullptr ||
      !InPieces(call, *pieces, arguments.options, context).run(share, result.reports.data())) {
    call.resolve_table();
    CallRunner(call, arguments.options, context, result.reports.data()).run(share);
  }
  call.write_blind_rows(output.view(), result, context);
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
  // A table that is built on demand is built here, or each group would build its own.
  const bool needs_table =
      weights.rotary == nullptr && (weights.pieces == nullptr || options.method == Method::naive ||
                                    options.method == Method::fft);
  if (needs_table && shorts.groups() > 0) weights.table();
  const Context one_thread = context.on_one_thread();
  context.parallel_for(context.threads(), shorts.groups(), [&](Index group, int) {
    attend_sequences(arguments, shorts.group(group), 0, one_thread, staged, result);
    context.advance(shorts.work_share() / static_cast<double>(shorts.groups()));
  });
  attend_sequences(arguments, shorts.rest(), 1 - shorts.work_share(), context, staged, result);
  staged.commit(context);
  context.finish();
  return result;
}

inline std::vector<Plan> plan_batch(const ConstTensorView& Q, const ConstTensorView& K,
                                    const ConstTensorView& V, const AnyWeights& weights,
                                    const Options& options) {
  const Context context(options);
  Call call(Arguments(Q, K, V, weights, options), nullptr, context);
  std::vector<Plan> plans(to_size(call.heads().size()));
  if (weights.pieces != nullptr &&
      InPieces(call, *weights.pieces, options, context).plan(plans.data()))
    return plans;
  call.resolve_table();
  Buffer<bool> none;
  const PlannedHeads planned(call, none.zeros(call.heads().size()), options, context);
  for (Index at = 0; at < planned.decisions.size(); ++at)
    plans[to_size(at)] = std::move(planned.decisions[at].plan);
  return plans;
}

}  // namespace fastrope::detail

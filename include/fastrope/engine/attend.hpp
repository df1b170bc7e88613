// A forward call from start to end, in four steps: resolve, plan, execute and commit.
#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "fastrope/engine/bundles.hpp"
#include "fastrope/engine/execute.hpp"
#include "fastrope/engine/resolve.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The heads of a bundle, resolved and each with an empty assignment.
struct BundleHeads {
  /// `reports` are those of the whole call.
  BundleHeads(const Problem& of, const Bundle& within, Report* reports)
      : problem(of),
        bundle(within),
        heads(of.weights, within.sequences.count * of.Q.shape().heads),
        assignments(heads.size()) {
    resolve_heads(problem, bundle.sequences, bundle.context, heads);
    for (Index at = 0; at < heads.size(); ++at) {
      assignments[at].head = &heads[at];
      assignments[at].report = reports + problem.report_of(heads[at]);
    }
  }

  Work work(Goal goal) {
    return {{problem.options, bundle.context},
            problem.methods,
            problem.features,
            heads,
            assignments,
            goal,
            bundle.share};
  }

  /// Steps two and three. Weights that are rotary in pieces are spared their table if they can be.
  void solve_for(Goal goal) {
    const RotaryPieces* const pieces = problem.weights.pieces();
    if (pieces != nullptr && problem.code.solve_in_pieces(work(goal), *pieces)) return;
    heads.resolve_table();
    solve(work(goal));
  }

  const Problem& problem;
  const Bundle& bundle;
  HeadList heads;
  FixedArray<Assignment> assignments;
};

/// Tells a head where its results go.
inline void give_output(Head& head, const Problem& problem, const TensorView& output,
                        Outcomes& outcomes) {
  head.output.rows = problem.rows_of(head, output);
  if (outcomes.log_sums.empty()) return;
  head.output.log_sum_exp = outcomes.log_sums.data() + problem.first_row_of(head);
  head.output.log_sum_residual = outcomes.residuals.data() + problem.first_row_of(head);
}

/// The queries that were cut off from a head get zeros, and their sink as their log-sum-exp.
inline void write_blind_rows(const Head& head, const Problem& problem, const TensorView& output,
                             const Context& context) {
  const Placement place = problem.sequences.queries(head.id.batch);
  const Index room = place.room_end - place.tokens.begin;
  if (head.m() == room) return;
  const OutputRows rows =
      head_of(output, place.batch, head.id.query_head).rows({place.tokens.begin, place.room_end});
  for (const Span blind :
       {Span{0, head.id.first_query}, Span{head.id.first_query + head.m(), room}}) {
    write_zeros(context, rows.rows(blind));
    if (head.output.log_sum_exp != nullptr)
      std::fill_n(head.output.log_sum_exp + (blind.begin - head.id.first_query), blind.size(),
                  head.logits.sink);
  }
}

/// As batched_rope_attention. If the output `is_fresh`, the caller has only just allocated it and
/// drops it on an exception, so nothing need be staged.
inline Outcomes attend(const Problem& problem, const TensorView& output, bool is_fresh,
                       const Context& context) {
  check_output("the output", output, problem.output_shape());
  Outcomes outcomes{std::vector<Report>(to_size(problem.heads())), {}, {}};
  if (problem.options.log_sum_exp) {
    outcomes.log_sums.resize(problem.rows());
    outcomes.residuals.zeros(problem.rows());
  }
  const Bundles bundles(problem, context.threads(), true, !is_fresh);
  const bool overlaps = !is_fresh && problem.may_be_changed_by(output);
  const StagedOutput staged(output, overlaps || (!is_fresh && bundles.has_earlier()));

  bundles.for_each(context, [&](const Bundle& bundle) {
    const bool is_staged = !bundle.is_last || overlaps;
    const TensorView& view = is_staged ? staged.view() : output;
    BundleHeads own(problem, bundle, outcomes.reports.data());
    for (Head& head : own.heads) give_output(head, problem, view, outcomes);
    own.solve_for(is_staged || is_fresh ? Goal::run_then_check : Goal::check_then_run);
    for (const Head& head : own.heads) write_blind_rows(head, problem, view, bundle.context);
  });
  bundles.commit(staged, &Sequences::queries, overlaps, context);
  context.finish();
  return outcomes;
}

/// As plan_batched_attention: the first two steps alone.
inline std::vector<Plan> forecast(const Problem& problem, const Context& context) {
  std::vector<Report> reports(to_size(problem.heads()));
  std::vector<Plan> plans(reports.size());
  Bundles(problem, context.threads(), false, false).for_each(context, [&](const Bundle& bundle) {
    BundleHeads own(problem, bundle, reports.data());
    own.solve_for(Goal::plan);
    for (const Assignment& planned : own.assignments) {
      plans[to_size(problem.report_of(*planned.head))] = {
          std::move(*planned.report), static_cast<std::size_t>(planned.choice.bytes)};
    }
  });
  return plans;
}

}  // namespace fastrope::FASTROPE_DETAIL

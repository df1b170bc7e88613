// The backward pass of the query heads that share one key head, from their plans to the views.
#pragma once

#include <algorithm>

#include "fastrope/detail/huge_pages.hpp"
#include "fastrope/engine/backward/expansion_backward.hpp"
#include "fastrope/engine/backward/gradient_writer.hpp"
#include "fastrope/engine/backward/head_plan.hpp"
#include "fastrope/methods/naive/backward.hpp"

namespace fastrope::detail {

/// What the groups of one call share. The arrays have an entry for each head.
template <class Deferred>
struct BackwardHeads {
  const Sequences& sequences;
  const ForwardRows<Deferred>& rows;
  const BackwardPlan* plans;
  GradientViews views;
  const TableSums* table;
  Report* reports;
  double* d_sinks;
  bool allow_overflow;
};

/// Keeps its buffers from one group to the next.
template <class Deferred>
class KeyGroupRunner {
 public:
  KeyGroupRunner(const BackwardHeads<Deferred>& call, const Context& context, int threads)
      : call_(call), context_(context), threads_(threads), kernels_(context, threads) {}

  /// Adds to as many parts of the table's sums as it has threads, from `first_part` on.
  void run(Span heads, Index first_part) {
    const Head& first = *call_.rows.head(heads.begin).head;
    const bool bounded = std::any_of(call_.plans + heads.begin, call_.plans + heads.end,
                                     [](const BackwardPlan& plan) { return plan.is_expansion(); });
    GradientSums sums;
    sums.keys = zeros(keys_, first.n() * first.d());
    sums.values = zeros(values_, first.n() * first.dv());
    if (bounded) sums.key_errors = zeros(key_errors_, first.n());
    sums.table = call_.table;
    sums.first_part = first_part;

    double any_key = 0;  // a part of the bound that key_errors leaves out
    for (Index at = heads.begin; at < heads.end; ++at) {
      BackwardHead backward = call_.rows.head(at);
      sums.queries = zeros(queries_, first.m() * first.d());
      backward.sums = sums;
      const HeadErrors errors = first.m() > 0 ? add_head(at, backward) : HeadErrors{};
      any_key += errors.any_key;
      const double storing = write_queries(*backward.head);
      if (bounded) call_.reports[at].error_bound = errors.queries * margin + storing;
    }
    const double storing = write_keys(first);
    if (!bounded) return;
    const double of_keys =
        (context_.kernels<double>().largest_entry({sums.key_errors, 0, 1, first.n()}, nullptr) +
         any_key) *
            margin +
        storing;
    for (Index at = heads.begin; at < heads.end; ++at) {
      double& bound = call_.reports[at].error_bound;
      bound = std::isnan(bound + of_keys) ? infinity : std::max(bound, of_keys);
    }
  }

 private:
  static constexpr double margin = 1 + 0x1p-10;  // for the rounding of the bound itself

  /// On all threads, as it is the first touch of fresh memory that takes the time.
  double* zeros(Buffer<double>& buffer, Index count) const {
    constexpr Index step = Index{1} << 18;
    double* const data = resize_on_huge_pages(buffer, count);
    context_.parallel_for(threads_, ceil_div(count, step), [&](Index task, int) {
      std::fill_n(data + task * step, std::min(step, count - task * step), 0.0);
    });
    return data;
  }

  HeadErrors add_head(Index at, const BackwardHead& backward) {
    const Head& head = *backward.head;
    const BackwardPlan& plan = call_.plans[at];
    call_.d_sinks[at] = call_.rows.summary(at).d_sink;
    if (plan.is_expansion())
      return ExpansionBackward<Deferred>(backward, plan, kernels_, context_).run(call_.reports[at]);

    const bool in_double = plan.precision != Precision::in_float;
    const GradientBound bound(backward, plan.sizes, in_double);
    HeadErrors errors{bound.of_query(plan.sizes.upstream, 0) + bound.underflow(),
                      bound.underflow()};
    if (plan.precision == Precision::in_long_double) {
      call_.d_sinks[at] = NaiveBackward<>(backward, context_).run();
      errors.any_key +=
          bound.key_error_per_weight() * plan.sizes.upstream * static_cast<double>(head.m());
      return errors;
    }
    BackwardJob job = plan.job(backward, bound);
    job.work_share = head.work_share;
    in_double ? kernels_.in_double.run(job) : kernels_.in_float.run(job);
    return errors;
  }

  /// The head has `count` of the tokens in its sequence's `place`, and the others get zeros.
  double write(double* sums, GradientRows to, const TensorView& view, const Placement& place,
               Index count) const {
    const OutputRows all = head_of(view, place.batch, to.head);
    const Index first = place.tokens.begin + to.first_token;
    write_zeros(all, {place.tokens.begin, first}, context_);
    write_zeros(all, {first + count, place.room_end}, context_);
    to.rows = all.rows({first, first + count});
    to.allow_overflow = call_.allow_overflow;
    return write_gradient<Deferred>(sums, to, context_, threads_);
  }

  double write_queries(const Head& head) {
    const HeadId& id = head.id;
    return write(queries_.data(),
                 {"dQ", id.batch, id.query_head, id.first_query, head.weights.queries},
                 call_.views.dQ, call_.sequences.queries(id.batch), head.m());
  }

  double write_keys(const Head& head) {
    const HeadId& id = head.id;
    const Placement place = call_.sequences.keys(id.batch);
    const double of_keys =
        write(keys_.data(), {"dK", id.batch, id.key_head, id.first_key, head.weights.keys},
              call_.views.dK, place, head.n());
    return std::max(of_keys, write(values_.data(), {"dV", id.batch, id.key_head, id.first_key, {}},
                                   call_.views.dV, place, head.n()));
  }

  const BackwardHeads<Deferred>& call_;
  const Context& context_;
  int threads_;
  ExactKernels<Deferred> kernels_;
  Buffer<double> queries_;
  Buffer<double> keys_;
  Buffer<double> values_;
  Buffer<double> key_errors_;
};

}  // namespace fastrope::detail

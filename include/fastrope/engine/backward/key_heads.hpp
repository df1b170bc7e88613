// The backward pass of the query heads that share one key head, from their plans to the views.
#pragma once

#include <algorithm>
#include <cmath>
#include <optional>

#include "fastrope/detail/huge_pages.hpp"
#include "fastrope/engine/backward/forward_rows.hpp"
#include "fastrope/engine/backward/gradient_writer.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The planned heads of a bundle. The arrays have an entry for each.
struct BackwardHeads {
  const Problem& problem;
  const Context& context;
  const ForwardRows& rows;
  const FixedArray<Assignment>& assignments;
  const BackwardPlan* plans;
  GradientViews views;
  const TableSums* table;               // null if its gradient is not wanted
  const FixedArray<TableSums>& biases;  // one for each head of the bias, if its gradient is wanted
  double* d_sinks;
  bool allow_overflow;
};

/// Runs one key head after another on some threads, and keeps its buffers between them.
class KeyHeadRunner {
 public:
  KeyHeadRunner(const BackwardHeads& all, int threads)
      : all_(all), context_(all.context), threads_(threads) {}

  /// `heads` are those of one key head. It adds to as many parts of the table's sums as it has
  /// threads, from `first_part` on.
  void run(Span heads, Index first_part) {
    const Sequences& sequences = all_.problem.sequences;
    const Head& first = head(heads.begin);
    const HeadId& id = first.id;
    queries_.resize(heads.size());
    for (Index at = heads.begin; at < heads.end; ++at) {
      queries_[at - heads.begin] = rows_in(all_.views.dQ, sequences.queries(id.batch),
                                           head(at).id.query_head, id.first_query, first.m());
      all_.d_sinks[at] = all_.rows.summary(at).d_sink;
    }
    const OutputRows dK =
        rows_in(all_.views.dK, sequences.keys(id.batch), id.key_head, id.first_key, first.n());
    const OutputRows dV =
        rows_in(all_.views.dV, sequences.keys(id.batch), id.key_head, id.first_key, first.n());
    if (first.m() > 0 && !write_at_once(heads, dK, dV)) sum_and_write(heads, dK, dV, first_part);
  }

 private:
  static constexpr double margin = 1 + 0x1p-10;  // for the rounding of the bound itself

  const Head& head(Index at) const { return *all_.assignments[at].head; }
  const BackwardMethod& method_of(Index at) const {
    return all_.problem.methods.find(all_.plans[at].method)->backward;
  }

  /// The `count` tokens from `first` on, of those in a sequence's `place`. The others get zeros.
  OutputRows rows_in(const TensorView& view, const Placement& place, Index head, Index first,
                     Index count) const {
    const OutputRows room =
        head_of(view, place.batch, head).rows({place.tokens.begin, place.room_end});
    if (count == room.count) return room;
    write_zeros(context_, room.rows({0, first}));
    write_zeros(context_, room.rows({first + count, room.count}));
    return room.rows({first, first + count});
  }

  /// Offers the key head to BackwardMethod::write_key_head.
  bool write_at_once(Span heads, const OutputRows& dK, const OutputRows& dV) {
    const BackwardPlan& plan = all_.plans[heads.begin];
    double cycles = 0;
    for (Index at = heads.begin; at < heads.end; ++at) {
      if (all_.plans[at].method != plan.method || all_.plans[at].precision != plan.precision)
        return false;
      cycles += all_.plans[at].cycles;
    }
    const auto write = method_of(heads.begin).write_key_head;
    const bool is_for_one_thread = threads_ == 1 || context_.threads_for(cycles / 16) == 1;
    return write != nullptr && is_for_one_thread && all_.biases.size() == 0 &&
           write({&all_.rows.head(heads.begin), heads.size(), plan.precision, queries_.data(), dK,
                  dV, notes_, context_});
  }

  void sum_and_write(Span heads, const OutputRows& dK, const OutputRows& dV, Index first_part) {
    const Head& first = head(heads.begin);
    const bool is_bounded = std::any_of(all_.plans + heads.begin, all_.plans + heads.end,
                                        [](const BackwardPlan& plan) { return plan.is_bounded; });
    GradientSums sums;
    sums.keys = zeros(key_sums_, first.n() * first.d());
    sums.values = zeros(value_sums_, first.n() * first.dv());
    if (is_bounded) sums.key_errors = zeros(key_errors_, first.n());
    sums.table = all_.table;
    sums.first_part = first_part;

    double any_key = 0;  // a part of the bound that key_errors leaves out
    for (Index at = heads.begin; at < heads.end; ++at) {
      BackwardHead backward = all_.rows.head(at);
      Assignment& own = all_.assignments[at];
      sums.queries = zeros(query_sums_, first.m() * first.d());
      if (all_.biases.size() > 0)
        sums.bias = &all_.biases[own.head->id.query_head % all_.biases.size()];
      backward.sums = sums;
      const HeadErrors errors = method_of(at).add_head(
          {backward, all_.plans[at], own, notes_, context_, threads_, all_.d_sinks[at]});
      any_key += errors.any_key;
      const HeadId& id = own.head->id;
      const double storing =
          write(sums.queries, {"dQ", id.batch, id.query_head, id.first_query,
                               own.head->weights.queries, queries_[at - heads.begin]});
      if (is_bounded) own.report->error_bound = errors.queries * margin + storing;
    }

    const HeadId& id = first.id;
    const double of_dK =
        write(sums.keys, {"dK", id.batch, id.key_head, id.first_key, first.weights.keys, dK});
    const double of_dV = write(sums.values, {"dV", id.batch, id.key_head, id.first_key, {}, dV});
    if (!is_bounded) return;
    const double largest =
        context_.kernels<double>().largest_entry({sums.key_errors, 0, 1, first.n()}, nullptr);
    const double of_keys = (largest + any_key) * margin + std::max(of_dK, of_dV);
    for (Index at = heads.begin; at < heads.end; ++at) {
      double& bound = all_.assignments[at].report->error_bound;
      bound = std::isnan(bound + of_keys) ? infinity : std::max(bound, of_keys);
    }
  }

  /// On all threads, as it is the first touch of fresh memory that takes the time.
  double* zeros(Buffer<double>& buffer, Index count) const {
    constexpr Index step = Index{1} << 18;
    double* const data = resize_on_huge_pages(buffer, count);
    context_.parallel_for(threads_, ceil_div(count, step), [&](Index task, int) {
      std::fill_n(data + task * step, std::min(step, count - task * step), 0.0);
    });
    return data;
  }

  double write(double* sums, GradientRows to) const {
    to.allow_overflow = all_.allow_overflow;
    return write_gradient(sums, to, context_, threads_);
  }

  const BackwardHeads& all_;
  const Context& context_;
  int threads_;
  Notes notes_;
  Buffer<OutputRows> queries_;  // where each head's dQ goes
  Buffer<double> query_sums_;
  Buffer<double> key_sums_;
  Buffer<double> value_sums_;
  Buffer<double> key_errors_;
};

/// Threads that each take whole key heads never wait for one another. A key head that is too large
/// a part of the `cycles` for that, or is bounded, is shared out between all of them instead.
inline void run_key_heads(const BackwardHeads& all, double cycles) {
  const Index size = all.problem.heads_per_key();
  const Index key_heads = all.assignments.size() / size;
  const int threads = all.context.threads_for(cycles);
  // A thread's even share, if the key heads divide evenly. Otherwise a third of it, so that the
  // last one leaves the other threads little time idle.
  const double most_alone = 1.01 * cycles / threads / (key_heads % threads == 0 ? 1 : 3);
  Buffer<Index> alone(key_heads);
  Index count = 0;
  KeyHeadRunner together(all, all.context.threads());
  for (Index first = 0; first < all.assignments.size(); first += size) {
    double own_cycles = 0;
    for (Index at = first; at < first + size; ++at)
      own_cycles += all.plans[at].is_bounded ? infinity : all.plans[at].cycles;
    // With few pairs, one thread that writes at once is as fast as two that share sums.
    const bool is_best_alone = has_few_pairs(*all.assignments[first].head) &&
                               2 * key_heads >= threads && own_cycles < infinity &&
                               all.plans[first].precision == Precision::in_float;
    if (threads > 1 && (own_cycles <= most_alone || is_best_alone)) {
      alone[count++] = first;
    } else {
      together.run({first, first + size}, 0);
    }
  }
  if (count == 0) return;
  // The key heads that add to one part of a table's sums must come in a fixed order.
  const bool has_parts = all.table != nullptr || all.biases.size() > 0;
  const Index tasks = has_parts ? std::min<Index>(threads, count) : count;
  const FixedArray<std::optional<KeyHeadRunner>> runners(threads);
  all.context.parallel_for(threads, tasks, [&](Index task, int worker) {
    if (!runners[worker]) runners[worker].emplace(all, 1);
    for (Index at = task; at < count; at += tasks)
      runners[worker]->run({alone[at], alone[at] + size}, task);
  });
}

}  // namespace fastrope::FASTROPE_DETAIL

// What the backward pass takes from the forward pass: for each row, its log-sum-exp and dO ·
// output.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "fastrope/detail/huge_pages.hpp"
#include "fastrope/engine/backward/arguments.hpp"
#include "fastrope/engine/merge.hpp"
#include "fastrope/engine/planner/direct.hpp"
#include "fastrope/methods/backward_head.hpp"
#include "fastrope/methods/tiled/tiled.hpp"

namespace fastrope::detail {

/// The largest values over a head's rows, and one sum.
struct RowSummary {
  double size = 0;       // as in BackwardRow
  double output = 0;     // in magnitude
  double top_logit = 0;  // as in TiledFindings
  double d_sink = 0;
  Index bad_row = -1;  // the first with a number that breaks a rule
  bool has_d_log_sum = false;

  void cover(const RowSummary& later) {
    size = std::max(size, later.size);
    output = std::max(output, later.output);
    top_logit = std::max(top_logit, later.top_logit);
    d_sink += later.d_sink;
    has_d_log_sum = has_d_log_sum || later.has_d_log_sum;
    if (bad_row < 0) bad_row = later.bad_row;
  }
};

/// Owns the rows of every BackwardHead of a call. `Deferred` is as in the entry points.
template <class Deferred>
class ForwardRows {
 public:
  /// Throws InvalidArgument for a number in dO or in the forward call's results that breaks a rule.
  ForwardRows(const BackwardArguments& arguments, const Call& call, const Context& context)
      : context_(context),
        d_log_sums_(arguments.request.d_log_sum_exp),
        heads_(call.heads().size()),
        first_rows_(heads_.size()),
        blind_d_sinks_(heads_.size()) {
    const Shape& shape = arguments.Q.shape();
    resize_on_huge_pages(rows_, arguments.forward.log_sum_exp.size());
    summaries_.assign(heads_.size(), {});
    for (Index at = 0; at < heads_.size(); ++at) {
      const Head& head = call.heads()[at];
      const Placement place = call.sequences().queries(head.id.batch);
      first_rows_[at] = (place.batch * shape.heads + head.id.query_head) * shape.tokens +
                        place.tokens.begin + head.id.first_query;
      const Report& report = arguments.forward.reports[to_size(at)];
      BackwardHead& backward = heads_[at] = {};
      backward.head = &head;
      backward.upstream = query_rows(arguments.dO, call.sequences(), head);
      backward.output = query_rows(arguments.output, call.sequences(), head);
      backward.rows = rows_.data() + first_rows_[at];
      backward.forward_error = report.error_bound + report.rounding_bound;
      blind_d_sinks_[at] = check_d_log_sums(at, place.room_end - place.tokens.begin);
    }
    measure({0, heads_.size()}, arguments.forward, 0);
  }

  const BackwardHead& head(Index at) const { return heads_[at]; }
  const RowSummary& summary(Index at) const { return summaries_[at]; }
  /// What the sink's gradient gets from rows that see no key, whose log-sum-exp is the sink's
  /// logit.
  double blind_d_sink(Index at) const { return blind_d_sinks_[at]; }

  /// Computes the forward pass of a head again, exactly: the gradients would inherit the error of
  /// an approximate one. The head's output is not kept.
  void recompute(Index at, const Survey& survey, bool in_double) {
    BackwardHead& backward = heads_[at];
    Head head = *backward.head;
    Buffer<double> output(head.m() * head.dv());
    BatchResult result;
    result.log_sum_exp.resize(head.m());
    result.log_sum_exp_residual.resize(head.m());
    std::fill_n(result.log_sum_exp_residual.data(), head.m(), 0.0);
    head.output.rows = {output.data(), ScalarType::float64, head.m(), head.dv(), head.dv(), 1};
    head.output.log_sum_exp = result.log_sum_exp.data();
    head.output.log_sum_residual = result.log_sum_exp_residual.data();
    TiledJob job;
    job.head = &head;
    job.count = head.m();
    job.surveyed = &survey.tokens;
    job.weight_norm = survey.weights.absolute;
    TiledRun run;
    run.compute(&job, 1, in_double, context_);
    run.write(0, context_);
    backward.output = {output.data(), ScalarType::float64, head.m(), head.dv(), head.dv(), 1};
    backward.forward_error =
        DirectRounding(head, survey, longest_chain(head), run.findings(0).top_logit)
            .bound({in_double ? Precision::in_double : Precision::in_float});
    summaries_[at] = {};
    measure({at, at + 1}, result, first_rows_[at]);
    backward.output = {};
  }

 private:
  static constexpr Index rows_per_task = 1024;

  /// Returns blind_d_sink(at). The head's sequence has `room` rows, with those that were cut off.
  double check_d_log_sums(Index at, Index room) const {
    const Head& head = *heads_[at].head;
    double of_sink = 0;
    for (Index place = 0; place < room && !d_log_sums_.empty(); ++place) {
      const Index i = place - head.id.first_query;
      const bool is_blind = i < 0 || i >= head.m() || !head.sees_keys(i);
      if (is_blind && head.logits.sink == -infinity) continue;
      const double value = d_log_sums_[to_size(first_rows_[at] + i)];
      if (!(std::abs(value) <= largest_entry)) {
        fail("request.d_log_sum_exp[", first_rows_[at] + i, "] is ", value, "; it must be finite",
             std::isfinite(value) ? ", and so must its square" : "");
      }
      if (is_blind) of_sink += value;
    }
    return of_sink;
  }

  /// `forward` starts at row `first_row` of the call.
  void measure(Span heads, const BatchResult& forward, Index first_row) {
    Buffer<Index> first_tasks(heads.size() + 1);
    double cycles = 0;
    first_tasks[0] = 0;
    for (Index at = 0; at < heads.size(); ++at) {
      const Head& head = *heads_[heads.begin + at].head;
      first_tasks[at + 1] = first_tasks[at] + ceil_div(head.m(), rows_per_task);
      cycles += static_cast<double>(head.m() * (4 * head.dv() + 60));
    }
    const Index* const starts = first_tasks.data();
    const auto head_of_task = [&](Index task) {
      return std::upper_bound(starts, starts + heads.size(), task) - starts - 1;
    };
    Buffer<RowSummary> found(starts[heads.size()]);
    context_.parallel_for(context_.threads_for(cycles), found.size(), [&](Index task, int) {
      const Index number = head_of_task(task);
      const Index at = heads.begin + number;
      const Span rows = Span{0, heads_[at].head->m()}.piece(task - starts[number], rows_per_task);
      found[task] = measure_rows(at, rows, forward, first_rows_[at] - first_row);
    });
    for (Index task = 0; task < found.size(); ++task) {
      const Index at = heads.begin + head_of_task(task);
      summaries_[at].cover(found[task]);
      const Index bad = summaries_[at].bad_row;
      if (bad >= 0) refuse(heads_[at], bad, forward, first_rows_[at] - first_row + bad);
    }
  }

  /// Row 0 of the head is `first_row` of `forward`.
  RowSummary measure_rows(Index at, Span span, const BatchResult& forward, Index first_row) {
    constexpr Index step = 16;
    const BackwardHead& backward = heads_[at];
    const Head& head = *backward.head;
    const Index dv = head.dv();
    Buffer<double> upstream(step * dv);
    Buffer<double> output(step * dv);
    RowSummary summary;
    for (Index i = span.begin; i < span.end; ++i) {
      const Index r = (i - span.begin) % step;
      if (r == 0) {
        const Span rows{i, std::min(i + step, span.end)};
        read_rows(context_, backward.upstream.rows(rows), upstream.data(), dv);
        read_rows(context_, backward.output.rows(rows), output.data(), dv);
      }
      BackwardRow row;
      if (head.sees_keys(i)) {
        double largest = 0;
        for (Index c = r * dv; c < (r + 1) * dv; ++c) {
          row.mean += upstream[c] * output[c];
          row.size += std::abs(upstream[c]);
          largest = std::max(largest, std::abs(output[c]));
        }
        if (!d_log_sums_.empty()) row.d_log_sum = d_log_sums_[to_size(first_rows_[at] + i)];
        row.mean -= row.d_log_sum;
        row.size += std::abs(row.d_log_sum);
        summary.has_d_log_sum = summary.has_d_log_sum || row.d_log_sum != 0;
        const RowLogSum stored = RowLogSum::of(forward, first_row + i);
        if (!std::isfinite(row.mean + row.size * row.size) || !std::isfinite(stored.rounded)) {
          summary.bad_row = i;
          break;
        }
        const PreciseSum<double> log_sum{stored.rounded, stored.residual};
        row.log_sum = log_sum.lead_over(shift_of(head, i, 0));
        summary.size = std::max(summary.size, row.size);
        summary.output = std::max(summary.output, largest);
        // A mask and a bias whose sum overflows leave no number here, and need long double.
        if (head.has_terms() && !(-row.log_sum <= summary.top_logit))
          summary.top_logit = std::isnan(row.log_sum) ? infinity : -row.log_sum;
        if (head.logits.sink > -infinity)
          row.d_sink = -std::exp(-log_sum.lead_over({head.logits.sink})) * row.mean;
        summary.d_sink += row.d_sink;
      }
      rows_[first_rows_[at] + i] = row;
    }
    return summary;
  }

  /// Row i of the head is `row` of `forward`.
  [[noreturn, gnu::cold]] static void refuse(const BackwardHead& backward, Index i,
                                             const BatchResult& forward, Index row) {
    const HeadId& id = backward.head->id;
    if (!std::isfinite(forward.log_sum_exp[row])) {
      fail("forward.log_sum_exp[", row, "] is ", forward.log_sum_exp[row],
           "; it must be finite, as that row sees a key");
    }
    for (const Rows* rows : {&backward.upstream, &backward.output}) {
      for (Index c = 0; c < rows->width; ++c) {
        const double value = element(*rows, i, c);
        if (std::abs(value) * static_cast<double>(rows->width) <= largest_entry) continue;
        fail(describe_place(rows == &backward.output ? "output" : "dO", id.batch, id.query_head,
                            id.first_query + i, c),
             " is ", value, "; it must be finite",
             std::isfinite(value) ? ", and so must its square" : "");
      }
    }
    fail("dO changed during the call; inputs must stay as they are");
  }

  const Context& context_;
  const std::vector<double>& d_log_sums_;
  Buffer<BackwardHead> heads_;
  Buffer<Index> first_rows_;  // of each head, laid out as the log-sum-exps are
  Buffer<double> blind_d_sinks_;
  Buffer<BackwardRow> rows_;
  Buffer<RowSummary> summaries_;
};

}  // namespace fastrope::detail

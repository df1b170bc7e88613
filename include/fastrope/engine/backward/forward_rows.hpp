// What the backward pass takes from the forward pass: for each row, its log-sum-exp and dO ·
// output.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "fastrope/detail/huge_pages.hpp"
#include "fastrope/engine/backward/arguments.hpp"
#include "fastrope/engine/head_list.hpp"
#include "fastrope/methods/backward_plan.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Owns the BackwardHead of each of some heads, and their rows.
class ForwardRows {
 public:
  /// Throws InvalidArgument for a number in dO or in the forward call's results that breaks a rule.
  ForwardRows(const Problem& problem, const BackwardArguments& arguments, const HeadList& heads,
              const Context& context)
      : context_(context),
        exact_(problem.methods.find(Method::tiled)->backward),
        d_log_sums_(arguments.request.d_log_sum_exp),
        heads_(heads.size()),
        first_rows_(heads_.size()),
        blind_d_sinks_(heads_.size()) {
    Index rows = 0;
    for (const Head& head : heads) rows += head.m();
    const BackwardRow* next = resize_on_huge_pages(rows_, rows);
    summaries_.assign(heads_.size(), {});
    for (Index at = 0; at < heads_.size(); next += heads[at++].m()) {
      const Head& head = heads[at];
      const Placement place = problem.sequences.queries(head.id.batch);
      const Report& report = arguments.forward.reports[to_size(problem.report_of(head))];
      first_rows_[at] = problem.first_row_of(head);
      heads_[at] = {&head,
                    problem.rows_of(head, arguments.dO),
                    problem.rows_of(head, arguments.output),
                    next,
                    report.error_bound + report.rounding_bound,
                    report.degree,
                    {}};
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
    Buffer<double> log_sums;
    log_sums.zeros(2 * head.m());
    head.output.rows = {output.data(), ScalarType::float64, head.m(), head.dv(), head.dv(), 1};
    head.output.log_sum_exp = log_sums.data();
    head.output.log_sum_residual = log_sums.data() + head.m();
    backward.forward_error = exact_.attend_again(head, survey, in_double, context_);
    backward.output = {output.data(), ScalarType::float64, head.m(), head.dv(), head.dv(), 1};
    summaries_[at] = {};
    const std::vector<Report> no_reports;
    measure({at, at + 1},
            {no_reports, head.m(), head.output.log_sum_exp, head.output.log_sum_residual},
            first_rows_[at]);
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
  void measure(Span heads, const OutcomesView& forward, Index first_row) {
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
      if (task < heads.size() && starts[task] == task && starts[task + 1] > task) return task;
      return std::upper_bound(starts, starts + heads.size(), task) - starts - 1;
    };
    Buffer<RowSummary> found(starts[heads.size()]);
    context_.parallel_for(context_.threads_for(cycles), found.size(), [&](Index task, int) {
      const Index number = head_of_task(task);
      const Index at = heads.begin + number;
      const Span rows = Span{0, heads_[at].head->m()}.nth(task - starts[number], rows_per_task);
      found[task] = measure_rows(at, rows, forward, first_rows_[at] - first_row);
    });
    for (Index task = 0; task < found.size(); ++task) {
      const Index at = heads.begin + head_of_task(task);
      summaries_[at].cover(found[task]);
      const Index bad = summaries_[at].bad_row;
      if (bad >= 0) refuse(heads_[at], bad, forward, first_rows_[at] - first_row + bad);
    }
  }

  /// Measures some rows of dO and of the output: in place if both are in float, and else as copies.
  void measure_upstream(const BackwardHead& backward, Span span, Buffer<double>& copies,
                        UpstreamRow* found) const {
    const Index dv = backward.head->dv();
    const Rows upstream = backward.upstream.rows(span);
    const Rows output = backward.output.rows(span);
    if (upstream.type == ScalarType::float32 && output.type == ScalarType::float32 &&
        upstream.is_contiguous() && output.is_contiguous()) {
      return gradient_kernels<float>(context_).measure_upstream(
          {upstream.data, upstream.row_stride, span.size(), dv},
          {output.data, output.row_stride, span.size(), dv}, found);
    }
    double* const first = copies.resize(2 * span.size() * dv);
    double* const second = first + span.size() * dv;
    read_rows(context_, upstream, first, dv);
    read_rows(context_, output, second, dv);
    gradient_kernels<double>(context_).measure_upstream({first, dv, span.size(), dv},
                                                        {second, dv, span.size(), dv}, found);
  }

  /// Row 0 of the head is `first_row` of `forward`.
  RowSummary measure_rows(Index at, Span span, const OutcomesView& forward, Index first_row) {
    constexpr Index step = 16;
    const BackwardHead& backward = heads_[at];
    const Head& head = *backward.head;
    BackwardRow* const rows = rows_.data() + (backward.rows - rows_.data());
    Buffer<double> copies;
    UpstreamRow measured[step];
    RowSummary summary;
    for (Index i = span.begin; i < span.end; ++i) {
      const Index r = (i - span.begin) % step;
      if (r == 0) measure_upstream(backward, {i, std::min(i + step, span.end)}, copies, measured);
      BackwardRow row;
      if (head.sees_keys(i)) {
        row.mean = measured[r].product;
        row.size = measured[r].size;
        if (!d_log_sums_.empty()) row.d_log_sum = d_log_sums_[to_size(first_rows_[at] + i)];
        row.mean -= row.d_log_sum;
        row.size += std::abs(row.d_log_sum);
        summary.has_d_log_sum = summary.has_d_log_sum || row.d_log_sum != 0;
        const LogSum log_sum = stored_log_sum(forward.log_sums, forward.residuals, first_row + i);
        if (!std::isfinite(row.mean + row.size * row.size) || !std::isfinite(log_sum.rounded)) {
          summary.bad_row = i;
          break;
        }

        row.log_sum = log_sum.lead_over(shift_of(head, i, 0));
        summary.size = std::max(summary.size, row.size);
        summary.output = std::max(summary.output, measured[r].largest_output);
        // A mask and a bias whose sum overflows leave no number here, and need long double.
        if (head.has_terms() && !(-row.log_sum <= summary.top_logit))
          summary.top_logit = std::isnan(row.log_sum) ? infinity : -row.log_sum;
        if (head.logits.sink > -infinity)
          row.d_sink = -std::exp(-log_sum.lead_over({head.logits.sink})) * row.mean;
        summary.d_sink += row.d_sink;
      }
      rows[i] = row;
    }
    return summary;
  }

  /// Row i of the head is `row` of `forward`.
  [[noreturn, gnu::cold]] static void refuse(const BackwardHead& backward, Index i,
                                             const OutcomesView& forward, Index row) {
    const HeadId& id = backward.head->id;
    if (!std::isfinite(forward.log_sums[row])) {
      fail("forward.log_sum_exp[", row, "] is ", forward.log_sums[row],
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
  BackwardMethod exact_;
  const std::vector<double>& d_log_sums_;
  Buffer<BackwardHead> heads_;
  Buffer<Index> first_rows_;  // of each head, laid out as the log-sum-exps are
  Buffer<double> blind_d_sinks_;
  Buffer<BackwardRow> rows_;
  Buffer<RowSummary> summaries_;
};

}  // namespace fastrope::FASTROPE_DETAIL

// The sums of an online softmax, in double: where the kernel's partial sums go, and where results
// over different keys meet.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/detail/buffer.hpp"
#include "fastrope/methods/row_output.hpp"
#include "fastrope/methods/tiled/job.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// A row's sums over some keys, each weight being 2^(logit − reference).
struct RowSums {
  double reference = 0;
  double sum = 0;
  double dropped = 0;  // what a filter has charged, such as Σ weight · reach over the dropped keys
};

class RowTotals {
 public:
  void reset(Index rows, Index dv) {
    dv_ = dv;
    sums_.zeros(rows);
    values_.zeros(rows * dv);
  }

  const RowSums& operator[](Index row) const { return sums_[row]; }
  /// Σ weight · value.
  const double* values(Index row) const { return values_.data() + row * dv_; }

  /// `values` are to be multiplied by `value_gain`.
  template <class Real>
  void add(const Kernels<Real>& kernels, Index row, const RowSums& more, const Real* values,
           double value_gain) {
    if (more.sum == 0) return;
    const auto [kept, added] = add(sums_[row], more);
    kernels.blend(values_.data() + row * dv_, kept, values, added * value_gain, dv_);
  }

  void add(const Context& context, Index row, const RowTotals& other) {
    add(context.kernels<double>(), row, other[row], other.values(row), 1);
  }

  /// Turns row `row` of these into the head's row i, and writes it. `centre` was taken off the
  /// values, or is null.
  void write(Index row, const Head& head, const Context& context, Index i, const double* centre) {
    const RowSums& sums = sums_[row];
    const double share = close_row(head, i, shift_of(head, i, sums.reference), sums.sum);
    double* const out = values_.data() + row * dv_;
    const auto blend = context.kernels<double>().blend;
    if (sums.sum > 0)
      blend(out, share / sums.sum, centre != nullptr ? centre : out, centre != nullptr ? share : 0,
            dv_);
    write_rows(context, out, dv_, head.output.rows.rows({i, i + 1}));
  }

 private:
  struct Factors {
    double kept = 1;
    double added = 1;
  };

  static Factors add(RowSums& total, const RowSums& more) {
    Factors factors;
    if (total.sum == 0 || more.reference > total.reference) {
      factors.kept = total.sum == 0 ? 0 : std::exp2(total.reference - more.reference);
      total.reference = more.reference;
    } else if (more.reference < total.reference) {
      factors.added = std::exp2(more.reference - total.reference);
    }
    total.sum = factors.kept * total.sum + factors.added * more.sum;
    total.dropped = factors.kept * total.dropped + factors.added * more.dropped;
    return factors;
  }

  Buffer<RowSums> sums_;
  Buffer<double> values_;
  Index dv_ = 0;
};

/// Notes what the finished totals of a task say about its accuracy.
inline void inspect_totals(const TiledTask& task, const RowTotals& totals, const Context& context,
                           TiledFindings& findings) {
  const Index dv = task.job->head->dv();
  for (Index task_row = 0; task_row < task.task_rows(); ++task_row) {
    const RowSums& sums = totals[task_row];
    if (sums.sum == 0) continue;
    findings.top_logit = std::max(findings.top_logit, std::abs(sums.reference) * ln_2);
    double* const errors = task.job->row_errors;
    TokenBounds::raise(errors != nullptr ? errors[task.row_of(task_row)] : findings.dropped,
                       sums.dropped / sums.sum);
    if (task.job->surveyed != nullptr) continue;
    const double largest =
        context.kernels<double>().largest_entry({totals.values(task_row), dv, 1, dv}, nullptr);
    double largest_centre = 0;
    if (task.job->centre != nullptr)
      largest_centre =
          context.kernels<double>().largest_entry({task.job->centre, dv, 1, dv}, nullptr);
    TokenBounds::raise(findings.largest_output, largest / sums.sum + largest_centre);
  }
}

inline void write_totals(const TiledTask& task, RowTotals& totals, const Context& context) {
  for (Index task_row = 0; task_row < task.task_rows(); ++task_row)
    totals.write(task_row, task.head_of(task_row), context, task.row_of(task_row),
                 task.job->centre);
}

}  // namespace fastrope::FASTROPE_DETAIL

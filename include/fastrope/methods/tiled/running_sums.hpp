// The state of the online softmax for each task row of a task, at working precision.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>

#include "fastrope/methods/tiled/job.hpp"
#include "fastrope/methods/tiled/row_totals.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// A task row's row holds a vector whose lanes add up to its sum of weights, then Σ weight · value,
/// then, if keys may be dropped, the account of a KeyChoice. All are in units of the task row's
/// reference and of weight_gain, and the softmax rescales the row as a whole.
template <class Real>
class RunningSums {
 public:
  void start(const TiledTask& task, const Kernels<Real>& kernels, Index value_width) {
    kernels_ = &kernels;
    task_rows_ = task.task_rows();
    account_at_ = kernels.lanes + value_width;
    has_accounts_ = task.job->has_filter();
    stride_ = account_at_ + (has_accounts_ ? 2 * kernels.lanes : 0);
    rows_.zeros((task_rows_ + Strips::wide) *
                stride_);  // Register tiles may pass the last task row.
    references_.assign(task_rows_, std::numeric_limits<Real>::lowest());
  }

  Index stride() const { return stride_; }
  Real* values(Index task_row) { return row(task_row) + kernels_->lanes; }
  /// The vector whose lanes add up to what the row has spent.
  Real* account(Index task_row) { return row(task_row) + account_at_; }

  /// Lets a choice of keys see the sums and the accounts from this task row on.
  void open_accounts(Index task_row, KeyChoice<Real>& choice) {
    choice.sums = row(task_row);
    choice.sums_stride = stride_;
    choice.account = account_at_;
  }

  /// The step that turns `width` scores of each of these task rows into weights.
  SoftmaxStep<Real> step_for(Span task_rows, Real* scores, Index width) {
    SoftmaxStep<Real> step;
    step.scores = scores;
    step.rows = task_rows.size();
    step.width = width;
    step.references = references_.data() + task_rows.begin;
    step.sums = row(task_rows.begin);
    step.sums_stride = stride_;
    return step;
  }

  void scale(Real factor) { kernels_->scale({row(0), stride_, task_rows_, stride_}, &factor, 0); }

  /// Adds the sums to `totals`, and starts them anew. `lifted` is as in ValueBlock. What a row has
  /// not spent of its `allowance` becomes its credit.
  void move_to(RowTotals& totals, bool lifted, Real allowance) {
    constexpr double unit = 1 / static_cast<double>(weight_gain<Real>);
    const double value_unit = lifted ? std::ldexp(unit, -lift_exponent<Real>) : unit;
    const Index lanes = kernels_->lanes;
    for (Index task_row = 0; task_row < task_rows_; ++task_row) {
      Real sum_and_spent[2] = {};
      kernels_->add_lanes({row(task_row), account_at_, has_accounts_ ? 2 : 1, lanes},
                          sum_and_spent);
      const auto [sum, spent] = sum_and_spent;
      totals.add(*kernels_, task_row, {references_[task_row], unit * sum, unit * spent},
                 values(task_row), value_unit);
      std::memset(row(task_row), 0,
                  to_size(account_at_ + (has_accounts_ ? lanes : 0)) * sizeof(Real));
      if (has_accounts_) row(task_row)[account_at_ + lanes] += allowance * sum - spent;
    }
  }

  bool has_nan() const {
    return std::isnan(
        kernels_->largest_entry({rows_.data(), stride_, task_rows_, stride_}, nullptr));
  }

  /// The largest magnitude of a reference, in base e.
  double top_logit() const {
    Real top = 0;
    for (Index task_row = 0; task_row < task_rows_; ++task_row) {
      if (references_[task_row] > std::numeric_limits<Real>::lowest())
        top = std::max(top, std::abs(references_[task_row]));
    }
    return top * ln_2;
  }

  /// Writes the output of a task whose rows are consecutive, and whose sums have never moved.
  void write(const TiledTask& task, const Context& context) {
    constexpr Index step = 16;
    for (Span task_rows; task_rows.begin < task_rows_; task_rows.begin = task_rows.end) {
      const Head& head = task.head_of(task_rows.begin);
      const Index first = task.row_of(task_rows.begin);
      task_rows.end = task_rows.begin + std::min(step, task.part.end - first);
      Real factors[step];
      kernels_->add_lanes({row(task_rows.begin), stride_, task_rows.size(), kernels_->lanes},
                          factors);
      for (Index r = 0; r < task_rows.size(); ++r) {
        const double sum = factors[r];
        const double share =
            close_row(head, first + r, shift_of(head, first + r, references_[task_rows.begin + r]),
                      sum / weight_gain<Real>);
        factors[r] = sum > 0 ? static_cast<Real>(share / sum) : 0;
      }
      kernels_->scale(
          {values(task_rows.begin), stride_, task_rows.size(), account_at_ - kernels_->lanes},
          factors, 1);
      write_rows(context, values(task_rows.begin), stride_,
                 head.output.rows.rows({first, first + task_rows.size()}));
    }
  }

 private:
  Real* row(Index task_row) { return rows_.data() + task_row * stride_; }

  const Kernels<Real>* kernels_ = nullptr;
  Index task_rows_ = 0;
  Index account_at_ = 0;
  Index stride_ = 0;
  bool has_accounts_ = false;
  Buffer<Real> rows_;
  Buffer<Real> references_;
};

}  // namespace fastrope::FASTROPE_DETAIL

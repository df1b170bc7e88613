// The state of the online softmax for each slot of a task, at working precision.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>

#include "fastrope/methods/tiled/job.hpp"
#include "fastrope/methods/tiled/row_totals.hpp"

namespace fastrope::detail {

/// A slot's row holds a vector whose lanes add up to its sum of weights, then Σ weight · value,
/// then, if keys may be dropped, the account of a KeyChoice. All are in units of the slot's
/// reference and of weight_gain, and the softmax rescales the row as a whole.
template <class Real>
class RunningSums {
 public:
  void start(const TiledTask& task, const Kernels<Real>& kernels, Index value_width) {
    kernels_ = &kernels;
    slots_ = task.slots();
    account_at_ = kernels.lanes + value_width;
    has_accounts_ = task.job->sparse_tolerance > 0;
    stride_ = account_at_ + (has_accounts_ ? 2 * kernels.lanes : 0);
    rows_.zeros((slots_ + Strips::wide) * stride_);  // Register tiles may pass the last slot.
    references_.assign(slots_, std::numeric_limits<Real>::lowest());
  }

  Index stride() const { return stride_; }
  Real* values(Index slot) { return row(slot) + kernels_->lanes; }

  /// Lets a choice of keys see the sums and the accounts from this slot on.
  void open_accounts(Index slot, KeyChoice<Real>& choice) {
    choice.sums = row(slot);
    choice.sums_stride = stride_;
    choice.account = account_at_;
  }

  /// Turns `width` scores of each of these slots into weights.
  void exponentiate(Span slots, Real* scores, Index width) {
    SoftmaxStep<Real> step;
    step.scores = scores;
    step.rows = slots.size();
    step.width = width;
    step.references = references_.data() + slots.begin;
    step.sums = row(slots.begin);
    step.sums_stride = stride_;
    kernels_->softmax_step(step);
  }

  void scale(Real factor) { kernels_->scale({row(0), stride_, slots_, stride_}, &factor, 0); }

  /// Adds the sums to `totals`, and starts them anew. `lifted` is as in ValueBlock. What a row has
  /// not spent of its `allowance` becomes its credit.
  void move_to(RowTotals& totals, bool lifted, Real allowance) {
    constexpr double unit = 1 / static_cast<double>(weight_gain<Real>);
    const double value_unit = lifted ? std::ldexp(unit, -lift_exponent<Real>) : unit;
    const Index lanes = kernels_->lanes;
    for (Index slot = 0; slot < slots_; ++slot) {
      Real sum_and_spent[2] = {};
      kernels_->add_lanes({row(slot), account_at_, has_accounts_ ? 2 : 1, lanes}, sum_and_spent);
      const auto [sum, spent] = sum_and_spent;
      totals.add(*kernels_, slot, {references_[slot], unit * sum, unit * spent}, values(slot),
                 value_unit);
      std::memset(row(slot), 0, to_size(account_at_ + (has_accounts_ ? lanes : 0)) * sizeof(Real));
      if (has_accounts_) row(slot)[account_at_ + lanes] += allowance * sum - spent;
    }
  }

  /// The largest magnitude of a reference, in base e.
  double top_logit() const {
    Real top = 0;
    for (Index slot = 0; slot < slots_; ++slot) {
      if (references_[slot] > std::numeric_limits<Real>::lowest())
        top = std::max(top, std::abs(references_[slot]));
    }
    return top * ln_2;
  }

  /// Writes the output of a task whose rows are consecutive, and whose sums have never moved.
  void write(const TiledTask& task, const Context& context) {
    constexpr Index step = 16;
    for (Span slots; slots.begin < slots_; slots.begin = slots.end) {
      const Head& head = task.head_of(slots.begin);
      const Index first = task.row_of(slots.begin);
      slots.end = slots.begin + std::min(step, task.part.end - first);
      Real factors[step];
      kernels_->add_lanes({row(slots.begin), stride_, slots.size(), kernels_->lanes}, factors);
      for (Index r = 0; r < slots.size(); ++r) {
        const double sum = factors[r];
        const double share =
            close_row(head, first + r, shift_of(head, first + r, references_[slots.begin + r]),
                      sum / weight_gain<Real>);
        factors[r] = sum > 0 ? static_cast<Real>(share / sum) : 0;
      }
      kernels_->scale({values(slots.begin), stride_, slots.size(), account_at_ - kernels_->lanes},
                      factors, 1);
      write_rows(context, values(slots.begin), stride_,
                 head.output.rows.rows({first, first + slots.size()}));
    }
  }

 private:
  Real* row(Index slot) { return rows_.data() + slot * stride_; }

  const Kernels<Real>* kernels_ = nullptr;
  Index slots_ = 0;
  Index account_at_ = 0;
  Index stride_ = 0;
  bool has_accounts_ = false;
  Buffer<Real> rows_;
  Buffer<Real> references_;
};

}  // namespace fastrope::detail

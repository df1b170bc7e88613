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
/// then, if keys may be dropped, its account. All are in units of the slot's reference and of
/// weight_gain, and the softmax rescales the row as a whole.
template <class Real>
class RunningSums {
 public:
  /// The entries of an account.
  enum : Index {
    spent,        // as RowSums::dropped, since the sums last moved to double
    moved_sum,    // the sum of weights that has moved
    moved_spent,  // and what was spent on those
  };

  void start(const TiledTask& task, const Kernels<Real>& kernels, Index value_width) {
    kernels_ = &kernels;
    slots_ = task.slots();
    account_at_ = kernels.lanes + value_width;
    has_accounts_ = task.job->sparse_tolerance > 0;
    stride_ = account_at_ + (has_accounts_ ? std::max(kernels.lanes, quad) : 0);
    rows_.zeros((slots_ + Strips::wide) * stride_);  // Register tiles may pass the last slot.
    references_.assign(slots_, std::numeric_limits<Real>::lowest());
  }

  Index stride() const { return stride_; }
  Real* values(Index slot) { return row(slot) + kernels_->lanes; }
  Real* account(Index slot) { return row(slot) + account_at_; }

  void sums_of_weights(Span slots, Real* out) const {
    kernels_->add_lanes({rows_.data() + slots.begin * stride_, stride_, slots.size(), 0}, out);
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

  /// Adds the sums to `totals`, and starts them anew. `lifted` is as in ValueBlock.
  void move_to(RowTotals& totals, bool lifted) {
    constexpr double unit = 1 / static_cast<double>(weight_gain<Real>);
    const double value_unit = std::ldexp(unit, lifted ? -lift_exponent<Real> : 0);
    for (Index slot = 0; slot < slots_; ++slot) {
      Real sum = 0;
      sums_of_weights({slot, slot + 1}, &sum);
      RowSums sums{references_[slot], unit * sum};
      if (has_accounts_) {
        Real* const own = account(slot);
        sums.dropped = unit * own[spent];
        own[moved_sum] += sum;
        own[moved_spent] += std::exchange(own[spent], Real{0});
      }
      totals.add(*kernels_, slot, sums, values(slot), value_unit);
      std::memset(row(slot), 0, to_size(account_at_) * sizeof(Real));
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
      sums_of_weights(slots, factors);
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

// The exact method for a few queries against a long cache: splits the keys between threads.
//
// The cache is not checked beforehand, which would read it twice. A NaN or an infinity in it shows
// in the logits or the sums, and nothing is written before those have been looked at.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/tiled/decode_worker.hpp"

namespace fastrope::detail {

inline constexpr Index most_decode_queries = 16;

class Decoding {
 public:
  /// `heads` are all of a call's; each `group` of neighbours shares its keys.
  Decoding(const Head* heads, Index count, Index group) : heads_(heads), group_(group) {
    rows_per_group_ = heads[0].weights.is_rotary ? heads[0].m() : 1;
    groups_per_key_head_ = heads[0].m() / rows_per_group_;
    groups_ = count / group * groups_per_key_head_;
    logit_bounds_.zeros(count / group);
  }

  /// Computes every row. False if anything was not finite.
  template <class Real>
  bool compute(const Context& context) {
    Index longest = 1;
    for (Index g = 0; g < groups_; ++g) longest = std::max(longest, group_at(g).keys().size());
    const double cycles =
        static_cast<double>(groups_ * longest) *
        static_cast<double>((heads_->d() + heads_->dv() + 32) * (group_at(0).slots() + 3)) / 8;
    const int threads = context.threads_for(cycles);
    // Several tasks for each thread even out their speeds, if the tasks are still long.
    const Index each = std::clamp<Index>(groups_ * longest / (Index{2048} * threads), 1, 16);
    const Index wanted = threads == 1 ? 1 : ceil_div(each * threads, groups_);
    const Index step = round_up(ceil_div(longest, wanted), 192);
    splits_ = ceil_div(longest, step);
    totals_ = FixedArray<RowTotals>(groups_ * splits_);
    Buffer<Magnitudes<Real>> logits(totals_.size());
    const FixedArray<DecodeWorker<Real>> workers(threads);
    context.parallel_for(threads, totals_.size(), [&](Index task, int worker) {
      const DecodeGroup group = group_at(task / splits_);
      Magnitudes<Real> found;
      totals_[task].reset(group.slots(), heads_->dv());
      workers[worker].attend(group, context, group.keys().piece(task % splits_, step),
                             totals_[task], found);
      logits[task] = found;
      context.advance(1 / static_cast<double>(totals_.size()), worker);
    });
    for (Index task = 0; task < totals_.size(); ++task) {
      if (std::isnan(logits[task].poison)) return false;
      double& bound = logit_bounds_[task / splits_ / groups_per_key_head_];
      bound = std::max(bound,
                       1.0001 * ln_2 * std::sqrt(static_cast<double>(logits[task].squared_entry)));
    }
    return merge_splits();
  }

  /// The largest |logit| among the heads that share this head's keys.
  double logit_bound(Index head) const { return logit_bounds_[head / group_]; }
  double largest_output() const { return largest_output_; }

  void write(const Context& context) {
    for (Index g = 0; g < groups_; ++g) {
      const DecodeGroup group = group_at(g);
      for (Index slot = 0; slot < group.slots(); ++slot) {
        totals_[g * splits_].write(slot, group.head(slot), context, group.row(slot), nullptr);
      }
    }
  }

 private:
  DecodeGroup group_at(Index g) const {
    const Index row = g % groups_per_key_head_;
    return {heads_ + g / groups_per_key_head_ * group_, group_, {row, row + rows_per_group_}};
  }

  bool merge_splits() {
    for (Index first = 0; first < totals_.size(); first += splits_) {
      RowTotals& total = totals_[first];
      for (Index slot = 0; slot < group_ * rows_per_group_; ++slot) {
        for (Index split = 1; split < splits_; ++split) total.add(slot, totals_[first + split]);
        for (Index c = 0; c < heads_->dv() && total.sum(slot) != 0; ++c) {
          const double output = std::abs(total.values(slot)[c]) / total.sum(slot);
          if (!(output <= traits_of(heads_->output.rows.type).largest)) return false;
          largest_output_ = std::max(largest_output_, output);
        }
      }
    }
    return true;
  }

  const Head* heads_;
  Index group_;
  Index rows_per_group_;
  Index groups_per_key_head_;
  Index groups_;
  Index splits_ = 1;
  FixedArray<RowTotals> totals_;
  Buffer<double> logit_bounds_;
  double largest_output_ = 0;
};

}  // namespace fastrope::detail

// Which keys the task rows of a task see, by causality, the windows, the masks' tiles and a reach
// on a grid.
#pragma once

#include <algorithm>

#include "fastrope/detail/buffer.hpp"
#include "fastrope/methods/tiled/job.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Task rows whose scores are computed together: whole strips, and whole quads.
inline constexpr Index rows_per_group = 24;

/// One query of one head.
struct TaskRow {
  const Head* head;
  Index row;
  Span keys;  // that causality and the windows leave it; none if the masks hide them all
};

class VisibleKeys {
 public:
  void start(const TiledTask& task) {
    const TiledJob& job = *task.job;
    const Head& first = *job.head;
    has_masks_ = first.masks.any();
    reach_ = first.logits.reach;
    // All heads of a call have the same kinds of term.
    changes_logits_ = first.has_terms() || first.logits.soft_cap > 0;
    // A key this far under a row's largest term has a weight below the least that is kept, whatever
    // its logit: two logits differ by at most twice their bound, and e^−700 is under 2^−900. Only a
    // survey has made sure that such a key is finite.
    faint_ = job.surveyed != nullptr && first.logits.bias == nullptr
                 ? 2.01 * job.logit_bound(*job.surveyed) + 700
                 : infinity;
    task_rows_.resize(task.task_rows());
    groups_.resize(ceil_div(task.task_rows(), rows_per_group));
    Index at = 0;
    for (const Head* head = job.head; head != job.head + job.heads; ++head) {
      for (Index part = task.part.begin; part < task.part.end; ++part, ++at) {
        const Index i = job.row(part);
        const Span keys = head->sees_keys(i) ? head->keys_of(i) : Span{};
        task_rows_[at] = {head, i, keys};
        Group& group = groups_[at / rows_per_group];
        if (at % rows_per_group == 0) group = {{}, keys, infinity};
        group.to_any = group.to_any.joined(keys);
        group.to_all = group.to_all.within(keys);
        if (keys.size() > 0)
          group.least_offset = std::min(group.least_offset, head->masks.offset(i));
      }
    }
    for (Index number = 0; number < groups() && has_masks_; ++number)
      groups_[number].to_any = to_group(number, groups_[number].to_any);
  }

  const TaskRow& task_row(Index at) const { return task_rows_[at]; }
  Index groups() const { return groups_.size(); }
  Span group(Index number) const { return Span{0, task_rows_.size()}.nth(number, rows_per_group); }

  /// The part of `keys` from the first to the last that a task row of the group may see.
  Span to_group(Index number, Span keys) const {
    keys = keys.within(groups_[number].to_any);
    if (reach_ >= 0 && keys.size() > 0) keys = within_reach(number, keys);
    if (!has_masks_ || keys.size() == 0) return keys;
    Span seen;
    const MaskTile* last = nullptr;
    const Span task_rows = group(number);
    const double least_term = groups_[number].least_offset - faint_;
    for (Index at = task_rows.begin; at < task_rows.end; ++at) {
      const MaskSummary& summary = task_rows_[at].head->masks.summary;
      const MaskTile* const tiles = summary.tiles_of(task_rows_[at].row);
      if (tiles != last)
        seen = seen.joined(summary.seen_within(task_rows_[at].row, keys, least_term));
      last = tiles;
    }
    return seen;
  }

  /// The same for any task row of the task.
  Span to_any(Span keys) const {
    Span seen;
    for (Index number = groups(); number-- > 0 && seen.size() < keys.size();)
      seen = seen.joined(to_group(number, keys));
    return seen;
  }

  /// Whether every task row of the group sees all these keys, with nothing done to their logits.
  bool is_plain(Index number, Span keys) const {
    return !changes_logits_ && groups_[number].to_all.within(keys).size() == keys.size();
  }

 private:
  struct Group {
    Span to_any;
    Span to_all;
    double least_offset;  // of its masks
  };

  /// A head with a reach has a job of its own.
  Span within_reach(Index number, Span keys) const {
    const TaskRow& first = task_rows_[group(number).begin];
    const TaskRow& last = task_rows_[group(number).end - 1];
    return first.head->grid()->within_reach({first.row, last.row + 1}, keys, reach_);
  }

  Buffer<TaskRow> task_rows_;
  Buffer<Group> groups_;
  bool has_masks_ = false;
  bool changes_logits_ = false;
  double faint_ = infinity;
  Index reach_ = -1;  // as in LogitTerms
};

}  // namespace fastrope::FASTROPE_DETAIL

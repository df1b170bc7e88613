// Attention of one task's queries, by online softmax over blocks of keys.
//
// Cost model: a vector of pairs takes d + dv multiply-adds and about 12 other operations, and a key
// about (d + dv) / 2 operations to pack. A group's scores stay in L1, and the block in L2. The next
// block is fetched from memory while this one is multiplied.
#pragma once

#include <algorithm>
#include <limits>
#include <utility>

#include "fastrope/methods/tiled/block_order.hpp"
#include "fastrope/methods/tiled/rounding.hpp"
#include "fastrope/methods/tiled/running_sums.hpp"
#include "fastrope/methods/tiled/score_terms.hpp"
#include "fastrope/methods/tiled/scorer.hpp"
#include "fastrope/methods/tiled/value_block.hpp"
#include "fastrope/methods/tiled/visible_keys.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The softmax works on whole runs of vectors. These are the runs that cover part of a block.
inline Span whole_runs(Span part, Index lanes) {
  const Index step = softmax_vectors * lanes;
  return {part.begin & -step, (part.end + step - 1) & -step};
}

/// Lets a method leave out the values of some keys, or take over the products. It charges each
/// row's account for the error. A QueryBlock calls start() for each task. For each block it calls
/// wants_block(), and as long as the answers are true, start_block(), add_kept() for
/// each group of rows, and end_block().
template <class Real>
class KeyFilter {
 public:
  virtual ~KeyFilter() = default;

  virtual void start(const TiledTask& task, const Scorer<Real>& scorer, const Context& context) = 0;
  /// Whether to look at the next block. `may_drop` is as in BlockOrder.
  virtual bool wants_block(bool may_drop) = 0;
  /// Where ValueBlock::load is to write the largest magnitude of each value.
  virtual Real* reaches() = 0;
  /// Whether it takes on the block that `values` holds.
  virtual bool start_block(Span block, Index keys_left, const ValueBlock<Real>& values,
                           TiledFindings& findings) = 0;
  /// Whether it computes the logits and their weights too. Only then are the next two called.
  virtual bool has_own_logits() const { return false; }
  /// As Scorer::score.
  virtual void score(Span /*group*/, Span /*part*/, Real* /*scores*/, Prefetch& /*ahead*/) {}
  /// Runs a step whose scores start at key `first` of the block.
  virtual void exponentiate(Span /*group*/, Index /*first*/, const SoftmaxStep<Real>& /*step*/,
                            Real* /*accounts*/) {}
  /// Adds to a group's sums the values of the keys that it keeps.
  virtual void add_kept(Span group, const WeightedRows<Real>& all, RunningSums<Real>& sums,
                        const ValueBlock<Real>& values, Prefetch& ahead,
                        TiledFindings& findings) = 0;
  virtual void end_block(const TiledFindings& findings) = 0;
  /// The error that a row may take on, per unit of its sum of weights.
  virtual Real allowance() const = 0;
};

/// One worker's state. Call start(), then attend() on any keys, and then finish() or write().
template <class Real>
class QueryBlock {
 public:
  /// `weights` are the task's, if they are general. Sums that leave working precision go to
  /// `totals`. The job and both of these must outlive the task.
  void start(const TiledTask& task, const Context& context, const PackedWeights<Real>& weights,
             RowTotals& totals) {
    const TiledJob& job = *task.job;
    task_ = task;
    context_ = &context;
    kernels_ = &context.kernels<Real>();
    totals_ = &totals;
    has_totals_ = false;
    blocks_summed_ = 0;
    findings_ = {};
    visible_.start(task);
    scorer_.start(task, context, weights, findings_.read);
    terms_.start(context, job.rows == nullptr ? task.part.size() : 1);
    values_.start(job, context);
    sums_.start(task, *kernels_, values_.width_of(*job.head, kernels_->lanes));
    if (job.has_filter()) start_filter(*job.filters);
    const Index score_rows = std::min(task.task_rows() + Strips::wide - 1, rows_per_group);
    if (scores_.size() < score_rows * score_stride) scores_.zeros(score_rows * score_stride);
  }

  /// Adds those of `keys` that the queries see, and reports `work_share` as progress.
  void attend(Span keys, double work_share = 0) {
    const BlockOrder order(task_, keys.within(task_.job->keys_of(task_.part)));
    const auto seen_of = [&](Index at) {
      return at < order.count() ? visible_.to_any(order[at]) : Span{};
    };
    Span next = seen_of(0);
    for (Index at = 0; at < order.count(); ++at) {
      const Span block = std::exchange(next, seen_of(at + 1));
      if (block.size() > 0) attend_block(block, next, order.may_drop(at), order.keys_left(at));
      if (at + 1 == order.anchors() && task_.splits > 1)
        sums_.scale(1 / static_cast<Real>(task_.splits));
      context_->advance(work_share / static_cast<double>(order.count()));
    }
  }

  /// Leaves all the sums in the totals.
  void finish() { move_sums(values_.is_lifted()); }

  /// Writes the output of a task that has seen all its keys.
  void write() {
    const TiledJob& job = *task_.job;
    // If a value might not fit the output, only the totals can show whether the results do.
    const bool fits = findings_.read.value <= traits_of(job.head->output.rows.type).largest;
    if (fits && !has_totals_ && !values_.is_lifted() && job.centre == nullptr &&
        job.rows == nullptr && !job.has_filter()) {
      findings_.top_logit = sums_.top_logit();
      // Values that are read in place are not searched for a NaN, which shows in the sums instead.
      const bool has_nan = job.reads_in_place() && sums_.has_nan();
      findings_.largest_output =
          has_nan ? std::numeric_limits<double>::quiet_NaN() : findings_.read.value;
      return sums_.write(task_, *context_);
    }
    finish();
    inspect_totals(task_, *totals_, *context_, findings_);
    write_totals(task_, *totals_, *context_);
  }

  const TiledFindings& findings() const { return findings_; }

 private:
  /// `filter_` may be left over from an earlier task.
  bool has_filter() const { return task_.job->has_filter(); }

  void start_filter(const KeyFilters& filters) {
    if constexpr (sizeof(Real) == 4) {
      if (!filter_) filter_ = filters.in_float();
    } else {
      if (!filter_) filter_ = filters.in_double();
    }
    filter_->start(task_, scorer_, *context_);
  }

  void move_sums(bool lifted) {
    if (!std::exchange(has_totals_, true)) totals_->reset(task_.task_rows(), task_.job->head->dv());
    sums_.move_to(*totals_, lifted, has_filter() ? filter_->allowance() : 0);
    blocks_summed_ = 0;
  }

  void attend_block(Span block, Span next, bool may_drop, Index keys_left) {
    const Head& head = *task_.job->head;
    const bool drops = has_filter() && filter_->wants_block(may_drop);
    const bool was_lifted = values_.is_lifted();
    scorer_.load(block, findings_.read);
    values_.load(block, drops ? filter_->reaches() : nullptr, findings_.read);
    if (blocks_summed_ == blocks_per_total ||
        (blocks_summed_ > 0 && was_lifted != values_.is_lifted()))
      move_sums(was_lifted);
    ++blocks_summed_;
    const bool choosing = drops && filter_->start_block(block, keys_left, values_, findings_);
    const bool own_logits = choosing && filter_->has_own_logits();

    // Values that are read in place are fetched only while their own keys are scored, and the next
    // keys while they are weighed. That halves what must stay in the second cache.
    const bool staggered = values_.is_in_place() && !choosing;
    const Index value_work = values_.work(task_.task_rows(), block.size()) / (choosing ? 4 : 1);
    Prefetch while_scoring = staggered ? fetched_values_.fetch(head, head.v, block, scorer_.work())
                                       : fetched_keys_.fetch(head, head.k, next, scorer_.work());
    Prefetch while_weighing;
    if (staggered) {
      while_weighing = fetched_keys_.fetch(head, head.k, next, value_work);
      // ValueBlock::load looks at the first value.
      if (next.size() > 0) __builtin_prefetch(head.v.address(next.begin, 0));
    } else if (!values_.is_in_place()) {
      while_weighing = fetched_values_.fetch(head, head.v, next, value_work);
    }
    for (Index number = 0; number < visible_.groups(); ++number) {
      const Span seen = visible_.to_group(number, block);
      if (seen.size() == 0) continue;
      const Span group = visible_.group(number);
      WeightedRows<Real> rows;
      rows.weights = scores_.data();
      rows.rows = group.size();
      rows.part = {seen.begin - block.begin, seen.end - block.begin};
      rows.sums = sums_.values(group.begin);
      rows.sums_stride = sums_.stride();
      if (own_logits) {
        filter_->score(group, rows.part, scores_.data(), while_scoring);
      } else {
        scorer_.score(group, rows.part, scores_.data(), while_scoring, findings_.read);
      }
      turn_into_weights(number, block, rows.part, own_logits);
      findings_.pairs += static_cast<double>(group.size() * seen.size());
      if (choosing) {
        filter_->add_kept(group, rows, sums_, values_, while_weighing, findings_);
      } else {
        values_.add(rows, while_weighing, findings_.read);
      }
    }
    if (choosing) filter_->end_block(findings_);
  }

  /// What the whole runs hold beyond `part` of the block gets weight 0.
  void turn_into_weights(Index number, Span block, Span part, bool by_filter) {
    const Span runs = whole_runs(part, kernels_->lanes);
    const Index first = runs.begin;
    const Index width = runs.size();
    const Span group = visible_.group(number);
    Real* const scores = scores_.data() + first;
    const Span keys{block.begin + part.begin, block.begin + part.end};
    if (width != keys.size() || !visible_.is_plain(number, keys)) {
      for (Index r = 0; r < group.size(); ++r) {
        TaskRow task_row = visible_.task_row(group.begin + r);
        task_row.keys = task_row.keys.within(keys);
        terms_.apply(task_row, {block.begin + first, keys.end}, width, scores + r * score_stride);
      }
    }
    const SoftmaxStep<Real> step = sums_.step_for(group, scores, width);
    by_filter ? filter_->exponentiate(group, first, step, sums_.account(group.begin))
              : kernels_->softmax_step(step);
  }

  TiledTask task_;
  const Context* context_ = nullptr;
  const Kernels<Real>* kernels_ = nullptr;
  VisibleKeys visible_;
  Scorer<Real> scorer_;
  ScoreTerms<Real> terms_;
  ValueBlock<Real> values_;
  Owned<KeyFilter<Real>> filter_;
  RunningSums<Real> sums_;
  Buffer<Real> scores_;
  RowAddresses fetched_keys_;
  RowAddresses fetched_values_;
  RowTotals* totals_ = nullptr;
  bool has_totals_ = false;
  Index blocks_summed_ = 0;  // since the sums last moved to the totals
  TiledFindings findings_;
};

}  // namespace fastrope::FASTROPE_DETAIL

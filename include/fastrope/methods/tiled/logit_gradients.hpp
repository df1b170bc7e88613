// The first half of the tiled kernel's backward pass: the weights P_ij of a group of queries over a
// block of keys, computed again, and the gradients s_ij by their logits.
#pragma once

#include <algorithm>
#include <limits>

#include "fastrope/methods/tiled/backward_job.hpp"
#include "fastrope/methods/tiled/score_terms.hpp"
#include "fastrope/methods/tiled/scorer.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// One worker's state. Both results carry the factor weight_gain.
template <class Real>
class LogitGradients {
 public:
  /// `part` is of the job's rows.
  void start(const PreparedBackwardJob<Real>& job, Span part, const Context& context) {
    kernels_ = &context.kernels<Real>();
    gradient_kernels_ = &gradient_kernels<Real>(context);
    const TiledTask task{&job.logits, part};
    visible_.start(task);
    logit_scorer_.start(task, context, job.weights, measured_);
    product_scorer_.start({&job.products, part}, context, job.weights, measured_);
    terms_.start(context, job.rows == nullptr ? part.size() : 1);
    inverse_cap_ = job.head.logits.soft_cap > 0 ? 1 / cap_in_base_2<Real>(job.head) : 0;
    rows_.resize(part.size());
    for (Index task_row = 0; task_row < part.size(); ++task_row) {
      const Index i = task.row_of(task_row);
      rows_[task_row] =
          softmax_row<Real>(job.backward->rows[i], job.skipped != nullptr && job.skipped[i]);
    }
    // What a Scorer leaves unwritten gets the weight 0, and must be finite.
    scores_.zeros(rows_per_group * score_stride);
    products_.zeros(rows_per_group * score_stride);
    capped_.resize(rows_per_group * score_stride);
    before_cap_.resize(inverse_cap_ > 0 && job.backward->sums.bias != nullptr ? products_.size()
                                                                              : 0);
  }

  const VisibleKeys& visible() const { return visible_; }

  void load(Span block) {
    block_ = block;
    logit_scorer_.load(block, measured_);
    product_scorer_.load(block, measured_);
    keys_ahead_ = values_ahead_ = {};
  }

  /// Fetches the keys and values of the next block while so many more task rows are computed.
  void fetch(const Head& head, Span next, Index task_rows) {
    const Index pairs = task_rows * block_.size() / kernels_->lanes;
    keys_ahead_ = next_keys_.fetch(head, head.k, next, pairs * head.d());
    values_ahead_ = next_values_.fetch(head, head.v, next, pairs * head.dv());
  }

  /// `seen` is what the group sees of the block, and `panels` the whole panels around that; both
  /// count from the start of the block. `step` says where the results go as panels. Returns the
  /// s_ij again as rows, which start at key 0 of the block.
  const Real* compute(Index number, Span seen, Span panels, SoftmaxGradient<Real> step) {
    const Span group = visible_.group(number);
    logit_scorer_.score(group, seen, scores_.data(), keys_ahead_, measured_);
    product_scorer_.score(group, seen, products_.data(), values_ahead_, measured_);
    if (inverse_cap_ > 0) step.capped = cap(group, panels);
    Real* const scores = scores_.data() + panels.begin;
    const Span keys{block_.begin + seen.begin, block_.begin + seen.end};
    if (panels.size() != seen.size() || !visible_.is_plain(number, keys)) {
      for (Index r = 0; r < group.size(); ++r) {
        TaskRow task_row = visible_.task_row(group.begin + r);
        task_row.keys = task_row.keys.within(keys);
        terms_.apply(task_row, {block_.begin + panels.begin, keys.end}, panels.size(),
                     scores + r * score_stride);
      }
    }
    step.scores = scores;
    step.products = products_.data() + panels.begin;
    step.rows = rows_.data() + group.begin;
    step.count = group.size();
    step.panels = panels.size() / kernels_->panel;
    if (!before_cap_.empty()) {
      std::copy_n(products_.data(), products_.size(), before_cap_.data());
      SoftmaxGradient<Real> plain = step;
      plain.capped = nullptr;
      plain.products = before_cap_.data() + panels.begin;
      gradient_kernels_->softmax_gradient(plain);
    }
    gradient_kernels_->softmax_gradient(step);
    return products_.data();
  }

  /// The last of those rows without the slope of a soft cap, as the bias is added after that.
  const Real* by_bias() const {
    return before_cap_.empty() ? products_.data() : before_cap_.data();
  }

 private:
  /// tanh(x / cap) of the scores, before anything is added to them.
  const Real* cap(Span group, Span panels) {
    for (Index r = 0; r < group.size(); ++r) {
      Real* const row = capped_.data() + r * score_stride;
      std::copy_n(scores_.data() + r * score_stride + panels.begin, panels.size(), row);
      kernels_->scale({row, 0, 1, panels.size()}, &inverse_cap_, 0);
      kernels_->soft_cap(row, panels.size(), 1);
    }
    return capped_.data();
  }

  const Kernels<Real>* kernels_ = nullptr;
  const GradientKernels<Real>* gradient_kernels_ = nullptr;
  VisibleKeys visible_;
  Scorer<Real> logit_scorer_;
  Scorer<Real> product_scorer_;
  ScoreTerms<Real> terms_;
  TokenBounds measured_;  // not used: the tokens have been surveyed
  Real inverse_cap_ = 0;  // in base 2; 0 is no cap
  Span block_;
  RowAddresses next_keys_;
  RowAddresses next_values_;
  Prefetch keys_ahead_;
  Prefetch values_ahead_;
  Buffer<SoftmaxRow<Real>> rows_;
  Buffer<Real> scores_;
  Buffer<Real> products_;
  Buffer<Real> capped_;
  Buffer<Real> before_cap_;
};

}  // namespace fastrope::FASTROPE_DETAIL

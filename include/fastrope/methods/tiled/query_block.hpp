// Exact attention of a block of queries, by online softmax with one query in each SIMD lane.
//
// Cost model: a vector of pairs takes d + dv multiply-adds and about 16 other operations. A panel's
// queries, scores and sums stay in L1; a block of keys is read from L2 once for each panel.
#pragma once

#include <algorithm>
#include <cstring>
#include <limits>

#include "fastrope/expansion/row_bound.hpp"
#include "fastrope/methods/tiled/packed_keys.hpp"
#include "fastrope/methods/tiled/row_totals.hpp"
#include "fastrope/methods/tiled/scores.hpp"

namespace fastrope::detail {

static_assert(keys_per_total % keys_per_block == 0);

/// The relative error of each weight and each sum of a QueryBlock, given a bound on
/// scale · Σ |q||W||k|. Counted in docs/bound.md.
template <class Real>
double exact_rounding(const Head& head, double logit_bound) {
  const auto per_logit =
      static_cast<double>(head.weights.support->size() + 12) + 2 * rotation_roundings<Real>;
  constexpr Index steps = keys_per_total / keys_per_block;
  const auto totals = static_cast<double>(head.n() / keys_per_total + 300);
  return 1.01 * relative_shift(unit_roundoff<Real> *
                                   (per_logit * logit_bound + keys_per_block + 7 * steps + 8) +
                               unit_roundoff<double> * 5 * totals);
}

/// One worker's state.
template <class Real>
class QueryBlock {
 public:
  /// Takes the queries at `span` of `rows`, a rising list, or `span` itself if that is null.
  /// With general weights the rows of a panel must be consecutive.
  [[gnu::noinline]] void start(const Head& head, const Context& context, const Index* rows,
                               Span span) {
    head_ = &head;
    kernels_ = &context.kernels<Real>();
    count_ = span.size();
    strips_ = Strips(head.dv());
    const Index panel = kernels_->panel;
    const Index lanes = round_up(count_, panel);
    const Index d = head.d();
    rows_.resize(count_);
    for (Index r = 0; r < count_; ++r)
      rows_[r] = rows != nullptr ? rows[span.begin + r] : span.begin + r;
    queries_.resize(lanes * d);
    scratch_.resize(panel * std::max(keys_per_block, d));
    for (Index first = 0; first < count_; first += panel) {
      const Index used = std::min(panel, count_ - first);
      const Index run = rows != nullptr ? 1 : used;
      for (Index r = 0; r < used; r += run) {
        const Index i = rows_[first + r];
        packer.rotator.read(context, head.q, head.weights.queries, {i, i + run},
                            scratch_.data() + r * d, d);
      }
      std::memset(scratch_.data() + used * d, 0, to_size((panel - used) * d) * sizeof(Real));
      kernels_->transpose({scratch_.data(), d, panel, d},
                          static_cast<Real>(head.logits.scale * log2_e),
                          queries_.data() + first * d, panel);
    }
    values_.resize(lanes * strips_.rows);
    maxima_.assign(lanes, std::numeric_limits<Real>::lowest());
    sums_.zeros(lanes);
    started_.zeros(lanes / panel);
    has_totals_ = false;
  }

  /// Adds those of `keys` that the queries see. Blocks that none of a panel sees are skipped.
  [[gnu::noinline]] void attend(const PackedKeys<Real>& keys, const PackedWeights<Real>& weights) {
    const Span seen = head_->keys_of(rows_[0], rows_[count_ - 1]).within(keys.span());
    const Span blocks = keys.blocks_of(seen);
    for (Index number = blocks.begin; number < blocks.end; ++number) {
      if (number * keys_per_block % keys_per_total == 0 && number > blocks.begin) totals();
      for (Index first = 0; first < count_; first += kernels_->panel)
        attend_panel(first, keys.block(number), weights);
    }
  }

  /// Moves the sums so far to double.
  [[gnu::noinline]] RowTotals& totals() {
    const Index panel = kernels_->panel;
    if (!std::exchange(has_totals_, true)) totals_.reset(count_, head_->dv());
    for (Index first = 0; first < count_; first += panel) {
      const Real* const values = values_.data() + first * strips_.rows;
      for (Index r = first; r < std::min(first + panel, count_); ++r)
        totals_.add(r, maxima_[r], sums_[r], values + r - first, panel);
    }
    sums_.zeros(sums_.size());
    started_.zeros(started_.size());
    return totals_;
  }

  /// Writes the head's output. `centre` was taken off the values, or is null.
  [[gnu::noinline]] void write(const Context& context, const double* centre) {
    const Index panel = kernels_->panel;
    const Index dv = head_->dv();
    if (has_totals_ || centre != nullptr || rows_[count_ - 1] - rows_[0] >= count_) {
      totals();
      for (Index r = 0; r < count_; ++r) totals_.write(r, *head_, context, rows_[r], centre);
      return;
    }
    for (Index first = 0; first < count_; first += panel) {
      const Index used = std::min(panel, count_ - first);
      Real* const values = values_.data() + first * strips_.rows;
      Real factors[widest_panel] = {};
      for (Index r = 0; r < used; ++r) {
        factors[r] = static_cast<Real>(
            normalise(*head_, rows_[first + r], maxima_[first + r], sums_[first + r]));
      }
      kernels_->panel_product({values, strips_, 0, 0, 0, values, values,
                               started_[first / panel] ? factors : nullptr, nullptr});
      copy_rows(context, {values, scalar_type_of<Real>(), used, dv, 1, panel},
                head_->output.rows.rows({rows_[first], rows_[first] + used}));
    }
  }

  Packer<Real> packer;

 private:
  void attend_panel(Index first, const typename PackedKeys<Real>::Block& block,
                    const PackedWeights<Real>& weights) {
    const Head& head = *head_;
    const Index panel = kernels_->panel;
    const Index used = std::min(panel, count_ - first);
    const Index top = rows_[first];
    const Index bottom = rows_[first + used - 1];
    const Span span = head.keys_of(top, bottom).within(block.keys);
    const Index count = span.size();
    if (count == 0) return;
    // Plain is a whole block that every query sees, with nothing added to its logits.
    const bool plain = head.weights.is_rotary && head.logits.soft_cap == 0 &&
                       head.logits.bias == nullptr && !head.has_masks() &&
                       head.keys_of(bottom, top).within(span).size() == block.keys.size();
    Real maxima[widest_panel];
    Real rescale[widest_panel];
    std::memcpy(maxima, maxima_.data() + first, to_size(panel) * sizeof(Real));

    // The logits are computed for whole strips, and those outside the span are passed over.
    const Index at = span.begin - block.keys.begin;
    const Index before = at % Strips::wide;
    const Strips strips(round_up(before + count, Strips::wide));
    const Real* const keys = block.key_strips + (at - before) * head.d();
    const Real* const queries = queries_.data() + first * head.d();
    if (head.weights.is_rotary) {
      kernels_->panel_product({keys, strips, head.d(), 0, head.d(), queries, scratch_.data(),
                               nullptr, plain ? maxima : nullptr});
    } else {
      kernels_->lagged_product({head.weights.support->entries.data(), head.weights.support->size(),
                                queries, weights.at(head, top - span.begin + before),
                                weights.stride, keys, head.d(), scratch_.data(), strips.rows});
    }
    Real* const scores = scratch_.data() + before * panel;
    if (!plain) {
      apply_soft_cap(head, *kernels_, scores, count);
      mask_panel(first, used, span, scores);
      kernels_->raise_maxima(scores, count, maxima);
    }
    kernels_->softmax_step(
        {scores, count, maxima, maxima_.data() + first, rescale, sums_.data() + first, plain});
    const bool started = std::exchange(started_[first / panel], true);
    kernels_->panel_product({block.value_strips, strips_, block.keys.size(), at, count, scores,
                             values_.data() + first * strips_.rows, started ? rescale : nullptr,
                             nullptr});
  }

  void mask_panel(Index first, Index used, Span span, Real* scores) {
    Real bias[keys_per_block + widest_panel];
    Index covered = -1;  // the last row whose lags are in `bias`
    for (Index r = 0; r < used; ++r) {
      const Index i = rows_[first + r];
      if (head_->logits.bias != nullptr && i > covered) {
        covered = i + used - r - 1;
        read_bias(*head_, {i - span.end + 1, covered - span.begin + 1}, bias);
      }
      mask_scores(*head_, i, span, head_->logits.bias != nullptr ? bias + (covered - i) : nullptr,
                  scores + r, kernels_->panel);
    }
  }

  const Head* head_ = nullptr;
  const Kernels<Real>* kernels_ = nullptr;
  Index count_ = 0;
  Strips strips_;  // of the values
  Buffer<Index> rows_;
  Buffer<Real> queries_;  // scaled to give base-2 logits
  Buffer<Real> scratch_;
  Buffer<Real> values_;
  Buffer<Real> maxima_;
  Buffer<Real> sums_;
  Buffer<bool> started_;  // whether a panel of values_ holds anything yet
  RowTotals totals_;
  bool has_totals_ = false;
};

}  // namespace fastrope::detail

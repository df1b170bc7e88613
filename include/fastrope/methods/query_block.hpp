// Exact attention of a block of queries, by online softmax with one query in each SIMD lane.
//
// Cost model: a vector of pairs takes d + dv multiply-adds and about 16 other operations. A panel's
// queries, scores and sums stay in L1; a block of keys is read from L2 once for each panel.
#pragma once

#include <algorithm>
#include <cstring>
#include <limits>

#include "fastrope/methods/packed_keys.hpp"
#include "fastrope/methods/row_totals.hpp"
#include "fastrope/methods/scores.hpp"

namespace fastrope::detail {

inline constexpr Index keys_per_block = 192;
static_assert(keys_per_total % keys_per_block == 0);

/// The relative error of each weight and each sum of a QueryBlock, given a bound on
/// scale · Σ |q||W||k|. Counted in docs/bound.md.
template <class Real>
double exact_rounding(const Head& head, double logit_bound) {
  const auto per_logit = static_cast<double>(head.support->size() + 12) + 2 * turn_roundings<Real>;
  constexpr Index steps = keys_per_total / keys_per_block;
  const auto totals = static_cast<double>(head.n() / keys_per_total + 300);
  return 1.01 * std::expm1(unit_roundoff<Real> *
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
    const Index panel = kernels_->panel;
    const Index lanes = round_up(count_, panel);
    const Index d = head.d();
    rows_.resize(count_);
    for (Index r = 0; r < count_; ++r)
      rows_[r] = rows != nullptr ? rows[span.begin + r] : span.begin + r;
    queries_.resize(lanes * d);
    scratch_.resize(panel * std::max({keys_per_block, d, head.dv()}));
    for (Index first = 0; first < count_; first += panel) {
      const Index used = std::min(panel, count_ - first);
      const Index run = rows != nullptr ? 1 : used;
      for (Index r = 0; r < used; r += run) {
        const Index i = rows_[first + r];
        turner.read(context, head.q, head.query_places, {i, i + run}, scratch_.data() + r * d, d);
      }
      std::memset(scratch_.data() + used * d, 0, to_size((panel - used) * d) * sizeof(Real));
      kernels_->transpose({scratch_.data(), d, panel, d}, static_cast<Real>(head.scale * log2_e),
                          queries_.data() + first * d, panel);
    }
    values_.resize(lanes * head.dv());
    maxima_.assign(lanes, std::numeric_limits<Real>::lowest());
    sums_.zeros(lanes);
    started_.zeros(lanes / panel);
    has_totals_ = false;
  }

  /// Adds those of `keys` that the queries see. Blocks that none of a panel sees are skipped.
  [[gnu::noinline]] void attend(const PackedKeys<Real>& keys, const PackedWeights<Real>& weights) {
    const Span seen = head_->keys_of(rows_[0], rows_[count_ - 1]).within(keys.span);
    if (seen.size() == 0) return;
    for (Index block = seen.begin / keys_per_block; block * keys_per_block < seen.end; ++block) {
      const Span span = Span{0, seen.end}.piece(block, keys_per_block).within(seen);
      if (span.begin % keys_per_total == 0 && span.begin > seen.begin) totals();
      for (Index first = 0; first < count_; first += kernels_->panel)
        attend_panel(first, span, keys, weights);
    }
  }

  /// Moves the sums so far to double.
  [[gnu::noinline]] RowTotals& totals() {
    const Index panel = kernels_->panel;
    if (!std::exchange(has_totals_, true)) totals_.reset(count_, head_->dv());
    for (Index r = 0; r < count_; ++r) {
      const Real* const values = values_.data() + (r - r % panel) * head_->dv() + r % panel;
      totals_.add(r, maxima_[r], sums_[r], values, panel);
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
      Real* const values = values_.data() + first * dv;
      Real factors[widest_panel] = {};
      for (Index r = 0; r < used; ++r) {
        const Normaliser normaliser(maxima_[first + r], sums_[first + r], head_->sink);
        factors[r] = static_cast<Real>(normaliser.factor);
        if (head_->log_sum_exp != nullptr)
          head_->log_sum_exp[rows_[first + r]] = normaliser.log_sum_exp;
      }
      kernels_->panel_product({values, 0, 0, values, values, dv, 0,
                               started_[first / panel] ? factors : nullptr, nullptr});
      copy_rows(context, {values, scalar_type_of<Real>(), used, dv, 1, panel},
                head_->output.rows({rows_[first], rows_[first] + used}));
    }
  }

  Turner<Real> turner;

 private:
  void attend_panel(Index first, Span block, const PackedKeys<Real>& keys,
                    const PackedWeights<Real>& weights) {
    const Head& head = *head_;
    const Index panel = kernels_->panel;
    const Index used = std::min(panel, count_ - first);
    const Index top = rows_[first];
    const Index bottom = rows_[first + used - 1];
    const Span span = head.keys_of(top, bottom).within(block);
    const Index count = span.size();
    if (count == 0) return;
    const bool plain = head.is_rotary && head.soft_cap == 0 && head.bias == nullptr &&
                       !head.has_masks() && head.keys_of(bottom, top).within(span).size() == count;
    Real maxima[widest_panel];
    Real rescale[widest_panel];
    std::memcpy(maxima, maxima_.data() + first, to_size(panel) * sizeof(Real));

    const Index at = span.begin - keys.span.begin;
    const Real* const key = keys.keys.data() + at * head.d();
    const Real* const queries = queries_.data() + first * head.d();
    Real* const scores = scratch_.data();
    if (head.is_rotary) {
      kernels_->panel_product(
          {key, head.d(), 1, queries, scores, count, head.d(), nullptr, plain ? maxima : nullptr});
    } else {
      kernels_->lagged_product({head.support->entries.data(), head.support->size(), queries,
                                weights.at(head, top - span.begin), weights.stride, key, head.d(),
                                scores, count});
    }
    if (!plain) {
      apply_soft_cap(head, *kernels_, scores, count);
      mask_panel(first, used, span);
      kernels_->raise_maxima(scores, count, maxima);
    }
    kernels_->softmax_step(
        {scores, count, maxima, maxima_.data() + first, rescale, sums_.data() + first});
    const bool started = std::exchange(started_[first / panel], true);
    kernels_->panel_product({keys.values.data() + at * keys.value_stride, 1, keys.value_stride,
                             scores, values_.data() + first * head.dv(), head.dv(), count,
                             started ? rescale : nullptr, nullptr});
  }

  void mask_panel(Index first, Index used, Span span) {
    Real bias[keys_per_block + widest_panel];
    Index covered = -1;  // the last row whose lags are in `bias`
    for (Index r = 0; r < used; ++r) {
      const Index i = rows_[first + r];
      if (head_->bias != nullptr && i > covered) {
        covered = i + used - r - 1;
        read_bias(*head_, {i - span.end + 1, covered - span.begin + 1}, bias);
      }
      mask_scores(*head_, i, span, head_->bias != nullptr ? bias + (covered - i) : nullptr,
                  scratch_.data() + r, kernels_->panel);
    }
  }

  const Head* head_ = nullptr;
  const Kernels<Real>* kernels_ = nullptr;
  Index count_ = 0;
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

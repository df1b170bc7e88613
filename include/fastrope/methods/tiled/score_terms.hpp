// What the tiled kernel does to scores between the product and the softmax: the soft cap, the bias,
// the masks, and the edges of causality and the windows.
#pragma once

#include <algorithm>
#include <limits>

#include "fastrope/detail/buffer.hpp"
#include "fastrope/methods/tiled/visible_keys.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Logits are far below the largest number, so a cap beyond it changes nothing.
template <class Real>
Real cap_in_base_2(const Head& head) {
  constexpr double largest = 0.25 * static_cast<double>(std::numeric_limits<Real>::max());
  return static_cast<Real>(std::clamp(head.logits.soft_cap * log2_e, 1e-30, largest));
}

/// One worker's state.
template <class Real>
class ScoreTerms {
 public:
  /// The bias is tabulated for this many consecutive rows at a time.
  void start(const Context& context, Index rows_per_table) {
    context_ = &context;
    kernels_ = &context.kernels<Real>();
    rows_per_table_ = rows_per_table;
    biased_head_ = nullptr;
  }

  /// scores[j] is the logit of key keys.begin + j, times log₂e. Those that the task row does not
  /// see become −∞, and so does whatever follows the last, up to `width`.
  void apply(const TaskRow& task_row, Span keys, Index width, Real* scores) {
    constexpr Real hidden = -std::numeric_limits<Real>::infinity();
    const Head& head = *task_row.head;
    Span seen = task_row.keys.within(keys);
    if (seen.size() == 0) seen = {keys.begin, keys.begin};
    Real* const first = scores + (seen.begin - keys.begin);
    if (seen.size() > 0 && head.logits.soft_cap > 0)
      kernels_->soft_cap(scores, width, cap_in_base_2<Real>(head));
    if (seen.size() > 0 && head.logits.bias != nullptr)
      kernels_->add_terms(first, bias_of(task_row, seen), seen.size(), 0);
    if (seen.size() > 0 && head.masks.any()) add_masks(task_row, seen, first);
    std::fill(scores, first, hidden);
    std::fill(first + seen.size(), scores + width, hidden);
  }

 private:
  static constexpr double largest = 0.25 * static_cast<double>(std::numeric_limits<Real>::max());

  /// The bias less its offset, for each of the keys. A row whose bias had to be clamped shows in
  /// its reference, and is computed again in a wider type.
  const Real* bias_of(const TaskRow& task_row, Span keys) {
    const Head& head = *task_row.head;
    const Span needed{keys.begin - task_row.row, keys.end - task_row.row};
    if (&head != biased_head_ || needed.begin < tabulated_.begin || needed.end > tabulated_.end) {
      biased_head_ = &head;
      const Index reach = std::min(rows_per_table_, head.m() - task_row.row) - 1;
      tabulated_ = Span{needed.begin - reach, needed.end + (reach > 0 ? keys_per_block : 0)}.within(
          {-head.band.highest, 1 - head.band.lowest});
      const Index count = tabulated_.size();

      bias_of_head(*head.logits.bias, head.id.query_head)
          .tabulate(head.band.offset - tabulated_.begin, count, head.logits.bias_offset, -largest,
                    bias_.resize(count + 8));
    }
    return bias_.data() + (needed.begin - tabulated_.begin);
  }

  /// A tile that adds the row's offset throughout is clear, and needs nothing.
  void add_masks(const TaskRow& task_row, Span keys, Real* scores) {
    const HeadMasks& masks = task_row.head->masks;
    const MaskTile* const tiles = masks.summary.tiles_of(task_row.row);
    const double offset = masks.offset(task_row.row);
    const Index end = ceil_div(keys.end, MaskTile::keys);
    for (Index tile = keys.begin / MaskTile::keys; tile < end; ++tile) {
      if (tiles[tile].term == offset) continue;
      const Index first = tile;
      while (tile < end && tiles[tile].term != offset) ++tile;
      const Span run = Span{first * MaskTile::keys, tile * MaskTile::keys}.within(keys);
      Real* const to = scores + (run.begin - keys.begin);
      if (masks.additive.data != nullptr) add_mask(masks.additive, task_row.row, run, offset, to);
      if (masks.boolean.data == nullptr) continue;
      // A term that the boolean mask hides may be so far above the offset that it overflowed.
      for (Index j = 0; j < run.size() && masks.additive.data != nullptr; ++j)
        to[j] = std::min(to[j], std::numeric_limits<Real>::max());
      add_mask(masks.boolean, task_row.row, run, 0, to);
    }
  }

  void add_mask(const Rows& mask, Index row, Span keys, double offset, Real* scores) {
    const Rows part = mask.rows({row, row + 1}).columns(keys);
    const Real* terms = terms_;
    if (part.type == scalar_type_of<Real>() && part.is_contiguous()) {
      terms = static_cast<const Real*>(part.data);
    } else if (bytes_of(part.type) <= Index{sizeof(Real)}) {
      read_rows(*context_, part, terms_, 0);
    } else {  // The offset must come off before the term is rounded.
      for (Index j = 0; j < keys.size(); ++j) {
        terms_[j] = static_cast<Real>(
            static_cast<const double*>(part.data)[j * part.column_stride] - offset);
      }
      offset = 0;
    }
    kernels_->add_terms(scores, terms, keys.size(), static_cast<Real>(offset));
  }

  const Context* context_ = nullptr;
  const Kernels<Real>* kernels_ = nullptr;
  Index rows_per_table_ = 1;
  const Head* biased_head_ = nullptr;
  Span tabulated_;  // the range of j − i in bias_

  Buffer<Real> bias_;
  Real terms_[keys_per_block];
};

}  // namespace fastrope::FASTROPE_DETAIL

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
    const Head& head = *task_row.head;
    Span seen = task_row.keys.within(keys);
    if (seen.size() == 0) seen = {keys.begin, keys.begin};
    Real* const first = scores + (seen.begin - keys.begin);
    if (seen.size() > 0 && head.logits.soft_cap > 0)
      kernels_->soft_cap(scores, width, cap_in_base_2<Real>(head));
    if (seen.size() > 0 && head.logits.bias != nullptr) add_bias(task_row, seen, first);
    if (seen.size() > 0 && head.masks.any()) add_masks(task_row, seen, first);
    hide(scores, seen.begin - keys.begin);
    hide(first + seen.size(), width - (seen.end - keys.begin));
  }

 private:
  static constexpr double largest = 0.25 * static_cast<double>(std::numeric_limits<Real>::max());

  [[gnu::noinline]] void add_bias(const TaskRow& task_row, Span keys, Real* scores) {
    const Head& head = *task_row.head;
    if (&head != biased_head_) {
      biased_head_ = &head;
      grid_ = head.grid();
      tabulated_ = placed_ = {};
    }
    if (grid_ == nullptr) {
      const Index lag = task_row.row - keys.begin + head.band.offset;
      return kernels_->add_terms(scores, bias_from(task_row, lag, keys.size()), keys.size(), 0, {});
    }
    const Grid& grid = *grid_;
    const Index first = head.id.first_key + keys.begin;
    if (first != placed_.begin || keys.size() != placed_.size()) {
      placed_ = {first, first + keys.size()};
      first_cell_ = grid.cell(first);
      places_ = {grid.place_of(first_cell_), grid.place(placed_.end - 1) + 1};
    }
    const Grid::Cell query = grid.cell(head.id.first_query + task_row.row);
    const Real* const terms =
        bias_from(task_row, grid.place_of(query) - places_.begin, places_.size());
    // The terms of a row of cells are adjacent in the table, and the rows of a plane evenly spaced.
    Grid::Cell key = first_cell_;
    for (Index j = 0; j < keys.size(); key = {key.z + 1, 0, 0}) {
      const Index count = std::min(keys.size() - j, (grid.height - key.y) * grid.width - key.x);
      kernels_->add_terms(scores + j, terms + (grid.place_of(key) - places_.begin), count, 0,
                          {grid.width - key.x, grid.width, grid.width - 1});
      j += count;
    }
    if (head.logits.reach >= 0) hide_beyond_reach(query, keys, head.logits.reach, scores);
  }

  /// The bias less its offset at so many lags, falling from this one. A row whose bias had to be
  /// clamped shows in its reference, and is computed again in a wider type.
  const Real* bias_from(const TaskRow& task_row, Index lag, Index count) {
    if (lag >= tabulated_.end || lag - count + 1 < tabulated_.begin) {
      const Head& head = *task_row.head;
      const Index last_row = std::min(task_row.row + rows_per_table_, head.m()) - 1;
      const Index rise = head.bias_lag(last_row, 0) - head.bias_lag(task_row.row, 0);
      // The next rows may see further keys of the block, and on a grid there are gaps between
      // those.
      const Index margin = (grid_ != nullptr ? 4 : 1) * keys_per_block;
      tabulated_ = {lag - count + 1 - (rise > 0 ? margin : 0), lag + rise + 1};
      // A lag on a grid is a difference of places, which only the table bounds.
      const LagBias& bias = *head.logits.bias;
      const LagRange all =
          grid_ != nullptr ? LagRange{bias.first_lag(), bias.last_lag()} : head.lag_range();
      tabulated_ = tabulated_.within({all.first, all.last + 1});
      head.bias().tabulate(tabulated_.end - 1, tabulated_.size(), head.logits.bias_offset, -largest,
                           bias_.resize(tabulated_.size() + 8));
    }
    return bias_.data() + (tabulated_.end - 1 - lag);
  }

  /// The keys start at first_cell_.
  void hide_beyond_reach(Grid::Cell query, Span keys, Index reach, Real* scores) const {
    grid_->for_each_row(keys, first_cell_, [&](Span run, Grid::Cell key) {
      Span seen = Grid::row_within_reach(query, 1, run, key, reach);
      if (seen.size() == 0) seen = {run.end, run.end};
      hide(scores + (run.begin - keys.begin), seen.begin - run.begin);
      hide(scores + (seen.end - keys.begin), run.end - seen.end);
    });
  }

  /// Sets scores to −∞, in steps that compilers turn into vector stores.
  static void hide(Real* scores, Index count) {
    constexpr Index step = 8;
    constexpr Real hidden = -std::numeric_limits<Real>::infinity();
    if (count < step) return std::fill(scores, scores + count, hidden);
    for (Index j = 0; j < count - step; j += step) std::fill_n(scores + j, step, hidden);
    std::fill_n(scores + count - step, step, hidden);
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
    kernels_->add_terms(scores, terms, keys.size(), static_cast<Real>(offset), {});
  }

  const Context* context_ = nullptr;
  const Kernels<Real>* kernels_ = nullptr;
  Index rows_per_table_ = 1;
  const Head* biased_head_ = nullptr;
  const Grid* grid_ = nullptr;  // of that head
  Span placed_;                 // the last keys on a grid, of which the next two are
  Grid::Cell first_cell_{};
  Span places_;
  Span tabulated_;  // the lags in bias_, which has them falling

  Buffer<Real> bias_;
  Real terms_[keys_per_block];
};

}  // namespace fastrope::FASTROPE_DETAIL

// The products that sum over the queries: for each key j of a block, Σ_i x_ij · row_i.
#pragma once

#include <algorithm>
#include <cstring>

#include "fastrope/core/context.hpp"
#include "fastrope/core/span.hpp"
#include "fastrope/detail/buffer.hpp"
#include "fastrope/methods/tiled/visible_keys.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The task rows that one such product sums over: as many as keep a panel of x in the first cache.
inline constexpr Index groups_per_batch = 72 / rows_per_group;
inline constexpr Index rows_per_batch = groups_per_batch * rows_per_group;

/// One worker's state. The sums have a key in each lane, and a row for each coordinate.
template <class Real>
class ColumnSums {
 public:
  /// For a task of this many task rows, each with a row of this width.
  void start(const Kernels<Real>& kernels, Index task_rows, Index width) {
    kernels_ = &kernels;
    strips_ = Strips(width);
    rows_.resize(ceil_div(task_rows, rows_per_batch) * strips_.rows * rows_per_batch);
    factors_.resize(rows_per_batch * keys_per_block);
    sums_.zeros(strips_.rows * score_stride);
  }

  /// The width with its padding.
  Index padded_width() const { return strips_.rows; }

  /// Takes the rows of one batch, which are `stride` apart and padded with zeros.
  void set_rows(Index batch, const Real* rows, Index stride, Index count) {
    Real* out = rows_of(batch);
    for (Index c = 0; c < strips_.wide_rows; c += Strips::wide)
      out = copy_strip<Strips::wide>(rows + c, stride, count, out);
    for (Index c = strips_.wide_rows; c < strips_.rows; c += Strips::narrow)
      out = copy_strip<Strips::narrow>(rows + c, stride, count, out);
  }

  /// Where the x of a batch go: the panel that starts at this key of the block, for this task row.
  Real* factors(Index task_row, Index key) {
    return factors_.data() + key * rows_per_batch + task_row * kernels_->panel;
  }
  Index panel_stride() const { return rows_per_batch * kernels_->panel; }

  /// Sets the x of some task rows of the batch to 0, over whole panels of keys.
  void clear_factors(Span task_rows, Span keys) {
    for (Index key = keys.begin; key < keys.end; key += kernels_->panel)
      std::fill_n(factors(task_rows.begin, key), task_rows.size() * kernels_->panel, Real{0});
  }

  /// Adds the products of the first `count` task rows of a batch, over whole panels of keys.
  void add(Index batch, Index count, Span keys, Prefetch ahead) {
    PanelProduct<Real> product;
    product.a = rows_of(batch);
    product.strips = strips_;
    product.columns = rows_per_batch;
    product.depth = count;
    product.c_stride = score_stride;
    product.accumulate = true;
    product.ahead = &ahead;
    for (Index key = keys.begin; key < keys.end; key += kernels_->panel) {
      product.b = factors(0, key);
      product.c = sums_.data() + key;
      kernels_->panel_product(product);
    }
  }

  /// Coordinate c of key j is at c · score_stride + j.
  Real* sums() { return sums_.data(); }

  /// Adds gain times some coordinates of the first `keys` sums to `totals`, which has a row of
  /// those coordinates for each key.
  void add_to(double* totals, Span coordinates, Index keys, double gain) {
    constexpr Index step = 32;
    const Index width = coordinates.size();
    Real* const rows = transposed_.resize(step * width);
    for (Index first = 0; first < keys; first += step) {
      const Index count = std::min(step, keys - first);
      kernels_->transpose(
          {sums_.data() + coordinates.begin * score_stride + first, score_stride, width, count},
          rows, width);
      kernels_->blend(totals + first * width, 1, rows, gain, count * width);
    }
  }

  /// Starts the sums of the first `keys` keys anew.
  void clear(Index keys) {
    for (Index c = 0; c < strips_.rows; ++c)
      std::fill_n(sums_.data() + c * score_stride, round_up(keys, kernels_->panel), Real{0});
  }

 private:
  Real* rows_of(Index batch) { return rows_.data() + batch * strips_.rows * rows_per_batch; }

  template <Index Height>
  static Real* copy_strip(const Real* rows, Index stride, Index count, Real* out) {
    for (Index r = 0; r < count; ++r)
      std::memcpy(out + r * Height, rows + r * stride, Height * sizeof(Real));
    return out + rows_per_batch * Height;
  }

  const Kernels<Real>* kernels_ = nullptr;
  Strips strips_;
  Buffer<Real> rows_;  // of each batch, transposed and in strips
  Buffer<Real> factors_;
  Buffer<Real> sums_;
  Buffer<Real> transposed_;
};

}  // namespace fastrope::FASTROPE_DETAIL

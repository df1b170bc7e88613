// The second product: the weights of a block of keys times their values.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>

#include "fastrope/methods/tiled/job.hpp"
#include "fastrope/methods/tiled/row_addresses.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The rows of a group's weights, and of the sums that their product with the values adds to.
template <class Real>
struct WeightedRows {
  const Real* weights = nullptr;  // entry j is of key j of the block
  Index rows = 0;
  Span part;                            // of the block; outside it the weights are 0 or undefined
  const std::int32_t* picks = nullptr;  // the keys of the part to use; null is all
  Index picked = 0;
  Real* sums = nullptr;
  Index sums_stride = 0;
};

/// One worker's state.
template <class Real>
class ValueBlock {
 public:
  /// Columns of sums that the values of a head need.
  static Index width_of(const Head& head, Index lanes) {
    return round_up(head.dv(), std::max(lanes, quad));
  }

  void start(const TiledJob& job, const Context& context) {
    const double* const centre = job.centre;
    job_ = &job;
    context_ = &context;
    kernels_ = &context.kernels<Real>();
    const Index dv = job.head->dv();
    width_ = round_up(dv, kernels_->lanes);
    // Sparse jobs drop tiny values, and a centre is no smaller than they are.
    lift_ = job.has_filter() || centre != nullptr ? Lift::over : Lift::not_yet;
    centre_.zeros(centre != nullptr ? 2 * width_ : 0);
    bool has_two_parts = false;
    for (Index c = 0; c < dv && centre != nullptr; ++c) {
      centre_[c] = static_cast<Real>(centre[c]);
      centre_[width_ + c] = static_cast<Real>(centre[c] - static_cast<double>(centre_[c]));
      has_two_parts = has_two_parts || centre_[width_ + c] != 0;
    }
    if (centre != nullptr && !has_two_parts) centre_.resize(width_);
  }

  /// Reads and measures a block, unless it is used in place. If `reaches` is not null and the block
  /// is read, it gets the largest magnitude of each value, less the centre.
  void load(Span keys, Real* reaches, TokenBounds& read) {
    keys_ = keys;
    const Head& head = *job_->head;
    storage_ = &storage_of(*kernels_, head.v.type);
    layout_ = layout_for(head, reaches != nullptr);
    if (!is_in_place()) return pack(head, reaches, read);
    rows_ = layout_ == Layout::stored_by_key ? addresses_.of(head, head.v, keys)
                                             : addresses_.of(head.v.rows(keys).transposed());
    if (lift_ == Lift::on) lift_ = Lift::over;
  }

  bool is_in_place() const {
    return layout_ == Layout::stored_by_key || layout_ == Layout::stored_by_coordinate;
  }
  /// Whether the block's values are multiplied by 2^lift_exponent.
  bool is_lifted() const { return lift_ == Lift::on; }
  const RowAddresses& addresses() const { return addresses_; }
  /// Of a block that is packed by key, as in WeightedValues.
  const Real* panels() const { return panels_.data(); }
  /// Vector multiply-adds for this many rows and keys. A kernel that reads in place counts a
  /// whole quad of rows.
  Index work(Index rows, Index keys) const {
    return (is_in_place() ? round_up(rows, quad) : rows) * keys * width_ / kernels_->lanes;
  }

  void add(const WeightedRows<Real>& to, Prefetch& ahead, TokenBounds& read) const {
    if (layout_ == Layout::stored_by_coordinate || layout_ == Layout::packed_by_coordinate)
      return add_by_coordinate(to, ahead, read);
    if (is_in_place()) return add_in_place(to, ahead, read);
    WeightedValues<Real> product;
    product.weights = to.weights;
    product.rows = to.rows;
    product.picks = to.picks;
    product.first = to.picks != nullptr ? 0 : to.part.begin;
    product.count = to.picks != nullptr ? to.picked : to.part.size();
    product.packed = panels_.data();
    product.width = width_;
    product.sums = to.sums;
    product.sums_stride = to.sums_stride;
    product.ahead = &ahead;
    kernels_->weigh_packed(product);
  }

 private:
  /// Values so small that their products could be subnormal, and so slow, are scaled up. That ends
  /// for good at the first block which does not need it, as each change costs a rounding.
  enum class Lift { not_yet, on, over };
  static constexpr Real tiny = sizeof(Real) == 4 ? Real{0x1p-40F} : Real{0x1p-100F};

  /// Whether a block is read as it is stored or copied, and whether a key's value or a coordinate
  /// over all the keys is contiguous.
  enum class Layout { stored_by_key, stored_by_coordinate, packed_by_key, packed_by_coordinate };

  Layout layout_for(const Head& head, bool picks_keys) const {
    const Index lanes = kernels_->lanes;
    const bool sparse = job_->has_filter();
    if (job_->reads_in_place() && storage_->dots != nullptr &&
        (sparse ? job_->trusts_value_bounds() : !starts_tiny(head))) {
      if (head.v.is_contiguous() && head.dv() == width_) return Layout::stored_by_key;
      if (head.v.has_contiguous_columns() && head.dv() <= RowAddresses::capacity &&
          keys_.size() % lanes == 0 && all_live(head, keys_) && !sparse)
        return Layout::stored_by_coordinate;
    }
    // Values that would leave half the lanes empty get a key in each lane instead.
    return 2 * head.dv() <= lanes && head.dv() > 0 && !picks_keys ? Layout::packed_by_coordinate
                                                                  : Layout::packed_by_key;
  }

  /// Only speed depends on this, so a few entries of the first value stand for the block.
  bool starts_tiny(const Head& head) const {
    double size = 0;
    for (Index c = 0; c < std::min<Index>(head.dv(), 4) && size < tiny; ++c)
      size = std::max(size, std::abs(element(head.v, keys_.begin, c)));
    return size > 0 && size < tiny;
  }

  /// Columns `first` on of some packed values, as far as one panel goes.
  WorkingRows<Real> panel_at(Index first, Span part) {
    const Index panel = kernels_->panel;
    return {panels_.data() + first * keys_per_block + part.begin * panel, panel, part.size(),
            std::min(panel, width_ - first)};
  }

  Real largest_entry(const WorkingRows<Real>& rows, Real* each) const {
    return kernels_->largest_entry({rows.data, rows.stride, rows.count, rows.width}, each);
  }

  /// Copies, measures and centres some keys of the block, one panel of columns at a time, so that
  /// the later passes find it in the first cache.
  void pack_part(const Head& head, Span part, Real* reaches, double& largest) {
    const Index panel = kernels_->panel;
    const Span keys{keys_.begin + part.begin, keys_.begin + part.end};
    for (Index first = 0; first < head.dv(); first += panel) {
      const WorkingRows<Real> rows = panel_at(first, part);
      const Span columns{first, std::min(first + panel, head.dv())};
      if (columns.size() < rows.width)
        std::memset(rows.data, 0, to_size(rows.count * panel) * sizeof(Real));
      read_rows(*context_, head.v.rows(keys).columns(columns), rows.data, panel);
      clear_dead_rows(head, keys, rows.data, panel);
      if (job_->surveyed == nullptr) TokenBounds::raise(largest, largest_entry(rows, nullptr));
      // The centre is in two parts if it does not fit one number.
      for (Index at = first; at < centre_.size(); at += width_)
        kernels_->subtract(rows, centre_.data() + at);
      if (reaches == nullptr) continue;
      // Centring has moved the padding away from 0, and it must not count as a far value.
      clear_dead_rows(head, keys, rows.data, panel);
      largest_entry(rows, reaches + part.begin);
    }
  }

  void pack(const Head& head, Real* reaches, TokenBounds& read) {
    constexpr Index keys_per_part = 64;
    const Index panel = kernels_->panel;
    const Index dv = head.dv();
    const Span all{0, keys_.size()};
    panels_.resize(std::max(round_up(dv, panel), panel) * keys_per_block);
    if (reaches != nullptr) std::fill_n(reaches, keys_per_block, Real{0});
    double largest = job_->surveyed != nullptr ? job_->surveyed->value : 0;
    for (Index part = 0; part * keys_per_part < all.size(); ++part)
      pack_part(head, all.nth(part, keys_per_part), reaches, largest);
    TokenBounds::raise(read.value, largest);
    if (largest < tiny && largest > 0 && lift_ != Lift::over) lift_ = Lift::on;
    if (!(largest < tiny) && lift_ == Lift::on) lift_ = Lift::over;
    for (Index first = 0; first < dv && is_lifted(); first += panel)
      kernels_->lift(panel_at(first, all));

    if (layout_ == Layout::packed_by_key) return;
    storage_ = &storage_of(*kernels_);
    Real* const columns = columns_.zeros(dv * score_stride);
    kernels_->transpose({panels_.data(), panel, keys_.size(), dv}, columns, score_stride);
    rows_ = addresses_.of({columns, scalar_type_of<Real>(), dv, keys_per_block, score_stride, 1});
  }

  void add_in_place(const WeightedRows<Real>& to, Prefetch& ahead, TokenBounds& read) const {
    // The kernel takes keys that are adjacent in its lists, so picks are copied together.
    Real picked_weights[quad * score_stride];
    const void* picked_values[keys_per_block];
    const bool has_picks = to.picks != nullptr;
    StoredValues<Real> product;
    product.values = has_picks ? picked_values : rows_ + to.part.begin;
    product.count = has_picks ? to.picked : to.part.size();
    product.width = width_;
    product.sums_stride = to.sums_stride;
    product.ahead = &ahead;
    for (Index first = 0; first < to.rows; first += quad) {
      const Real* const weights = to.weights + first * score_stride;
      for (Index r = 0; r < quad && has_picks; ++r) {
        Real* const row = picked_weights + r * score_stride;
        for (Index at = 0; at < to.picked; ++at) row[at] = weights[r * score_stride + to.picks[at]];
        std::fill_n(row + to.picked, kernels_->lanes, Real{0});
      }
      for (Index at = 0; at < to.picked && has_picks; ++at) picked_values[at] = rows_[to.picks[at]];
      product.weights = has_picks ? picked_weights : weights + to.part.begin;
      product.rows = std::min(quad, to.rows - first);
      product.sums = to.sums + first * to.sums_stride;
      product.largest = static_cast<Real>(read.value);
      TokenBounds::raise(read.value, static_cast<double>(storage_->weigh_in_place(product)));
    }
  }

  void add_by_coordinate(const WeightedRows<Real>& to, Prefetch& ahead, TokenBounds& read) const {
    Dots<Real> dots;
    dots.a_stride = score_stride;
    dots.rows = rows_;
    dots.count = job_->head->dv();
    dots.first = to.part.begin & -kernels_->lanes;
    dots.width = ((to.part.end + kernels_->lanes - 1) & -kernels_->lanes) - dots.first;
    dots.out_stride = to.sums_stride;
    dots.accumulate = true;
    dots.ahead = &ahead;
    for (Index r = 0; r < to.rows; r += quad) {
      dots.a = to.weights + r * score_stride + dots.first;
      dots.a_rows = std::min(quad, to.rows - r);
      dots.out = to.sums + r * to.sums_stride;
      const Real squares = storage_->dots(dots).squared_entry;
      if (is_in_place()) TokenBounds::raise(read.value, norm_from_squares(squares, dots.width));
    }
  }

  const TiledJob* job_ = nullptr;
  const Context* context_ = nullptr;
  const Kernels<Real>* kernels_ = nullptr;
  Index width_ = 0;  // dv in whole vectors
  Buffer<Real> centre_;
  Lift lift_ = Lift::not_yet;

  Span keys_;
  Layout layout_ = Layout::packed_by_key;
  Buffer<Real> panels_;
  Buffer<Real> columns_;
  const StorageKernels<Real>* storage_ = nullptr;
  const void* const* rows_ = nullptr;
  RowAddresses addresses_;
};

}  // namespace fastrope::FASTROPE_DETAIL

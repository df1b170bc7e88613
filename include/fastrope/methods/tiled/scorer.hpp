// The first product: a task's queries against one block of keys at a time, in base 2.
//
// Keys are rotated and transposed into panels, so that each lane holds one key and any number of
// queries fills a register tile. For very few queries they are read as they are stored instead.
#pragma once

#include <algorithm>
#include <cstring>

#include "fastrope/methods/tiled/job.hpp"
#include "fastrope/methods/tiled/packed_weights.hpp"
#include "fastrope/methods/tiled/row_addresses.hpp"
#include "fastrope/methods/tiled/visible_keys.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// One worker's state.
template <class Real>
class Scorer {
 public:
  /// Reads the queries, and measures them unless a survey has. `weights` are the task's, if they
  /// are general.
  void start(const TiledTask& task, const Context& context, const PackedWeights<Real>& weights,
             TokenBounds& read) {
    task_ = task;
    context_ = &context;
    kernels_ = &context.kernels<Real>();
    weights_ = &weights;
    in_place_ = task.job->reads_in_place();
    const Head& head = *task.job->head;
    depth_ = std::max<Index>(head.d(), 1);
    stride_ = round_up(depth_, kernels_->lanes);
    const Index task_rows = task.task_rows();
    in_strips_ = !in_place_ && head.weights.is_rotary;
    queries_.resize(round_up(task_rows, in_place_ ? quad : rows_per_group) * stride_);
    for (Index first = 0; first < task_rows; first += rows_per_group)
      read_queries({first, std::min(first + rows_per_group, task_rows)}, read);
  }

  /// Reads and measures a block of keys, unless they are used in place.
  void load(Span keys, TokenBounds& read) {
    keys_ = keys;
    const Head& head = *task_.job->head;
    if (!in_place_) return pack(head, read);
    storage_ = &storage_of(*kernels_, head.k.type);
    if (storage_->dots != nullptr && head.k.is_contiguous() && head.d() == stride_ &&
        !head.weights.keys.rotates()) {
      rows_ = addresses_.of(head, head.k, keys);
      return;
    }
    storage_ = &storage_of(*kernels_);
    Real* const copy = read_keys(head, keys, keys.size());
    rows_ = addresses_.of({copy, scalar_type_of<Real>(), keys.size(), stride_, stride_, 1});
  }

  /// Of a block that is packed, as the b of a PanelProduct.
  const Real* panels() const { return panels_.data(); }

  /// Copies a rotary query as it is multiplied, unless the keys are used in place.
  void copy_query(Index task_row, Real* out, Index stride) const {
    const Index row = task_row % rows_per_group;
    const Strips strips(std::min(rows_per_group, task_.task_rows() - (task_row - row)));
    const Real* const query =
        queries_.data() + (task_row - row) * stride_ + strips.at(row, 0, depth_);
    const Index height = strips.height(row);
    for (Index c = 0; c < depth_; ++c) out[c * stride] = query[c * height];
  }

  /// Vector multiply-adds, if every task row sees the whole block. A kernel that reads in place
  /// counts a whole quad of rows.
  Index work() const {
    const Index rows = in_place_ ? round_up(task_.task_rows(), quad) : task_.task_rows();
    return rows * keys_.size() * depth_ / kernels_->lanes;
  }

  /// Writes a row of scores for each task row of a group. Entry j is of key j of the block, and at
  /// least those of `part` are written.
  void score(Span group, Span part, Real* scores, Prefetch& ahead, TokenBounds& read) {
    if (in_place_) return score_in_place(group, scores, ahead, read);
    const Index panel = kernels_->panel;
    const Index first = part.begin & -panel;
    const Index panels = ceil_div(part.end - first, panel);
    const Real* const queries = queries_.data() + group.begin * stride_;
    if (in_strips_) {
      PanelProduct<Real> product;
      product.a = queries;
      product.strips = Strips(group.size());
      product.columns = product.depth = depth_;
      product.b = panels_.data() + first * depth_;
      product.panels = panels;
      product.c = scores + first;
      product.c_stride = score_stride;
      product.ahead = &ahead;
      return kernels_->panel_product(product);
    }
    const Head& head = *task_.job->head;
    LaggedProduct<Real> product;
    product.support = head.weights.support->entries.data();
    product.entries = head.weights.support->size();
    product.weight_stride = weights_->stride();
    product.keys = panels_.data() + first * depth_;
    product.coordinates = depth_;
    product.panels = panels;
    for (Index r = 0; r < group.size(); ++r) {
      const Index i = task_.row_of(group.begin + r);
      if (head.keys_of(i).within(keys_).size() == 0) continue;  // The table may lack its lags.
      product.query = queries + r * stride_;
      product.weights = weights_->at(head, i, keys_.begin + first);
      product.scores = scores + r * score_stride + first;
      kernels_->lagged_product(product);
    }
  }

 private:
  void read_queries(Span group, TokenBounds& read) {
    Real* const out = queries_.data() + group.begin * stride_;
    const Index padded = in_place_ ? round_up(group.size(), quad) : Strips(group.size()).rows;
    Real* const rows = in_strips_ ? scratch_.resize(padded * stride_) : out;
    std::memset(rows, 0, to_size(padded * stride_) * sizeof(Real));
    for (Index task_row = group.begin, run = 1; task_row < group.end; task_row += run) {
      const Head& head = task_.head_of(task_row);
      const Index i = task_.row_of(task_row);
      if (task_.job->rows == nullptr) run = std::min(group.end - task_row, task_.part.end - i);
      Real* const to = rows + (task_row - group.begin) * stride_;
      rotator_.read(*context_, head.q, head.weights.queries, {i, i + run}, to, stride_);
      for (Index r = 0; r < run && head.masks.any(); ++r) {  // Such a query may hold anything.
        if (!head.sees_keys(i + r)) std::fill_n(to + r * stride_, stride_, Real{0});
      }
    }
    if (task_.job->surveyed == nullptr) {
      const Real squares = kernels_->longest_row({rows, stride_, group.size(), stride_});
      TokenBounds::raise(read.query_norm, norm_from_squares(squares, depth_));
    }
    const auto factor = static_cast<Real>(task_.job->head->logits.scale * log2_e);
    kernels_->scale({rows, stride_, group.size(), stride_}, &factor, 0);
    const Strips strips(group.size());
    for (Index row = 0; in_strips_ && row < strips.rows; row += strips.height(row)) {
      kernels_->transpose({rows + row * stride_, stride_, strips.height(row), depth_},
                          out + row * depth_, strips.height(row));
    }
  }

  /// Rotated keys in the scratch rows, with zeros for those that are dead and up to `padded` rows.
  Real* read_keys(const Head& head, Span keys, Index padded) {
    Real* const rows = scratch_.resize(padded * stride_);
    const Index filled = head.d() == stride_ ? keys.size() : 0;
    std::memset(rows + filled * stride_, 0, to_size((padded - filled) * stride_) * sizeof(Real));
    rotator_.read(*context_, head.k, head.weights.keys, keys, rows, stride_);
    clear_dead_rows(head, keys, rows, stride_);
    return rows;
  }

  void pack(const Head& head, TokenBounds& read) {
    const Index panel = kernels_->panel;
    // Pieces stay in the first cache between their passes.
    const Index piece = depth_ > 32 ? 2 * kernels_->lanes : panel;
    const Index padded = round_up(keys_.size(), panel);
    Real* const panels = panels_.resize(padded * depth_);
    Real longest = 0;
    for (Index first = 0; first < padded; first += piece) {
      const Span keys = Span{keys_.begin + first, keys_.begin + first + piece}.within(keys_);
      Real* const out = panels + (first & -panel) * depth_ + (first & (panel - 1));
      const Real* const rows = read_keys(head, keys.size() > 0 ? keys : Span{}, piece);
      kernels_->transpose({rows, stride_, piece, depth_}, out, panel);
      if (task_.job->surveyed != nullptr || ((first + piece) & (panel - 1)) != 0) continue;
      const Real squares = kernels_->longest_column(panels + (first & -panel) * depth_, depth_);
      if (squares > longest || std::isnan(squares)) longest = squares;
    }
    TokenBounds::raise(read.key_norm, norm_from_squares(longest, depth_));
  }

  void score_in_place(Span group, Real* scores, Prefetch& ahead, TokenBounds& read) const {
    Dots<Real> dots;
    dots.a_stride = dots.width = stride_;
    dots.rows = rows_;
    dots.count = keys_.size();
    dots.out_stride = score_stride;
    dots.ahead = &ahead;
    for (Index r = 0; r < group.size(); r += quad) {
      dots.a = queries_.data() + (group.begin + r) * stride_;
      dots.a_rows = std::min(quad, group.size() - r);
      dots.out = scores + r * score_stride;
      TokenBounds::raise(read.key_norm,
                         norm_from_squares(storage_->dots(dots).squared_norm, depth_));
    }
  }

  TiledTask task_;
  const Context* context_ = nullptr;
  const Kernels<Real>* kernels_ = nullptr;
  const PackedWeights<Real>* weights_ = nullptr;
  bool in_place_ = false;
  bool in_strips_ = false;  // else the queries are rows
  Index depth_ = 1;         // the coordinates of a key, and at least one
  Index stride_ = 0;        // those in whole vectors
  Rotator<Real> rotator_;
  Buffer<Real> queries_;  // scaled to give base-2 logits
  Buffer<Real> scratch_;

  Span keys_;
  Buffer<Real> panels_;
  const StorageKernels<Real>* storage_ = nullptr;
  const void* const* rows_ = nullptr;
  RowAddresses addresses_;
};

}  // namespace fastrope::FASTROPE_DETAIL

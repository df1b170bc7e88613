// Heads that are planned and run together, and the arrays that they point to.
#pragma once

#include "fastrope/engine/mask_scan.hpp"
#include "fastrope/methods/head.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Heads that share their keys are neighbours. They hold nothing until they are assigned. What the
/// weights refer to must outlive the list.
class HeadList {
 public:
  HeadList(const AnyWeights& weights, Index count) : heads_(count), weights_(weights) {}
  HeadList(const HeadList&) = delete;
  HeadList& operator=(const HeadList&) = delete;

  Index size() const { return heads_.size(); }
  Head& operator[](Index at) const { return heads_[at]; }
  Head* begin() const { return heads_.data(); }
  Head* end() const { return heads_.data() + size(); }

  /// The lags of all the heads, and any between them.
  Span lags() const {
    Span all;
    for (const Head& head : *this)
      all = all.joined({head.lag_range().first, head.lag_range().last + 1});
    return all;
  }

  /// Gives the heads the summaries of their masks. Throws InvalidArgument for a bad term.
  void scan_masks(const Context& context) {
    if (size() > 0) masks_.run(heads_, context);
  }

  /// Gives the heads their support, which the tiled kernel can do without if they are rotary.
  void resolve_support() {
    if (support_.size() > 0 || size() == 0) return;
    support_ = SupportGraph(weights_, heads_[0].d());
    for (Head& head : *this) head.weights.support = &support_;
  }

  /// Gives heads with general weights their rows of the table, which a formula may have to build.
  void resolve_table() {
    const Span all = weights_.rotary == nullptr ? lags() : Span{};
    if (all.size() == 0) return;
    const Rows table = head_of(weights_.source->rows({all.begin, all.end - 1}, table_room_), 0, 0);
    for (Head& head : *this)
      head.weights.table =
          table.rows({head.lag_range().first - all.begin, head.lag_range().last + 1 - all.begin});
  }

 private:
  mutable Buffer<Head> heads_;
  AnyWeights weights_;
  SupportGraph support_;
  MaskScan masks_;
  Buffer<char> table_room_;
};

}  // namespace fastrope::FASTROPE_DETAIL

// Heads that are planned and run together, and what they point to.
#pragma once

#include "fastrope/engine/mask_scan.hpp"
#include "fastrope/methods/head.hpp"

namespace fastrope::detail {

/// Heads that share their keys are neighbours. What the weights refer to must outlive the set.
class HeadSet {
 public:
  HeadSet(const HeadSet&) = delete;
  HeadSet& operator=(const HeadSet&) = delete;

  const FixedArray<Head>& heads() const { return heads_; }
  /// Where the report on one of the heads goes.
  Index report_of(Index at) const { return heads_[at].id.report; }

  /// Gives the heads their support, which the tiled kernel can do without if they are rotary.
  void resolve_support() {
    if (support_.size() > 0 || heads_.size() == 0) return;
    support_ = SupportGraph(weights_, heads_[0].d());
    for (Index at = 0; at < heads_.size(); ++at) heads_[at].weights.support = &support_;
  }

 protected:
  explicit HeadSet(const AnyWeights& weights) : weights_(weights) {}
  ~HeadSet() = default;

  /// Gives the heads the summaries of their masks. Throws InvalidArgument for a bad term.
  void scan_masks(const Context& context) {
    if (heads_.size() > 0) masks_.run(heads_, context);
  }

  AnyWeights weights_;
  FixedArray<Head> heads_;

 private:
  SupportGraph support_;
  MaskScan masks_;
};

}  // namespace fastrope::detail

// The blocks of keys that a task visits, in order.
#pragma once

#include <algorithm>

#include "fastrope/methods/tiled/job.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The splits of a row take the blocks in turn, from the first key on.
///
/// A task that drops keys wants its row sums near their final size early. It starts with the
/// anchors, where a language model puts most weight: the first keys, and those up to the query's
/// own. Every split takes the anchors, each for its share. The other blocks follow by their
/// distance from the query: first those before it, then those after.
class BlockOrder {
 public:
  BlockOrder(const TiledTask& task, Span keys)
      : split_(task.split), splits_(task.splits), after_(keys) {
    constexpr Index edge = MaskTile::keys;
    if (task.job->has_filter() && keys.size() > 0) {
      const Index own = task.job->row(task.part.end - 1) + task.job->head->band.offset + 1;
      const Index start = std::min(round_up(keys.begin + 1, edge), keys.end);
      const Index end = std::min(round_up(std::clamp(own, start, keys.end), edge), keys.end);
      const Index recent =
          std::max(start, round_up(end, edge) - (splits_ > 1 ? 2 * edge : keys_per_block));
      anchors_[0] = {keys.begin, start};
      anchors_[1] = {std::min(recent, end), end};
      anchor_count_ = 2;
      before_ = {start, std::min(recent, end)};
      after_.begin = end;
    }
    // Blocks that start on a tile of the masks have the fewest mixed ones.
    origin_ = after_.begin / edge * edge;
    blocks_before_ = ceil_div(before_.size(), keys_per_block);
    const Index blocks =
        blocks_before_ + (after_.size() > 0 ? ceil_div(after_.end - origin_, keys_per_block) : 0);
    count_ = anchor_count_ + ceil_div(std::max<Index>(blocks - split_, 0), splits_);
  }

  Index count() const { return count_; }
  Index anchors() const { return anchor_count_; }

  /// Not from the first block, before which the sums are empty, nor from one that splits share.
  bool may_drop(Index at) const {
    return anchor_count_ > 0 && at >= (splits_ > 1 ? anchor_count_ : 1);
  }

  Span operator[](Index at) const {
    if (at < anchor_count_) return anchors_[at];
    const Index block = (at - anchor_count_) * splits_ + split_;
    if (block >= blocks_before_)
      return Span{origin_, after_.end}.nth(block - blocks_before_, keys_per_block).within(after_);
    return Span{before_.end - (block + 1) * keys_per_block, before_.end - block * keys_per_block}
        .within(before_);
  }

  /// About how many keys this split has yet to visit, from block `at` on.
  Index keys_left(Index at) const { return (count_ - at) * keys_per_block; }

 private:
  Index split_;
  Index splits_;

  Span anchors_[2];
  Span before_;
  Span after_;
  Index anchor_count_ = 0;
  Index origin_ = 0;
  Index blocks_before_ = 0;
  Index count_ = 0;
};

}  // namespace fastrope::FASTROPE_DETAIL

// The heads that the exact method has packed at one time, and the tasks that they make.
#pragma once

#include <algorithm>

#include "fastrope/methods/tiled/query_block.hpp"

namespace fastrope::detail {

/// A head, or a rising list of its rows.
struct TiledJob {
  const Head* head;
  const Index* rows;  // null is all
  Index count;
  const double* centre;  // to take off the values while summing; may be null
  double share;          // of the call's work

  Span keys_of(Span part) const {
    if (rows == nullptr) return head->keys_of(part.begin, part.end - 1);
    return head->keys_of(rows[part.begin], rows[part.end - 1]);
  }
};

/// Neighbouring jobs whose keys are packed together. Those that share keys pack them once.
template <class Real>
class TiledWave {
 public:
  /// Takes the first of `jobs`, up to `most` key heads. Returns how many it took.
  Index take(const TiledJob* jobs, Index count, Index most) {
    if (packs_.size() == 0) packs_ = FixedArray<Pack>(std::min(most, count));
    jobs_ = jobs;
    pack_of_.resize(count);
    used_ = 0;
    blocks_ = 1;
    for (count_ = 0; count_ < count; ++count_) {
      const TiledJob& job = jobs[count_];
      if (count_ == 0 || !job.head->shares_keys(*jobs[count_ - 1].head)) {
        if (used_ == most) break;
        Pack& pack = packs_[used_++];
        pack.job = &job;
        pack.keys.reserve(*job.head, job.keys_of({0, job.count}));
        blocks_ = std::max(blocks_, pack.keys.blocks_of(pack.keys.span()).size());
      }
      pack_of_[count_] = used_ - 1;
    }
    return count_;
  }

  Index jobs() const { return count_; }
  Index packing_tasks() const { return used_ * blocks_; }

  void pack(Index task, const Context& context, Packer<Real>& packer) const {
    Pack& pack = packs_[task / blocks_];
    if (task % blocks_ == 0) pack.weights.fill(*pack.job->head, context);
    pack.keys.fill(*pack.job->head, context,
                   pack.keys.blocks_of(pack.keys.span()).piece(task % blocks_, 1), packer,
                   pack.job->centre);
  }

  void attend(Index index, Span part, const Context& context, QueryBlock<Real>& block,
              int worker) const {
    const TiledJob& job = jobs_[index];
    const Pack& pack = packs_[pack_of_[index]];
    block.start(*job.head, context, job.rows, part);
    block.attend(pack.keys, pack.weights);
    block.write(context, job.centre);
    const double seen = static_cast<double>(job.keys_of(part).size()) *
                        static_cast<double>(job.head->m()) / (job.head->pairs() + 1);
    context.advance(
        job.share * seen * static_cast<double>(part.size()) / static_cast<double>(job.count),
        worker);
  }

 private:
  struct Pack {
    const TiledJob* job = nullptr;
    PackedKeys<Real> keys;
    PackedWeights<Real> weights;
  };

  const TiledJob* jobs_ = nullptr;
  Index count_ = 0;
  FixedArray<Pack> packs_;
  Buffer<Index> pack_of_;
  Index used_ = 0;
  Index blocks_ = 0;  // of the longest pack
};

}  // namespace fastrope::detail

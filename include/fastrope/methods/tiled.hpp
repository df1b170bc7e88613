// The exact method: packs each key head once, then shares out blocks of queries.
#pragma once

#include <algorithm>

#include "fastrope/methods/query_block.hpp"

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

inline constexpr Index queries_per_block = 192;

/// The packed keys, values and weights of a head.
inline double packed_bytes(const Head& head, double real_bytes) {
  const Index weights = head.is_rotary ? 0 : (head.lags() + 256) * (head.support->size() + 1);
  return real_bytes * static_cast<double>((head.n() + 12) * (head.d() + head.dv() + 3) + weights);
}

/// Bounds the working memory of a head.
inline double tiled_bytes(const Head& head, double real_bytes, int threads) {
  return packed_bytes(head, real_bytes) +
         threads * 16 * static_cast<double>(queries_per_block * (head.d() + 2 * head.dv() + 80));
}

/// Neighbouring jobs whose keys are packed together. Those that share keys pack them once.
template <class Real>
class TiledWave {
 public:
  /// Takes the first of `jobs`, up to `most` key heads. Returns how many it took.
  Index take(const TiledJob* jobs, Index count, Index most) {
    if (packs_.size() == 0) packs_ = Several<Pack>(std::min(most, count));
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
  Several<Pack> packs_;
  Buffer<Index> pack_of_;
  Index used_ = 0;
  Index blocks_ = 0;  // of the longest pack
};

/// Runs jobs that have the same, non-zero, count of rows.
template <class Real>
void run_tiled(const TiledJob* jobs, Index count, const Context& context) {
  if (count == 0) return;
  const Head& sample = *jobs[0].head;
  const Index rows = jobs[0].count;
  const int threads = context.threads_for(
      static_cast<double>(count * (sample.d() + sample.dv() + 16)) *
      static_cast<double>(rows + 64) * static_cast<double>(sample.n() + 64) / 8);
  // A wave packs as many key heads as stay in cache, so that small heads need few barriers.
  const auto most = static_cast<Index>(
      std::clamp(threads * 0x1p20 / packed_bytes(sample, sizeof(Real)), 1.0, 64.0 * threads));
  const Several<QueryBlock<Real>> blocks(threads);
  TiledWave<Real> waves[2];
  for (Index turn = 0, taken = 0; turn == 0 || waves[turn % 2].jobs() > 0; ++turn) {
    const TiledWave<Real>& wave = waves[turn % 2];
    TiledWave<Real>& next = waves[(turn + 1) % 2];
    taken += next.take(jobs + taken, count - taken, most);
    const Index step =
        std::min(queries_per_block, round_up(ceil_div(rows * wave.jobs() + 1, Index{4} * threads),
                                             context.kernels<Real>().panel));
    const Index steps = ceil_div(rows, step);
    const Index tasks = wave.jobs() * steps;
    // The last queries come first, as a causal mask makes them the longest. Packing the next wave
    // comes last, and keeps busy the threads that would wait.
    parallel_for(threads, tasks + next.packing_tasks(), [&](Index task, int worker) {
      if (task >= tasks) return next.pack(task - tasks, context, blocks[worker].packer);
      wave.attend(task / steps, Span{0, rows}.piece(steps - 1 - task % steps, step), context,
                  blocks[worker], worker);
    });
  }
}

}  // namespace fastrope::detail

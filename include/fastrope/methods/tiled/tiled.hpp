// The exact method: packs each key head once, then shares out blocks of queries.
#pragma once

#include <algorithm>

#include "fastrope/methods/tiled/wave.hpp"

namespace fastrope::detail {

inline constexpr Index queries_per_block = 192;

/// The packed keys, values and weights of a head.
inline double packed_bytes(const Head& head, double real_bytes) {
  const Index weights =
      head.weights.is_rotary ? 0 : (head.lags() + 256) * (head.weights.support->size() + 1);
  return real_bytes * static_cast<double>((head.n() + 12) * (head.d() + head.dv() + 3) + weights);
}

/// Bounds the working memory of a head.
inline double tiled_bytes(const Head& head, double real_bytes, int threads) {
  return packed_bytes(head, real_bytes) +
         threads * 16 * static_cast<double>(queries_per_block * (head.d() + 2 * head.dv() + 80));
}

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
  const FixedArray<QueryBlock<Real>> blocks(threads);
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
    context.parallel_for(threads, tasks + next.packing_tasks(), [&](Index task, int worker) {
      if (task >= tasks) return next.pack(task - tasks, context, blocks[worker].packer);
      wave.attend(task / steps, Span{0, rows}.piece(steps - 1 - task % steps, step), context,
                  blocks[worker], worker);
    });
  }
}

}  // namespace fastrope::detail

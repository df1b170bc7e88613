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
inline constexpr Index keys_per_packing_task = 256;

/// Working memory of a whole head.
inline double tiled_bytes(const Head& head, double real_bytes) {
  const Index weights = head.is_rotary ? 0 : head.lags() * head.support->size();
  return real_bytes * static_cast<double>(head.n() * (head.d() + head.dv() * 3 / 2) + weights);
}

/// Runs jobs that have the same, non-zero, count of rows. Neighbours that share keys pack them
/// once.
template <class Real>
void run_tiled(const TiledJob* jobs, Index count, const Context& context) {
  if (count == 0) return;
  const Head& sample = *jobs[0].head;
  const Index rows = jobs[0].count;
  const Index panel = context.kernels<Real>().panel;
  const int threads = context.threads_for(
      static_cast<double>(count * (sample.d() + sample.dv() + 16)) *
      static_cast<double>(rows + 64) * static_cast<double>(sample.n() + 64) / 8);
  // A wave packs as many key heads as stay in cache, so that small heads need few barriers.
  const auto wave = static_cast<Index>(
      std::clamp(threads * 0x1p19 / (tiled_bytes(sample, sizeof(Real)) + 1), 1.0, 64.0 * threads));
  const Several<QueryBlock<Real>> blocks(threads);
  const Several<PackedKeys<Real>> keys(std::min(wave, count));
  const Several<PackedWeights<Real>> weights(keys.size());
  Buffer<Index> owner(keys.size());
  Buffer<Index> pack_of(count);

  for (Index begin = 0, end = 0; begin < count; begin = end) {
    Index packs = 0;
    Index longest = 1;
    for (; end < count; ++end) {
      if (end == begin || !jobs[end].head->shares_keys(*jobs[end - 1].head)) {
        if (packs == wave) break;
        keys[packs].reserve(*jobs[end].head, jobs[end].keys_of({0, rows}));
        longest = std::max(longest, keys[packs].span.size());
        owner[packs++] = end;
      }
      pack_of[end] = packs - 1;
    }
    const Index pieces = ceil_div(longest, keys_per_packing_task);
    parallel_for(threads, packs * pieces, [&](Index task, int worker) {
      const Index pack = task / pieces;
      const TiledJob& job = jobs[owner[pack]];
      if (task % pieces == 0) weights[pack].fill(*job.head, context);
      keys[pack].fill(*job.head, context,
                      keys[pack].span.piece(task % pieces, keys_per_packing_task),
                      blocks[worker].turner, job.centre);
    });

    const Index heads = end - begin;
    const Index step =
        std::min(queries_per_block, round_up(ceil_div(rows * heads, Index{8} * threads), panel));
    const Index steps = ceil_div(rows, step);
    // The last queries come first: under a causal mask they take longest.
    parallel_for(threads, heads * steps, [&](Index task, int worker) {
      const Index index = begin + task % heads;
      const TiledJob& job = jobs[index];
      const Span part = Span{0, rows}.piece(steps - 1 - task / heads, step);
      blocks[worker].start(*job.head, context, job.rows, part);
      blocks[worker].attend(keys[pack_of[index]], weights[pack_of[index]]);
      blocks[worker].write(context, job.centre);
      const double seen = static_cast<double>(job.keys_of(part).size()) *
                          static_cast<double>(job.head->m()) / (job.head->pairs() + 1);
      context.advance(
          job.share * seen * static_cast<double>(part.size()) / static_cast<double>(rows), worker);
    });
  }
}

}  // namespace fastrope::detail

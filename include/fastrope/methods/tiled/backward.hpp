// The tiled kernel's backward pass over a job: shares out its pairs between threads.
//
// A pair adds to a row of dQ and to a row of dK and dV. So the queries and the keys are each dealt
// into one hand for each thread, and in round r task t takes hand t of the queries and hand t + r
// of the keys. No two tasks then add to the same row at once, no sums need copies, and the order of
// the additions does not depend on timing.
#pragma once

#include <algorithm>

#include "fastrope/methods/tiled/backward_block.hpp"
#include "fastrope/methods/tiled/short_backward.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The most rows in a task. Each task packs the keys and adds its sums to theirs, so it should
/// have many.
inline constexpr Index most_backward_rows = 16 * rows_per_batch;

/// Roughly the cycles of a head's backward pass.
inline double backward_work(const Head& head) {
  const auto width = static_cast<double>(3 * head.d() + 2 * head.dv() + 32);
  return (head.pairs() / 16 + static_cast<double>(head.m() + head.n())) * width;
}

/// Keeps its workers' buffers from one job to the next.
template <class Real>
class TiledBackward : public MethodData {
 public:
  TiledBackward(const Context& context, int threads)
      : context_(context), threads_(threads), workers_(threads) {}

  /// Adds the pairs of the job's rows with all keys, or with only the `count` that are listed.
  void run(const BackwardJob& asked, const Index* listed = nullptr, Index count = 0) {
    if (asked.count == 0) return;
    const PreparedBackwardJob<Real> job(asked, context_);
    const Head& head = job.head;
    const double rows_share = static_cast<double>(job.count) / static_cast<double>(head.m());
    const Index step = listed != nullptr ? 1 : keys_per_step(head);
    const Blocks blocks{
        {0, head.n()}, step, listed, listed != nullptr ? count : ceil_div(head.n(), step)};
    const Index groups = ceil_div(job.count, rows_per_group);
    const int threads = std::min(threads_, context_.threads_for(backward_work(head) * rows_share));
    const Index hands = std::min({Index{threads}, ceil_div(groups, 2), blocks.count});
    const Index least_parts = ceil_div(job.count, most_backward_rows);
    const bool even = head.keys_of(0).size() == head.keys_of(head.m() - 1).size();
    const Index parts = round_up(least_parts, even || hands == 1 ? hands : 2 * hands);
    const auto row_at = [&](Index part) {
      return std::min(part * groups / parts * rows_per_group, job.count);
    };
    const double share_per_pair = job.work_share / (rows_share * head.pairs());

    for (Index round = 0; round < hands; ++round) {
      context_.parallel_for(threads, hands, [&](Index task, int worker) {
        const Hand queries{task, hands};
        const Hand keys{(task + round) % hands, hands};
        for (Index part = queries.first_from(0); part < parts;
             part = queries.first_from(part + 1)) {
          const Span rows{row_at(part), row_at(part + 1)};
          if (rows.size() == 0) continue;
          workers_[worker].start(job, rows, task, context_);
          add_blocks(workers_[worker], blocks, blocks.covering(job.logits.keys_of(rows)), keys,
                     share_per_pair);
        }
      });
    }
  }

  /// For a caller that shares out pairs itself.
  BackwardBlock<Real>& worker(int number) const { return workers_[number]; }

 private:
  /// One of `count` hands. They are dealt forwards and backwards in turn, which gives each as many
  /// causal pairs.
  struct Hand {
    Index number;
    Index count;

    Index first_from(Index at) const {
      while ((at / count % 2 == 0 ? at % count : count - 1 - at % count) != number) ++at;
      return at;
    }
  };

  /// The pieces of all keys, or those of them that are listed.
  struct Blocks {
    Span keys;
    Index step;
    const Index* listed;
    Index count;

    Span operator[](Index at) const { return keys.nth(listed != nullptr ? listed[at] : at, step); }
    Span covering(Span seen) const {
      return listed != nullptr ? Span{0, count} : Span{seen.begin / step, ceil_div(seen.end, step)};
    }
  };

  void add_blocks(BackwardBlock<Real>& worker, const Blocks& blocks, Span range, const Hand& hand,
                  double share_per_pair) const {
    for (Index at = hand.first_from(range.begin), next = 0; at < range.end; at = next) {
      next = hand.first_from(at + 1);
      const Index pairs = worker.add_block(blocks[at], next < range.end ? blocks[next] : Span{});
      context_.advance(share_per_pair * static_cast<double>(pairs));
    }
    worker.finish();
  }

  /// A block's keys, values and sums should leave half of the second cache to the queries.
  static Index keys_per_step(const Head& head) {
    const Index bytes = Index{sizeof(Real)} * (3 * head.d() + 2 * head.dv()) * keys_per_block;
    return bytes <= 400'000 ? keys_per_block : keys_per_block / 2;
  }

  const Context& context_;
  int threads_;
  FixedArray<BackwardBlock<Real>> workers_;
};

/// The kernel that these threads keep from one head to the next.
template <class Real>
TiledBackward<Real>& exact_backward(const BackwardWork& work) {
  return work.notes.get<TiledBackward<Real>>(work.context, work.threads);
}

/// Every row of a head, with no share of the progress yet.
inline BackwardJob every_row_of(const BackwardWork& work, const GradientBound& bound) {
  BackwardJob all;
  all.backward = &work.backward;
  all.count = work.backward.head->m();
  all.surveyed = &work.own.survey.tokens;
  all.weight_norm = work.own.survey.weights.absolute;
  all.key_error_per_weight = bound.key_error_per_weight();
  return all;
}

template <class Float = float, class Double = double>
HeadErrors differentiate_tiled(const BackwardWork& work) {
  const bool in_double = work.plan.precision != Precision::in_float;
  const GradientBound bound(work.backward, work.plan.sizes, in_double);
  BackwardJob job = every_row_of(work, bound);
  job.work_share = work.backward.head->work_share;
  in_double ? exact_backward<Double>(work).run(job) : exact_backward<Float>(work).run(job);
  return HeadErrors::of_exact(bound, work.plan);
}

template <class Pass = ShortBackward>
bool write_short_key_head(const KeyHeadWork& work) {
  const Head& head = *work.heads[0].head;
  // The scale over weight_gain must be a normal float.
  const bool suits = work.precision == Precision::in_float && head.weights.is_rotary &&
                     head.logits.soft_cap == 0 && std::abs(head.logits.scale) > 1e-20 &&
                     has_few_pairs(head);
  return suits && work.notes.get<Pass>().run(work);
}

}  // namespace fastrope::FASTROPE_DETAIL

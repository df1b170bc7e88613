// Method::low_rank, as the engine sees it.
#pragma once

#include "fastrope/methods/low_rank/backward.hpp"
#include "fastrope/methods/low_rank/costs.hpp"
#include "fastrope/methods/polynomial/differentiate.hpp"
#include "fastrope/methods/polynomial/propose.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Adds the edges, which the polynomial leaves out, by the exact kernel. It goes in three rounds,
/// within each of which no two chunks of queries have a key in common.
template <class Real>
void add_edges(const ExpansionBackward& pass, const ChunkPairs& chunks) {
  const Head& head = pass.head();
  const Context& context = pass.expansion.job().context;
  TiledBackward<Real>& kernel = exact_backward<Real>(pass.work);
  const PreparedBackwardJob<Real> job(pass.expanded_pairs(), context);
  for (Index round = 0; round < 3; ++round) {
    context.parallel_for(pass.threads, chunks.queries.size(), [&](Index chunk, int worker) {
      const Span keys = round == 2           ? chunks.diagonal(head, chunk)
                        : round == chunk % 2 ? chunks.trailing(head, chunk)
                                             : Span{};
      if (keys.size() == 0) return;
      BackwardBlock<Real>& block = kernel.worker(worker);
      block.start(job, chunks.queries[chunk].tokens, 0, context);
      for (Index at = 0; at < ceil_div(keys.size(), keys_per_block); ++at)
        block.add_block(keys.nth(at, keys_per_block));
      block.finish();
    });
  }
}

template <class Float = float, class Double = double>
HeadErrors differentiate_low_rank(const BackwardWork& work) {
  ExpansionBackward pass(work);
  ChunkPairs chunks(pass.head(), pass.expansion.job().plan.chunk, pass.threads);
  (pass.expansion.in_double()
       ? run_low_rank_backward<Double>
       : run_low_rank_backward<Float>)(pass.expansion, chunks, pass.threads, pass.work_share());
  pass.exact_in_double ? add_edges<Double>(pass, chunks) : add_edges<Float>(pass, chunks);
  return pass.finish<Float, Double>();
}

template <bool WithBackward>
constexpr MethodEntry low_rank_entry() {
  constexpr FeatureSet supports =
      resolved_features.with({feature::log_sum_exp, feature::masks, feature::sinks});
  MethodEntry entry{Method::low_rank, false, supports, kernel_part::polynomial,
                    propose_expansion<LowRankCosts>};
  entry.execute = [](const Batch& batch) {
    for (Assignment* own : batch) execute_expansion(*own, batch.context, run_low_rank<>);
  };
  if constexpr (WithBackward) entry.backward = {differentiate_low_rank<>};
  return entry;
}

}  // namespace fastrope::FASTROPE_DETAIL

// What low_rank is expected to cost, in the units of methods/tiled/costs.hpp.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/low_rank/low_rank.hpp"
#include "fastrope/methods/polynomial/costs.hpp"

namespace fastrope::FASTROPE_DETAIL {

namespace cost_table {
/// Method::low_rank.
namespace low_rank {
/// A vector: forming a feature of the keys, or multiplying it by one column of [v, 1].
inline constexpr double per_key_operation = 0.651;
/// The same for the queries.
inline constexpr double per_query_operation = 0.916;
/// In those: one feature of a lean expansion's top degree, which meets only the column of ones.
inline constexpr double lean_operations = 4.29;
/// Centring a token, and bounding and writing its row.
inline constexpr PerToken token{4.92, 149};
/// Setting up one entry of the sums.
inline constexpr double per_entry = 15.8;
/// Setting up a worker's tables.
inline constexpr double per_thread = 96600;
/// Causal: adding and copying one entry of a prefix sum.
inline constexpr double per_prefix_entry = 0.936;
/// Causal: reading a key again for an edge.
inline constexpr PerToken edge_key{5.16, 78.7};
/// What prefixes and edges cost under a left window, over what they cost without.
inline constexpr double window_over_prefix = 1.4;
}  // namespace low_rank
}  // namespace cost_table

class LowRankCosts final : public ExpansionCosts {
 public:
  LowRankCosts(const Head& of, const Context& within)
      : ExpansionCosts(of, within, Method::low_rank, true) {}

  Cost of(const Expansion& expansion, Outliers outliers) const override {
    namespace table = cost_table::low_rank;
    const bool in_double = expansion.in_double;
    const Index chunk_keys = chunk(expansion);
    const double entries = entries_of(expansion);
    const double full = features(expansion.degree, expansion.lean, in_double);
    double cycles =
        (n * table::per_key_operation + m * table::per_query_operation * expansion.retried) * full +
        (m + n) * table::token.at(width) + table::per_entry * entries +
        table::per_thread * context.threads();
    if (expansion.first_degree >= 0) {
      cycles +=
          m * table::per_query_operation * features(expansion.first_degree, false, in_double) +
          cost_table::analysis::per_thread * context.threads() / 2;
    }
    cycles += outliers.mild ? m * static_cast<double>(outliers.count) * edge_pair(in_double)
                            : exact_keys(outliers.count);
    const bool has_window = head.keys_of(head.m() - 1).begin > 0;
    if (has_window || head.keys_of(0).end < head.n()) {
      const auto keys = static_cast<double>(chunk_keys);
      const double prefix = table::per_prefix_entry * entries / keys;
      const double edge = std::min(keys, n) / 2 * edge_pair(in_double) + table::edge_key.at(width);
      cycles += (has_window ? table::window_over_prefix : 1) * std::min(m, n) * (prefix + edge);
    }
    return {cycles, low_rank_bytes(head.d(), head.dv(), expansion.degree, context.threads()) +
                        window_bytes(entries, chunk_keys, in_double) + m};
  }

  double rounding(const Expansion& expansion) const override {
    const Index terms = std::min(monomial_count(head.d(), expansion.degree), limits::terms);
    return feature_rounding(expansion.in_double, 4, expansion.degree, terms, n / keys_per_sum);
  }

  /// Keys that are summed together: a longer chunk has fewer sums to copy and longer edges. Under a
  /// left window it is also long enough for the sums to fit in half the memory, if any is.
  Index chunk(const Expansion& expansion) const override {
    const bool in_double = expansion.in_double;
    const double entries = entries_of(expansion);
    const double best =
        std::sqrt(2 * cost_table::low_rank::per_prefix_entry * entries / edge_pair(in_double));
    Index keys = tokens_per_block *
                 std::clamp<Index>(std::lround(best / tokens_per_block), 1, most_blocks_per_chunk);
    while (keys < most_blocks_per_chunk * tokens_per_block &&
           window_bytes(entries, keys, in_double) > context.memory_limit() / 2)
      keys += tokens_per_block;
    return keys;
  }

 private:
  /// How many sums low_rank keeps.
  double entries_of(const Expansion& expansion) const {
    const int full = expansion.lean ? expansion.degree - 1 : expansion.degree;
    return static_cast<double>(monomial_count(head.d(), expansion.degree)) +
           static_cast<double>(monomial_count(head.d(), full)) * (columns - 1);
  }

  /// The vector operations of low_rank's products for one token.
  double features(int degree, bool lean, bool in_double) const {
    double submatrices = 0;
    for (Index left = head.dv() + 1; left > 0; ++submatrices)
      left -= FeatureMap::submatrix_width(context, left);
    const auto terms = static_cast<double>(monomial_count(head.d(), degree));
    const auto full = lean ? static_cast<double>(monomial_count(head.d(), degree - 1)) : terms;
    return (full * (columns + submatrices) +
            (terms - full) * cost_table::low_rank::lean_operations) /
           lanes(in_double);
  }

  /// One query against one key of an edge.
  double edge_pair(bool in_double) const {
    return cost_table::low_rank::per_query_operation * (width + 16) / lanes(in_double);
  }

  double window_bytes(double entries, Index chunk_keys, bool in_double) const {
    const auto chunks = static_cast<double>(window_chunks(head, chunk_keys));
    const double padded = entries + 2 * feature_step * columns + 80;
    return chunks > 0 ? padded * (chunks * (in_double ? 8 : 4) + 8) : 0;
  }
};

}  // namespace fastrope::FASTROPE_DETAIL

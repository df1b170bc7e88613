// What the tiled kernel is expected to cost, and the units in which every method states its costs.
//
// A unit is about one cycle of a core that does one vector multiply-add a cycle. Only ratios
// matter. A token's width is d + dv, and a constant marked "a vector" is divided by the number of
// SIMD lanes.
//
// Each folder's costs.hpp has its fitted constants in the namespace cost_table.
// scripts/fit_costs.py fits any of them again, and reads and writes those files line by line.
// Afterwards run the `planner` benchmarks, which give the time of the planner's choice over the
// best.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/tiled/tasks.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Work that is done once for each token.
struct PerToken {
  double per_coordinate;
  double fixed;

  constexpr double at(double width) const { return per_coordinate * width + fixed; }
};

namespace cost_table {
/// The exact kernel.
namespace exact {
/// A vector: one coordinate of a logit, or one column of the weighted values.
inline constexpr double per_multiply_add = 0.874;
/// A vector: the exponential, maximum and sum of one pair of a query and a key.
inline constexpr double softmax_in_float = 11.3;
inline constexpr double softmax_in_double = 19.5;
/// In multiply-adds: a logit under general weights, for each entry of the support and besides.
inline constexpr double per_support_entry = 2.8;
inline constexpr double general_logit = 5.73;
/// Adding a bias by lag to one logit.
inline constexpr double bias = 0.254;
/// Reading, rotating and packing a token, and writing its row.
inline constexpr PerToken token{4.4, 408};
/// Packing a key again, centred, for the rows that an expansion missed.
inline constexpr PerToken repacked_key{2.32, 31.2};
/// Starting a query's exact part beside an expansion, if there are outlying keys.
inline constexpr PerToken query_with_outliers{4.38, 694};
/// One query against one outlying key.
inline constexpr PerToken outlier_pair{1.56, 16.7};
}  // namespace exact
}  // namespace cost_table

struct Cost {
  double cycles = infinity;
  double bytes = 0;
};

/// Bounds the working memory of a head.
inline double tiled_bytes(const Head& head, Index real_bytes, int threads) {
  const Index weights = head.weights.is_rotary ? 0
                                               : (head.lags() + 2 * keys_per_block) *
                                                     (head.weights.support->size() + 1);
  constexpr Index padding = 256;  // four vectors, or a panel
  const Index token = real_bytes * (head.d() + head.dv()) + padding;
  const Index task_rows = std::min(head.m(), most_task_rows(head, real_bytes)) + 2 * rows_per_group;
  const Index totals = 8 * (head.dv() + 3) * (has_few_queries(head, head.m()) ? 16 : 1);
  const Index worker = task_rows * (token + totals + 64) + 2 * keys_per_block * token;
  return static_cast<double>(real_bytes * weights) + threads * static_cast<double>(worker + 65536);
}

/// The sizes of a head as the formulas of all methods use them, and the tiled kernel's own
/// formulas.
struct TiledCosts {
  TiledCosts(const Head& of, const Context& within)
      : head(of),
        context(within),
        m(static_cast<double>(of.m())),
        n(static_cast<double>(of.n())),
        width(static_cast<double>(of.d() + of.dv())),
        columns(static_cast<double>(of.dv() + 1)) {}

  double whole(bool in_double) const {
    return head.pairs() * pair(in_double) + (m + n) * cost_table::exact::token.at(width);
  }

  /// Computing some rows that an expansion has missed.
  Cost exact_rows(double rows, bool in_double) const {
    const double computed = std::min(m, rows + rows_per_group);
    const double pairs = computed / m * head.pairs();
    const double packing = n * cost_table::exact::repacked_key.at(width);
    const double row_lists = (sizeof(Index) + sizeof(bool)) * m;
    return {rows > 0 ? pairs * pair(in_double) + packing : 0,
            tiled_bytes(head, in_double ? 8 : 4, context.threads()) + row_lists};
  }

  /// Computing, for every row, some keys that an expansion leaves out.
  double exact_keys(Index keys) const {
    namespace table = cost_table::exact;
    if (keys == 0) return 0;
    return m * (table::query_with_outliers.at(width) +
                static_cast<double>(keys) * table::outlier_pair.at(width));
  }

  /// One query against one key.
  [[gnu::noinline]] double pair(bool in_double) const {
    namespace table = cost_table::exact;
    const double logit =
        head.weights.is_rotary
            ? static_cast<double>(head.d())
            : table::per_support_entry * static_cast<double>(head.weights.support->size()) +
                  table::general_logit;
    const double softmax = in_double ? table::softmax_in_double : table::softmax_in_float;
    return (table::per_multiply_add * (logit + columns) + softmax) / lanes(in_double) +
           (head.logits.bias != nullptr ? table::bias : 0);
  }

  double lanes(bool in_double) const {
    return static_cast<double>(in_double ? context.kernels<double>().lanes
                                         : context.kernels<float>().lanes);
  }

  const Head& head;
  const Context& context;
  double m;
  double n;
  double width;
  double columns;  // of [v, 1]
};

}  // namespace fastrope::FASTROPE_DETAIL

// A support as a graph between query and key coordinates, and bounds on the weights over it.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/core/rows.hpp"
#include "fastrope/detail/buffer.hpp"
#include "fastrope/position/weights_ref.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// A coordinate, and a connected component, is labelled by the first entry that touches it.
struct SupportGraph {
  struct Labels {
    Index query;
    Index key;
    Index component;
    Index next;  // the component's next entry, or −1
  };

  Buffer<SupportEntry> entries;
  Buffer<Labels> labels;

  SupportGraph() = default;

  /// Rotary weights have the identity's support, once the tokens are turned.
  SupportGraph(const AnyWeights& weights, Index d) {
    const Index count = weights.rotary != nullptr ? d : length(*weights.support);
    entries.resize(count);
    labels.resize(count);
    Buffer<Index> first;
    first.assign(2 * d, -1);
    const auto root = [&](Index s) {
      while (labels[s].component != s)
        s = labels[s].component = labels[labels[s].component].component;
      return s;
    };
    for (Index s = 0; s < count; ++s) {
      entries[s] = {s, s};
      if (weights.rotary == nullptr) {
        entries[s] = {(*weights.support)[to_size(s)].first, (*weights.support)[to_size(s)].second};
      }
      Index& query = first[entries[s].query];
      Index& key = first[d + entries[s].key];
      if (query < 0) query = s;
      if (key < 0) key = s;
      labels[s] = {query, key, s, -1};
      const Index a = root(query);
      const Index b = root(key);
      labels[s].component = labels[a].component = labels[b].component = std::min(a, b);
    }
    for (Index s = count; s-- > 0;) {
      const Index component = labels[s].component = root(s);
      if (component != s) labels[s].next = std::exchange(labels[component].next, s);
    }
  }

  Index size() const { return entries.size(); }

  struct Component {
    Index entries = 0;
    Index queries = 0;
    Index keys = 0;
  };

  /// The component that starts at entry s; empty if none does.
  Component component_at(Index s) const {
    Component found;
    for (Index e = labels[s].component == s ? s : -1; e >= 0; e = labels[e].next) {
      ++found.entries;
      found.queries += labels[e].query == e ? 1 : 0;
      found.keys += labels[e].key == e ? 1 : 0;
    }
    return found;
  }
};

/// Bounds over a range of lags. The defaults are those of the identity.
struct WeightNorms {
  double spectral = 1;  // on ‖W_t‖₂
  double absolute = 1;  // on the same norm of the matrix of |entries|
};

/// The square of the norm of the component that starts at entry s, which is at most 2 × 2.
inline double squared_norm_of_2x2(const SupportGraph& graph, Index s, const Rows& table,
                                  Index lag) {
  double block[2][2] = {};
  for (Index e = s; e >= 0; e = graph.labels[e].next)
    block[graph.labels[e].query == s ? 0 : 1][graph.labels[e].key == s ? 0 : 1] =
        element(table, lag, e);
  const double twice = std::hypot(block[0][0] + block[1][1], block[0][1] - block[1][0]) +
                       std::hypot(block[0][0] - block[1][1], block[0][1] + block[1][0]);
  return twice * twice / 4;
}

/// The norm of a block-diagonal matrix is that of its largest block. Blocks up to 2 × 2 have a
/// closed form; others take the smaller of Frobenius's norm and √(‖W‖₁ ‖W‖∞).
/// `table` has a row for each lag and a column for each entry.
inline WeightNorms weight_norms(const Context& context, const SupportGraph& graph,
                                const Rows& table) {
  constexpr Index step = 128;  // lags at once; loops of a fixed length become vector code
  double spectral = 1e-300;    // squares, above what underflow could hide
  double absolute = 1e-300;
  Index d = 0;
  for (Index e = 0; e < graph.size(); ++e)
    d = std::max({d, graph.entries[e].query + 1, graph.entries[e].key + 1});
  Buffer<double> sums(2 * d * step);  // along each row of W, and then down each column
  for (Index s = 0; s < graph.size(); ++s) {
    const SupportGraph::Component shape = graph.component_at(s);
    for (Index first = 0; first < table.count && shape.entries > 0; first += step) {
      const Rows lags = table.rows(Span{first, table.count}.nth(0, step));
      double weights[step] = {};
      double frobenius[step] = {};
      double largest[2][step] = {};
      for (Index e = s; e >= 0; e = graph.labels[e].next) {
        read_rows(context, lags.columns({e, e + 1}).transposed(), weights, step);
        for (Index r = 0; r < step; ++r) frobenius[r] += weights[r] * weights[r];
        for (const Index side : {0, 1}) {
          const SupportEntry& entry = graph.entries[e];
          double* const sum = sums.data() + (side == 0 ? entry.query : d + entry.key) * step;
          if ((side == 0 ? graph.labels[e].query : graph.labels[e].key) == e)
            std::fill_n(sum, step, 0.0);
          for (Index r = 0; r < step; ++r) {
            const double total = sum[r] += std::abs(weights[r]);
            largest[side][r] = total > largest[side][r] ? total : largest[side][r];
          }
        }
      }
      for (Index r = 0; r < lags.count; ++r) {
        const double bound = std::min(frobenius[r], largest[0][r] * largest[1][r]);
        absolute = std::max(absolute, bound);
        if (bound <= spectral) continue;
        const bool is_2x2 = shape.queries <= 2 && shape.keys <= 2;
        spectral = std::max(spectral, is_2x2 ? squared_norm_of_2x2(graph, s, lags, r) : bound);
      }
    }
  }
  return {std::sqrt(spectral) * (1 + 0x1p-20), std::sqrt(absolute) * (1 + 0x1p-20)};
}

}  // namespace fastrope::FASTROPE_DETAIL

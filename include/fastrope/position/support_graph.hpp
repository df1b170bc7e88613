// A support as a graph between query and key coordinates, and bounds on the weights over it.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/core/rows.hpp"
#include "fastrope/detail/buffer.hpp"
#include "fastrope/position/weights_ref.hpp"

namespace fastrope::detail {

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

/// The norm of a block-diagonal matrix is that of its largest block. Blocks up to 2 × 2 have a
/// closed form; others take the smaller of Frobenius's norm and √(‖W‖₁ ‖W‖∞).
/// `table` has a row for each lag and a column for each entry.
inline WeightNorms weight_norms(const SupportGraph& graph, const Rows& table) {
  double spectral = 1e-300;  // squares, above what underflow could hide
  double absolute = 1e-300;
  Buffer<double> sums;
  sums.zeros(2 * graph.size());
  for (Index s = 0; s < graph.size(); ++s) {
    const SupportGraph::Component shape = graph.component_at(s);
    for (Index lag = 0; lag < table.count && shape.entries > 0; ++lag) {
      double block[2][2] = {};
      double frobenius = 0;
      double row = 0;
      double column = 0;
      for (Index e = s; e >= 0; e = graph.labels[e].next) {
        const SupportGraph::Labels& at = graph.labels[e];
        const double w = element(table, lag, e);
        if (at.query == e) sums[2 * e] = 0;
        if (at.key == e) sums[2 * e + 1] = 0;
        block[at.query == s ? 0 : 1][at.key == s ? 0 : 1] = w;
        frobenius += w * w;
        row = std::max(row, sums[2 * at.query] += std::abs(w));
        column = std::max(column, sums[2 * at.key + 1] += std::abs(w));
      }
      const double bound = std::min(frobenius, row * column);
      absolute = std::max(absolute, bound);
      if (bound <= spectral) continue;
      const double closed = std::hypot(block[0][0] + block[1][1], block[0][1] - block[1][0]) +
                            std::hypot(block[0][0] - block[1][1], block[0][1] + block[1][0]);
      const bool has_closed_form = shape.queries <= 2 && shape.keys <= 2;
      spectral = std::max(spectral, has_closed_form ? closed * closed / 4 : bound);
    }
  }
  return {std::sqrt(spectral) * (1 + 0x1p-20), std::sqrt(absolute) * (1 + 0x1p-20)};
}

}  // namespace fastrope::detail

// The rotary heads that stand for a call's heads on the lags of one piece of its weights.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/engine/head_set.hpp"
#include "fastrope/position/rotary_pieces.hpp"

namespace fastrope::detail {

/// What is left of some `rows` of a head on these lags alone. As in a Call, it keeps only the
/// queries that see a key, and the keys that a query sees. It has no weights and no output yet.
inline Head restricted(const Head& whole, LagRange lags, Span rows) {
  const Index lowest = std::max(whole.band.lowest, lags.first - whole.band.offset);
  const Index highest = std::min(whole.band.highest, lags.last - whole.band.offset);
  Span queries = Span{lowest, whole.n() + highest}.within(rows).within({0, whole.m()});
  Span keys = Span{queries.begin - highest, queries.end - lowest}.within({0, whole.n()});
  Head head = whole;
  head.band = {};
  if (lowest > highest || queries.size() == 0) {
    queries = keys = {};
  } else {
    const Index shift = keys.begin - queries.begin;
    head.band.lowest = std::max(lowest + shift, 1 - keys.size());
    head.band.highest = std::min(highest + shift, queries.size() - 1);
    head.band.offset = whole.band.offset - shift;
  }
  head.id.first_query += queries.begin;
  head.id.first_key += keys.begin;
  head.q = whole.q.rows(queries);
  head.k = whole.k.rows(keys);
  head.v = whole.v.rows(keys);
  for (Rows* const mask : {&head.masks.boolean, &head.masks.additive}) {
    if (mask->data != nullptr) *mask = mask->rows(queries).columns(keys);
  }
  if (whole.value_bounds.each.data != nullptr)
    head.value_bounds.each = whole.value_bounds.each.rows(keys);
  if (head.logits.bias != nullptr && head.lags() > 0) {
    head.logits.bias_offset = bias_of_head(*head.logits.bias, head.id.query_head)
                                  .largest(head.lag_range().first, head.lag_range().last);
  }
  return head;
}

/// A head becomes one of these, or under decaying weights one for each block of its queries. Each
/// counts its positions from its last query, so that nothing overflows however long the sequence.
class PieceHeads : public HeadSet {
 public:
  /// The heads of a sequence are neighbours in `whole`. Both it and the pieces must outlive this.
  PieceHeads(const FixedArray<Head>& whole, const RotaryPieces& pieces, const RotaryPiece& piece,
             const Context& context)
      : HeadSet(contents_of(WeightsRef(piece.queries))) {
    const Index most_queries = pieces.queries_per_origin();
    const auto blocks_of = [&](Index at) {
      return std::max<Index>(ceil_div(whole[at].m(), most_queries), 1);
    };
    Index count = 0;
    for (Index at = 0; at < whole.size(); ++at) count += blocks_of(at);
    heads_ = FixedArray<Head>(count);
    owners_.resize(count);
    const Index group = whole[0].id.heads_per_key;
    for (Index first = 0, next = 0; first < whole.size(); first += group) {
      const Index step = ceil_div(whole[first].m(), blocks_of(first));
      // The last block sees the most keys, and long tasks should start first.
      for (Index block = blocks_of(first); block-- > 0;) {
        for (Index at = first; at < first + group; ++at, ++next) {
          Head& head = heads_[next];
          head = restricted(whole[at], piece.lags, {block * step, (block + 1) * step});
          head.id.report = next;
          head.id.part = block;
          head.logits.sink = -infinity;  // It joins when the pieces merge.
          head.weights = weights_of(head, piece, pieces.decay);
          head.output = {};
          head.output.rows.type = staging_type(whole[at]);
          head.output.wants_log_sum = true;
          owners_[next] = at;
        }
      }
    }
    if (whole[0].masks.any()) scan_masks(context);
  }

  /// Which of the call's heads this one is a part of.
  Index owner_of(Index at) const { return owners_[at]; }

  /// What the results of the pieces wait in. A wider type would make the methods work in it too.
  static ScalarType staging_type(const Head& whole) {
    return whole.has_double() ? ScalarType::float64 : ScalarType::float32;
  }

 private:
  static HeadWeights weights_of(const Head& head, const RotaryPiece& piece, double decay) {
    const auto growth_over = [&](Index positions) {
      return std::exp(decay * static_cast<double>(std::max<Index>(positions, 0)));
    };
    HeadWeights weights;
    weights.queries.rope = &piece.queries;
    weights.queries.first = 1 - head.m();
    weights.queries.growth = growth_over(head.m() - 1);
    weights.keys.rope = piece.keys ? &*piece.keys : nullptr;
    weights.keys.first = weights.queries.first - head.band.offset;
    weights.keys.growth = growth_over(weights.keys.first + head.n() - 1);
    return weights;
  }

  Buffer<Index> owners_;
};

}  // namespace fastrope::detail

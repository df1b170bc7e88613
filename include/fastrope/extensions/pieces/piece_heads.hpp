// The rotary heads that stand for a call's heads on the lags of one piece of its weights.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/engine/head_list.hpp"
#include "fastrope/position/rotary_pieces.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// What is left of some `rows` of a head on these lags alone. It has no weights and no output yet.
inline Head restricted(const Head& whole, LagRange lags, Span rows) {
  const LagBand band{std::max(whole.band.lowest, lags.first - whole.band.offset),
                     std::min(whole.band.highest, lags.last - whole.band.offset),
                     whole.band.offset};
  const Cut cut(rows.within({0, whole.m()}), whole.n(), band);
  Head head = whole;
  head.band = cut.band;
  head.id.first_query += cut.queries.begin;
  head.id.first_key += cut.keys.begin;
  head.q = whole.q.rows(cut.queries);
  head.k = whole.k.rows(cut.keys);
  head.v = whole.v.rows(cut.keys);
  for (Rows* const mask : {&head.masks.boolean, &head.masks.additive}) {
    if (mask->data != nullptr) *mask = mask->rows(cut.queries).columns(cut.keys);
  }
  if (whole.value_bounds.each.data != nullptr)
    head.value_bounds.each = whole.value_bounds.each.rows(cut.keys);
  head.find_bias_offset();
  return head;
}

/// A head becomes one of these, or under decaying weights one for each block of its queries. Each
/// counts its positions from its last query, so that nothing overflows however long the sequence.
class PieceHeads : public HeadList {
 public:
  /// Both `whole` and the pieces must outlive this.
  PieceHeads(const HeadList& whole, const RotaryPieces& pieces, const RotaryPiece& piece,
             const Context& context)
      : HeadList(contents_of(WeightsRef(piece.queries)), count_parts(whole, pieces)),
        owners_(size()) {
    const Index sharing = whole[0].id.heads_per_key;
    for (Index first = 0, next = 0; first < whole.size(); first += sharing) {
      const Index step = ceil_div(whole[first].m(), blocks_of(whole[first], pieces));
      // The last block sees the most keys, and long tasks should start first.
      for (Index block = blocks_of(whole[first], pieces); block-- > 0;) {
        for (Index at = first; at < first + sharing; ++at, ++next) {
          Head& head = (*this)[next];
          head = restricted(whole[at], piece.lags, {block * step, (block + 1) * step});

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
  static Index blocks_of(const Head& whole, const RotaryPieces& pieces) {
    return std::max<Index>(ceil_div(whole.m(), pieces.queries_per_origin()), 1);
  }

  static Index count_parts(const HeadList& whole, const RotaryPieces& pieces) {
    Index count = 0;
    for (const Head& head : whole) count += blocks_of(head, pieces);
    return count;
  }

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

}  // namespace fastrope::FASTROPE_DETAIL

// A head's boolean and additive masks, and what one pass over them has found.
#pragma once

#include <algorithm>
#include <cstdint>
#include <limits>

#include "fastrope/core/precise_sum.hpp"
#include "fastrope/core/rows.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// What the masks do to a rectangle of queries and keys. A term is what they add to a logit.
struct MaskTile {
  static constexpr Index rows = 16;
  static constexpr Index keys = 64;

  double term;         // that all its pairs have, or NaN if they are mixed
  std::uint64_t seen;  // a bit for each key that some query of the tile sees; 0 if it is hidden
};

/// Shared by all heads that have the same masks.
struct MaskSummary {
  const MaskTile* tiles = nullptr;
  Index tiles_per_row = 0;
  bool repeats = false;  // all queries have the same row, and there is one row of tiles
  /// For each query, its largest term, or −∞ if it sees no key. Terms are taken relative to this,
  /// so a row that lies wholly under the lowest float is as accurate as any other.
  const double* offsets = nullptr;
  /// If the rows repeat: the largest offset, or 0 if no query sees a key. An expansion takes this
  /// off every key's term for the same reason.
  double shared_term = 0;

  const MaskTile* tiles_of(Index row) const {
    return tiles + (repeats ? 0 : row / MaskTile::rows * tiles_per_row);
  }

  /// The part of `keys` from the first to the last that the tiles of this row see. Tiles whose
  /// term is below `least_term` throughout count as hidden.
  Span seen_within(Index row, Span keys, double least_term) const {
    Span seen{keys.end, keys.begin};
    const MaskTile* const own = tiles_of(row);
    for (Index at = keys.begin / MaskTile::keys; at * MaskTile::keys < keys.end; ++at) {
      if (own[at].seen == 0 || own[at].term < least_term) continue;
      seen.begin = std::min(seen.begin, at * MaskTile::keys + __builtin_ctzll(own[at].seen));
      seen.end = (at + 1) * MaskTile::keys - __builtin_clzll(own[at].seen);
    }
    return seen.within(keys);
  }
};

/// Each mask is absent if its data is null.
struct HeadMasks {
  Rows boolean;
  Rows additive;
  MaskSummary summary;
  const bool* live = nullptr;  // with a mask: whether any query of the key head sees each key

  bool any() const { return boolean.data != nullptr || additive.data != nullptr; }
  double offset(Index row) const { return summary.offsets != nullptr ? summary.offsets[row] : 0; }

  /// What the two add to a logit: −∞ if either hides the key.
  double term(Index row, Index key) const {
    if (boolean.data != nullptr && element(boolean, row, key) == -infinity) return -infinity;
    return additive.data != nullptr ? element(additive, row, key) : 0;
  }
};

}  // namespace fastrope::FASTROPE_DETAIL

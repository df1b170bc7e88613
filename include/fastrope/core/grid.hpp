// Tokens as the cells of a grid, in row-major order.
//
// A cell's *place* is its coordinates times the strides of the table of offsets, which has
// 2 · extent − 1 entries along each axis. The difference of two places then names their offset. So
// a bias by offset is an ordinary bias by lag, on a sequence with gaps in it.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstdlib>

#include "fastrope/core/span.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Always three axes, of which the first may have an extent of 1. A *row* runs along the last.
struct Grid {
  static constexpr Index most_axes = 3;
  static constexpr Index most_cells = Index{1} << 31;

  Index depth = 1;
  Index height = 1;
  Index width = 1;

  struct Cell {
    Index z;
    Index y;
    Index x;
  };

  Index cells() const { return depth * height * width; }
  Index row_stride() const { return 2 * width - 1; }
  Index plane_stride() const { return (2 * height - 1) * row_stride(); }

  Cell cell(Index token) const {
    // Many processors divide 32 bits several times as fast as 64.
    const Index row = static_cast<std::uint32_t>(token) / static_cast<std::uint32_t>(width);
    const Index z =
        depth == 1 ? 0 : static_cast<std::uint32_t>(row) / static_cast<std::uint32_t>(height);
    return {z, row - z * height, token - row * width};
  }

  Index token_of(Cell at) const { return (at.z * height + at.y) * width + at.x; }
  Index place_of(Cell at) const { return at.z * plane_stride() + at.y * row_stride() + at.x; }
  Index place(Index token) const { return place_of(cell(token)); }

  /// The first token whose place is at least this one.
  Index first_token_from(Index place) const {
    const Index z = place / plane_stride();
    const Index y = place % plane_stride() / row_stride();
    if (y >= height) return token_of({z, height, 0});
    return token_of({z, y, std::min(place % row_stride(), width)});
  }

  /// The offset, query minus key, at which two places differ by this lag.
  Cell offset_at(Index lag) const {
    const Index row = lag + place_of({depth - 1, height - 1, width - 1});
    return {row / plane_stride() - (depth - 1), row % plane_stride() / row_stride() - (height - 1),
            row % row_stride() - (width - 1)};
  }

  /// Calls visit(run, its first cell) for the part of these tokens in each row.
  template <class Visit>
  void for_each_row(Span tokens, const Visit& visit) const {
    for_each_row(tokens, cell(tokens.begin), visit);
  }

  /// The same if the first token's cell is known.
  template <class Visit>
  void for_each_row(Span tokens, Cell at, const Visit& visit) const {
    for (Index first = tokens.begin; first < tokens.end;) {
      const Index end = std::min(first + width - at.x, tokens.end);
      visit(Span{first, end}, at);
      first = end;
      at = at.y + 1 < height ? Cell{at.z, at.y + 1, 0} : Cell{at.z + 1, 0, 0};
    }
  }

  /// As within_reach(), for `count` queries in one row and keys in one row. They start at the cells
  /// `query` and `key`.
  static Span row_within_reach(Cell query, Index count, Span keys, Cell key, Index reach) {
    if (std::abs(query.z - key.z) > reach || std::abs(query.y - key.y) > reach) return {};
    const Index below = keys.begin - key.x + query.x;  // the key in the first query's column
    return Span{below - reach, below + count + reach}.within(keys);
  }

  /// The part of `keys` from the first to the last that is at most `reach` cells from one of the
  /// queries along every axis.
  [[gnu::noinline]] Span within_reach(Span queries, Span keys, Index reach) const {
    Span found;
    for_each_row(queries, [&](Span own, Cell query) {
      for_each_row(keys, [&](Span run, Cell key) {
        found = found.joined(row_within_reach(query, own.size(), run, key, reach));
      });
    });
    return found;
  }
};

}  // namespace fastrope::FASTROPE_DETAIL

// Products of four rows with many, with a coordinate in each lane. The many are read as they are
// stored, which pays when there are too few queries to repay transposing them.

/// The even or the odd units of a and then of b, within each group of lanes.
template <int Unit, int Group, int Odd, class V, int... Lane>
[[gnu::always_inline]] inline V alternate(V a, V b, std::integer_sequence<int, Lane...>) {
  constexpr int half = Group / 2;
  constexpr int count = sizeof...(Lane);
  return shuffle<(Lane / Group * Group + (Lane % half / Unit * 2 + Odd) * Unit + Lane % Unit +
                  Lane / half % 2 * count)...>(a, b);
}

/// A vector whose lane k is the total of sums[First + k], by a tree over `Count` of them. Its first
/// levels stay within 128 bits, where shuffles are cheapest.
template <class Real, int First, int Count, int Size>
[[gnu::always_inline]] inline Vec<Real> totals_of(const Vec<Real> (&sums)[Size]) {
  if constexpr (First >= Size) {
    return Vec<Real>{};
  } else if constexpr (Count == 1) {
    return sums[First];
  } else {
    constexpr int unit = Count <= side<Real> ? 1 : side<Real>;
    constexpr int group = Count <= side<Real> ? side<Real> : lanes<Real>;
    constexpr lanes_of<Vec<Real>> all;
    const Vec<Real> a = totals_of<Real, First, Count / 2>(sums);
    const Vec<Real> b = totals_of<Real, First + Count / 2, Count / 2>(sums);
    return alternate<unit, group, 0>(a, b, all) + alternate<unit, group, 1>(a, b, all);
  }
}

/// Stores the totals of all the sums, in order.
template <class Real, int First = 0, int Size>
[[gnu::always_inline]] inline void store_totals(Real* out, const Vec<Real> (&sums)[Size]) {
  if constexpr (First < Size) {
    store(out + First, totals_of<Real, First, lanes<Real>>(sums));
    store_totals<Real, First + lanes<Real>>(out, sums);
  }
}

/// Takes a tile of rows at a time; a short last tile repeats its last row.
template <class Real, class Stored>
Magnitudes<Real> measuring_dots(const Dots<Real>& dots) {
  constexpr int tile = panel_vectors;
  const Dots<Real> p = dots;
  Index pace = p.ahead->work_until_next;
  // For each lane, the largest sum of squares that a row has there.
  Bits<Real> longest{};  // Numbers without a sign are in the order of their bits, and NaN is above.
  const void* last_rows[tile];
  for (Index j = 0; j < tile && p.count > 0; ++j)
    last_rows[j] = p.rows[std::min(p.count / tile * tile + j, p.count - 1)];
  for (Index first = 0; first < p.count; first += tile) {
    p.ahead->follow(pace, tile * quad * (p.width / lanes<Real>));
    Vec<Real> sums[quad * tile] = {};
    Vec<Real> squares[tile] = {};
    const void* const* const listed = first + tile <= p.count ? p.rows + first : last_rows;
    const void* rows[tile];
    FASTROPE_UNROLL
    for (Index j = 0; j < tile; ++j) rows[j] = listed[j];
    for (Index c = 0; c < p.width; c += vectors_per_step<Stored> * lanes<Real>) {
      FASTROPE_UNROLL
      for (Index v = 0; v < vectors_per_step<Stored>; ++v) {
        Vec<Real> columns[tile];
        FASTROPE_UNROLL
        for (Index j = 0; j < tile; ++j) {
          columns[j] =
              load_stored<Real, Stored>(row_from<Stored>(rows[j], p.first + c), v * lanes<Real>);
          squares[j] = fma(columns[j], columns[j], squares[j]);
        }
        FASTROPE_UNROLL
        for (Index r = 0; r < quad; ++r) {
          const Vec<Real> x = load(p.a + r * p.a_stride + c + v * lanes<Real>);
          FASTROPE_UNROLL
          for (Index j = 0; j < tile; ++j)
            sums[r * tile + j] = fma(x, columns[j], sums[r * tile + j]);
        }
      }
    }
    FASTROPE_UNROLL
    for (Index j = 0; j < tile; ++j) {
      const auto bits = bit_cast<Bits<Real>>(squares[j]);
      longest = longest > bits ? longest : bits;
    }
    Real totals[round_up(quad * tile + 1, lanes<Real>)];
    store_totals(totals, sums);
    FASTROPE_UNROLL
    for (Index r = 0; r < quad; ++r) {
      Real* const out = p.out + r * p.out_stride + first;
      const auto row = load_as<Pack<Real, tile>>(totals + r * tile);
      store(out, p.accumulate ? load_as<Pack<Real, tile>>(out) + row : row);
    }
  }
  p.ahead->work_until_next = pace;
  const auto squares = bit_cast<Vec<Real>>(longest);
  return {across<Across::sum>(squares), across<Across::magnitude>(squares)};
}

// Products of up to four rows with many, with a coordinate in each lane. The many are read as they
// are stored, which pays when there are too few queries to repay transposing them.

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

/// Adds one step of `Tile` stored rows to their sums with `Rows` rows of `a`, and to their squares.
/// In q8_0 a step is a block. For a single row its scale multiplies the block's two sums. For more,
/// it takes fewer products to multiply the bytes.
template <class Real, class Stored, int Rows, int Tile>
[[gnu::always_inline]] inline void add_dots(const Real* a, Index a_stride,
                                            const void* const (&rows)[Tile], Index column,
                                            Vec<Real> (&sums)[Rows * Tile],
                                            Vec<Real> (&squares)[Tile]) {
  if constexpr (std::is_same_v<Stored, Q8Block> && Rows == 1) {
    FASTROPE_UNROLL
    for (Index j = 0; j < Tile; ++j) {
      const auto& block = *static_cast<const Q8Block*>(row_from<Stored>(rows[j], column));
      Vec<Real> bytes = widen(block.values);
      Vec<Real> sum = bytes * load(a);
      Vec<Real> square = bytes * bytes;
      FASTROPE_UNROLL
      for (Index c = lanes<Real>; c < Q8Block::size; c += lanes<Real>) {
        bytes = widen(block.values + c);
        sum = fma(bytes, load(a + c), sum);
        square = fma(bytes, bytes, square);
      }
      const Vec<Real> scale = scale_of(block);
      sums[j] = fma(sum, scale, sums[j]);
      squares[j] = fma(square, scale * scale, squares[j]);
    }
  } else {
    FASTROPE_UNROLL
    for (Index v = 0; v < vectors_per_step<Stored>; ++v) {
      Vec<Real> columns[Tile];
      FASTROPE_UNROLL
      for (Index j = 0; j < Tile; ++j) {
        columns[j] = load_stored<Real, Stored>(row_from<Stored>(rows[j], column), v * lanes<Real>);
        accumulate(squares[j], columns[j], columns[j]);
      }
      FASTROPE_UNROLL
      for (Index r = 0; r < Rows; ++r) {
        const Vec<Real> x = load(a + r * a_stride + v * lanes<Real>);
        FASTROPE_UNROLL
        for (Index j = 0; j < Tile; ++j) accumulate(sums[r * Tile + j], x, columns[j]);
      }
    }
  }
}

/// Takes a tile of stored rows at a time; a short last tile repeats its last row.
template <class Real, class Stored, int Rows>
Magnitudes<Real> dots_of_rows(const Dots<Real>& dots) {
  constexpr int tile = Rows == 1 ? 4 : panel_vectors;
  const Dots<Real> p = dots;
  Index pace = p.ahead->work_until_next;
  // For each lane, the largest sum of squares that a row has there.
  Bits<Real> longest{};  // Numbers without a sign are in the order of their bits, and NaN is above.
  const void* last_rows[tile];
  for (Index j = 0; j < tile && p.count > 0; ++j)
    last_rows[j] = p.rows[std::min(p.count / tile * tile + j, p.count - 1)];
  for (Index first = 0; first < p.count; first += tile) {
    p.ahead->follow(pace, tile * quad * (p.width / lanes<Real>));
    Vec<Real> sums[Rows * tile] = {};
    Vec<Real> squares[tile] = {};
    const void* const* const listed = first + tile <= p.count ? p.rows + first : last_rows;
    const void* rows[tile];
    FASTROPE_UNROLL
    for (Index j = 0; j < tile; ++j) rows[j] = listed[j];
    for (Index c = 0; c < p.width; c += vectors_per_step<Stored> * lanes<Real>)
      add_dots<Real, Stored, Rows>(p.a + c, p.a_stride, rows, p.first + c, sums, squares);
    FASTROPE_UNROLL
    for (Index j = 0; j < tile; ++j) {
      const auto bits = bit_cast<Bits<Real>>(squares[j]);
      longest = longest > bits ? longest : bits;
    }
    Real totals[round_up(Rows * tile + 1, lanes<Real>)];
    store_totals(totals, sums);
    FASTROPE_UNROLL
    for (Index r = 0; r < Rows; ++r) {
      Real* const out = p.out + r * p.out_stride + first;
      const auto row = load_as<Pack<Real, tile>>(totals + r * tile);
      store(out, p.accumulate ? load_as<Pack<Real, tile>>(out) + row : row);
    }
  }
  p.ahead->work_until_next = pace;
  const auto squares = bit_cast<Vec<Real>>(longest);
  return {across<Across::sum>(squares), across<Across::magnitude>(squares)};
}

/// There are kernels for a quad of rows, which serve fewer too, and in float for a single row. With
/// AVX2 a narrow cache is bound by arithmetic and not by memory, so it also has kernels for three.
template <class Stored>
inline constexpr bool has_three_row_kernels = FASTROPE_VECTOR_BYTES == 32 &&
                                              (sizeof(Stored) == 2 ||
                                               std::is_same_v<Stored, Q8Block>);

template <class Real, class Stored>
Magnitudes<Real> measuring_dots(const Dots<Real>& dots) {
  if constexpr (sizeof(Real) == 4) {
    if (dots.a_rows == 1) return dots_of_rows<Real, Stored, 1>(dots);
  }
  if constexpr (has_three_row_kernels<Stored>) {
    if (dots.a_rows <= 3) return dots_of_rows<Real, Stored, 3>(dots);
  }
  return dots_of_rows<Real, Stored, quad>(dots);
}

// Products of four rows with many, with a coordinate in each lane: for decoding, where there are
// too few queries to fill a panel, and for sums over keys.

/// Stores the four totals of four vectors.
template <class Real>
[[gnu::always_inline]] inline void store_totals(Real* out, const Vec<Real> (&sums)[quad]) {
  constexpr Index side = 16 / sizeof(Real);
  FASTROPE_UNROLL
  for (Index first = 0; first < quad; first += side) {
    Pack<Real, side> square[side];
    FASTROPE_UNROLL
    for (Index r = 0; r < side; ++r) square[r] = fold<Real>(sums[first + r]);
    transpose_square(square);
    if constexpr (side == 2) store(out + first, square[0] + square[1]);
    if constexpr (side == 4) store(out, (square[0] + square[1]) + (square[2] + square[3]));
  }
}

template <class Real, class Stored>
void dots(const Real* a, Index a_stride, const StoredRows& rows, Real* out, const Prefetch& next) {
  Prefetch ahead = next;
  constexpr Index tile = 3;
  const Index width = rows.width;
  for (Index first = 0; first < rows.count; first += tile) {
    Vec<Real> sums[tile][quad] = {};
    Index row[tile];  // a short last tile repeats its last row
    const Stored* b[tile];
    FASTROPE_UNROLL
    for (Index j = 0; j < tile; ++j) {
      row[j] = first + j < rows.count ? first + j : rows.count - 1;
      b[j] = static_cast<const Stored*>(rows.data) + row[j] * rows.stride;
    }
    for (Index c = 0; c < width; c += lanes<Real>) {
      ahead.follow(tile * lanes<Real>);
      Vec<Real> columns[tile];
      FASTROPE_UNROLL
      for (Index j = 0; j < tile; ++j) columns[j] = load_stored<Real>(b[j] + c);
      FASTROPE_UNROLL
      for (Index r = 0; r < quad; ++r) {
        const Vec<Real> x = load(a + r * a_stride + c);
        FASTROPE_UNROLL
        for (Index j = 0; j < tile; ++j) accumulate(sums[j][r], x, columns[j]);
      }
    }
    FASTROPE_UNROLL
    for (Index j = 0; j < tile; ++j) store_totals(out + row[j] * quad, sums[j]);
  }
}

template <class Real, class Stored>
void weighted_rows(const Real* weights, const StoredRows& rows, const Real* rescale, Real* out,
                   const Prefetch& next) {
  Prefetch ahead = next;
  const Index width = rows.width;
  const Index stride = rows.stride;
  const Index count = rows.count;
  for (Index first = 0; first < width; first += 2 * lanes<Real>) {
    // A last tile of one vector computes it twice.
    const Index second = first + lanes<Real> < width ? lanes<Real> : 0;
    const Stored* const values = static_cast<const Stored*>(rows.data) + first;
    Vec<Real> sums[quad][2] = {};
    for (Index j = 0; j < count; ++j) {
      ahead.follow(2 * lanes<Real>);
      const Vec<Real> columns[] = {load_stored<Real>(values + j * stride),
                                   load_stored<Real>(values + j * stride + second)};
      FASTROPE_UNROLL
      for (Index r = 0; r < quad; ++r) {
        const Vec<Real> weight = splat(weights[j * quad + r]);
        sums[r][0] = fma(weight, columns[0], sums[r][0]);
        sums[r][1] = fma(weight, columns[1], sums[r][1]);
      }
    }
    FASTROPE_UNROLL
    for (Index r = 0; r < quad; ++r) {
      Real* const to = out + r * width + first;
      const Vec<Real> last = fma(splat(rescale[r]), load(to + second), sums[r][1]);
      store(to, fma(splat(rescale[r]), load(to), sums[r][0]));
      store(to + second, last);
    }
  }
}

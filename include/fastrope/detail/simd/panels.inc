// Products on panels. The register tile does 12 multiply-adds for 2 loads and 6 broadcasts, or 24
// for 4 and 6.

/// Adds factors[r · stride] · columns[v] to each sum, or, as the first step, sets the sums to that.
template <bool First, class Real, int Rows, int Width>
[[gnu::always_inline]] inline void add_outer_product(Vec<Real> (&sums)[Rows][Width],
                                                     const Real* factors, Index stride,
                                                     const Vec<Real> (&columns)[Width]) {
  FASTROPE_UNROLL
  for (Index r = 0; r < Rows; ++r) {
    const Vec<Real> factor = splat(factors[r * stride]);
    FASTROPE_UNROLL
    for (Index v = 0; v < Width; ++v) {
      if constexpr (First) sums[r][v] = factor * columns[v];
      if constexpr (!First) accumulate(sums[r][v], factor, columns[v]);
    }
  }
}

/// The same with adjacent columns in memory.
template <bool First, class Real, int Rows, int Width>
[[gnu::always_inline]] inline void add_outer_product(Vec<Real> (&sums)[Rows][Width],
                                                     const Real* factors, Index stride,
                                                     const Real* row) {
  Vec<Real> columns[Width];
  FASTROPE_UNROLL
  for (Index v = 0; v < Width; ++v) columns[v] = load(row + v * lanes<Real>);
  add_outer_product<First, Real>(sums, factors, stride, columns);
}

template <bool Add, class Real, int Rows, int Width>
[[gnu::always_inline]] inline void store_tile(const Vec<Real> (&sums)[Rows][Width], Real* out,
                                              Index stride) {
  FASTROPE_UNROLL
  for (Index r = 0; r < Rows; ++r, out += stride) {
    FASTROPE_UNROLL
    for (Index v = 0; v < Width; ++v) {
      Real* const to = out + v * lanes<Real>;
      store(to, Add ? load(to) + sums[r][v] : sums[r][v]);
    }
  }
}

/// The steps of a tile's loop that are written out. Double is for accuracy, and compiles faster
/// without.
template <class Real>
inline constexpr Index unrolled_steps = sizeof(Real) == 4 && FASTROPE_VECTOR_BYTES > 16
                                            ? 8 / panel_vectors
                                            : 1;

template <class Real, int Rows>
void product_tiles(const PanelProduct<Real>& product, Index first_row, Index end_row,
                   Prefetch& ahead) {
  const PanelProduct<Real> p = product;  // a copy, which no store can seem to change
  Index pace = ahead.work_until_next;
  constexpr Index unroll = unrolled_steps<Real>;
  for (Index at = 0; at < p.panels; ++at) {
    const Real* const start = p.b + at * p.depth * panel<Real>;
    const Real* const end = start + p.depth * panel<Real>;
    const Real* const unrolled = end - (p.depth - 1) / unroll * unroll * panel<Real>;
    for (Index row = first_row; row < end_row; row += Rows) {
      Vec<Real> sums[Rows][panel_vectors];
      const Real* a = p.a + row * p.columns + p.first * Rows;
      add_outer_product<true>(sums, a, 1, start);
      const Real* b = start + panel<Real>;
      a += Rows;
      for (; unroll > 1 && b != unrolled; a += Rows, b += panel<Real>)
        add_outer_product<false>(sums, a, 1, b);
      for (; b != end; a += unroll * Rows, b += unroll * panel<Real>) {
        ahead.follow(pace, unroll * Rows * panel_vectors);
        FASTROPE_UNROLL
        for (Index k = 0; k < unroll; ++k)
          add_outer_product<false>(sums, a + k * Rows, 1, b + k * panel<Real>);
      }
      Real* const c = p.c + row * p.c_stride + at * panel<Real>;
      p.accumulate ? store_tile<true>(sums, c, p.c_stride) : store_tile<false>(sums, c, p.c_stride);
    }
  }
  ahead.work_until_next = pace;
}

template <class Real>
void panel_product(const PanelProduct<Real>& p) {
  Prefetch nothing;
  Prefetch& ahead = p.ahead != nullptr ? *p.ahead : nothing;
  if (p.strips.wide_rows > 0) product_tiles<Real, Strips::wide>(p, 0, p.strips.wide_rows, ahead);
  if (p.strips.rows > p.strips.wide_rows)
    product_tiles<Real, Strips::narrow>(p, p.strips.wide_rows, p.strips.rows, ahead);
}

template <class Real>
void lagged_product(const LaggedProduct<Real>& product) {
  const LaggedProduct<Real> p = product;
  for (Index first = 0; first < p.panels * panel<Real>; first += panel<Real>) {
    Vec<Real> sums[1][panel_vectors] = {};
    for (Index s = 0; s < p.entries; ++s) {
      const Real* const keys = p.keys + first * p.coordinates + p.support[s].key * panel<Real>;
      const Real* const weights = p.weights + s * p.weight_stride + first;
      Vec<Real> columns[panel_vectors];
      FASTROPE_UNROLL
      for (Index v = 0; v < panel_vectors; ++v)
        columns[v] = load(weights + v * lanes<Real>) * load(keys + v * lanes<Real>);
      add_outer_product<false, Real>(sums, p.query + p.support[s].query, 0, columns);
    }
    store_tile<false>(sums, p.scores + first, 0);
  }
}

// Products on panels. The register tile does 12 multiply-adds for 2 loads and 6 broadcasts.

/// One step of the depth. The first step sets the sums, which saves clearing them.
template <bool First, class Real, int Rows>
[[gnu::always_inline]] inline void add_outer_product(Vec<Real> (&sums)[Rows][panel_vectors],
                                                     const Real* a, const Real* b) {
  Vec<Real> columns[panel_vectors];
  FASTROPE_UNROLL
  for (Index v = 0; v < panel_vectors; ++v) columns[v] = load(b + v * lanes<Real>);
  FASTROPE_UNROLL
  for (Index r = 0; r < Rows; ++r) {
    const Vec<Real> factor = splat(a[r]);
    FASTROPE_UNROLL
    for (Index v = 0; v < panel_vectors; ++v) {
      if constexpr (First) sums[r][v] = factor * columns[v];
      if constexpr (!First) accumulate(sums[r][v], factor, columns[v]);
    }
  }
}

template <class Real, int Rows>
[[gnu::noinline]] void product_tiles(const PanelProduct<Real>& product, Index first, Index last) {
  const PanelProduct<Real> p = product;  // a copy, which no store can seem to change
  constexpr Index unroll = 4;
  const Real* const end = p.b + p.depth * panel<Real>;
  const Real* const unrolled = end - (p.depth - 1) / unroll * unroll * panel<Real>;
  for (; first < last; first += Rows) {
    Vec<Real> sums[Rows][panel_vectors];
    const Real* a = p.a + first * p.columns + p.first * Rows;
    const Real* b = p.b;
    add_outer_product<true>(sums, a, b);
    for (a += Rows, b += panel<Real>; b != unrolled; a += Rows, b += panel<Real>)
      add_outer_product<false>(sums, a, b);
    for (; b != end; a += unroll * Rows, b += unroll * panel<Real>) {
      FASTROPE_UNROLL
      for (Index k = 0; k < unroll; ++k)
        add_outer_product<false>(sums, a + k * Rows, b + k * panel<Real>);
    }
    Real* const c = p.c + first * panel<Real>;
    if (p.rescale != nullptr) {
      FASTROPE_UNROLL
      for (Index v = 0; v < panel_vectors; ++v) {
        const Vec<Real> factor = load(p.rescale + v * lanes<Real>);
        FASTROPE_UNROLL
        for (Index r = 0; r < Rows; ++r)
          sums[r][v] = fma(factor, load(c + r * panel<Real> + v * lanes<Real>), sums[r][v]);
      }
    }
    FASTROPE_UNROLL
    for (Index r = 0; r < Rows; ++r) {
      FASTROPE_UNROLL
      for (Index v = 0; v < panel_vectors; ++v)
        store(c + r * panel<Real> + v * lanes<Real>, sums[r][v]);
    }
    if (p.maxima == nullptr) continue;
    FASTROPE_UNROLL
    for (Index v = 0; v < panel_vectors; ++v) {
      Vec<Real> largest = sums[0][v];
      FASTROPE_UNROLL
      for (Index r = 1; r < Rows; ++r) largest = max(largest, sums[r][v]);
      store(p.maxima + v * lanes<Real>, max(largest, load(p.maxima + v * lanes<Real>)));
    }
  }
}

template <class Real>
void panel_product(const PanelProduct<Real>& p) {
  static constexpr Real zeros[widest_panel] = {};
  if (p.depth == 0)
    return panel_product<Real>({zeros, p.strips, 0, 0, 1, zeros, p.c, p.rescale, p.maxima});
  if (p.strips.wide_rows > 0) product_tiles<Real, Strips::wide>(p, 0, p.strips.wide_rows);
  if (p.strips.rows > p.strips.wide_rows)
    product_tiles<Real, Strips::narrow>(p, p.strips.wide_rows, p.strips.rows);
}

template <class Real>
void lagged_product(const LaggedProduct<Real>& p) {
  constexpr Index rows = Strips::wide / 2;
  for (Index first = 0; first < p.rows; first += rows) {
    Vec<Real> sums[rows][panel_vectors] = {};
    const Real* const keys = p.keys + Strips(p.rows).at(first, 0, p.coordinates);
    for (Index s = 0; s < p.entries; ++s) {
      const Real* const query = p.queries + p.support[s].query * panel<Real>;
      const Real* const key = keys + p.support[s].key * Strips::wide;
      const Real* const weights = p.weights + s * p.weight_stride - first;
      FASTROPE_UNROLL
      for (Index r = 0; r < rows; ++r) {
        const Vec<Real> factor = splat(key[r]);
        FASTROPE_UNROLL
        for (Index v = 0; v < panel_vectors; ++v) {
          const Index lane = v * lanes<Real>;
          sums[r][v] = fma(factor * load(weights + lane - r), load(query + lane), sums[r][v]);
        }
      }
    }
    FASTROPE_UNROLL
    for (Index r = 0; r < rows; ++r) {
      FASTROPE_UNROLL
      for (Index v = 0; v < panel_vectors; ++v)
        store(p.scores + (first + r) * panel<Real> + v * lanes<Real>, sums[r][v]);
    }
  }
}

template <class Real>
void multiply_halves(const Halves* halves, Index count, const Real* table, Real* out, Index width,
                     Index stride) {
  for (Index f = 0; f < count; ++f, out += stride) {
    const Real* const left = table + halves[f].left * stride;
    const Real* const right = table + halves[f].right * stride;
    for (Index first = 0; first < width; first += panel<Real>) {
      FASTROPE_UNROLL
      for (Index v = 0; v < panel_vectors; ++v) {
        const Index at = first + v * lanes<Real>;
        store(out + at, load(left + at) * load(right + at));
      }
    }
  }
}

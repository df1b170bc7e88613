// Products on panels. The register tile does 12 multiply-adds for 2 loads and 6 broadcasts.

template <class Real, int Rows>
inline void product_tile(const PanelProduct<Real>& p, Index first) {
  Vec<Real> sums[Rows][panel_vectors] = {};
  const Real* a = p.a + first * p.a_row_stride;
  const Index row_stride = p.a_row_stride;
  const Index depth_stride = p.a_depth_stride;
  const Real* const end = p.b + p.depth * panel<Real>;
  for (const Real* b = p.b; b != end; b += panel<Real>, a += depth_stride) {
    Vec<Real> columns[panel_vectors];
    FASTROPE_UNROLL
    for (Index v = 0; v < panel_vectors; ++v) columns[v] = load(b + v * lanes<Real>);
    FASTROPE_UNROLL
    for (Index r = 0; r < Rows; ++r) {
      const Vec<Real> factor = splat(a[r * row_stride]);
      FASTROPE_UNROLL
      for (Index v = 0; v < panel_vectors; ++v) sums[r][v] = fma(factor, columns[v], sums[r][v]);
    }
  }
  Real* const c = p.c + first * panel<Real>;
  const Real* const rescale = p.rescale;
  Real* const maxima = p.maxima;
  FASTROPE_UNROLL
  for (Index v = 0; v < panel_vectors; ++v) {
    const Index lane = v * lanes<Real>;
    if (rescale != nullptr) {
      const Vec<Real> factor = load(rescale + lane);
      FASTROPE_UNROLL
      for (Index r = 0; r < Rows; ++r) {
        sums[r][v] = fma(factor, load(c + r * panel<Real> + lane), sums[r][v]);
      }
    }
    FASTROPE_UNROLL
    for (Index r = 0; r < Rows; ++r) store(c + r * panel<Real> + lane, sums[r][v]);
    if (maxima != nullptr) {
      Vec<Real> largest = sums[0][v];
      FASTROPE_UNROLL
      for (Index r = 1; r < Rows; ++r) largest = max(largest, sums[r][v]);
      store(maxima + lane, max(largest, load(maxima + lane)));
    }
  }
}

template <class Real>
void panel_product(const PanelProduct<Real>& p) {
  // Tiles of fewer than four rows wait on the latency of the multiply-add, so end on 4s and 5s.
  for (Index first = 0; first < p.rows;) {
    const Index left = p.rows - first;
    if (left >= 6 && left != 8 && left != 9 && left != 13) {
      product_tile<Real, 6>(p, first);
      first += 6;
    } else if (left >= 5 && left != 8) {
      product_tile<Real, 5>(p, first);
      first += 5;
    } else if (left >= 4) {
      product_tile<Real, 4>(p, first);
      first += 4;
    } else {
      product_tile<Real, 1>(p, first++);
    }
  }
}

template <class Real>
void lagged_product(const LaggedProduct<Real>& p) {
  constexpr Index rows = 4;
  for (Index first = 0; first < p.rows; first += rows) {
    Vec<Real> sums[rows][panel_vectors] = {};
    Index row[rows];  // a short last tile repeats its last row
    FASTROPE_UNROLL
    for (Index r = 0; r < rows; ++r) row[r] = first + r < p.rows ? first + r : p.rows - 1;
    for (Index s = 0; s < p.entries; ++s) {
      const Real* const query = p.queries + p.support[s].query * panel<Real>;
      const Real* const key = p.keys + p.support[s].key;
      const Real* const weights = p.weights + s * p.weight_stride;
      FASTROPE_UNROLL
      for (Index r = 0; r < rows; ++r) {
        const Vec<Real> factor = splat(key[row[r] * p.key_stride]);
        FASTROPE_UNROLL
        for (Index v = 0; v < panel_vectors; ++v) {
          const Index lane = v * lanes<Real>;
          sums[r][v] = fma(factor * load(weights + lane - row[r]), load(query + lane), sums[r][v]);
        }
      }
    }
    FASTROPE_UNROLL
    for (Index r = 0; r < rows; ++r) {
      FASTROPE_UNROLL
      for (Index v = 0; v < panel_vectors; ++v) {
        store(p.scores + row[r] * panel<Real> + v * lanes<Real>, sums[r][v]);
      }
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

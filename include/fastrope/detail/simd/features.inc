// The kernels of low_rank. Their contracts are in expansion_kernels.hpp.
//
// In both products, each feature is formed in a register by one multiplication, and is used there
// for all the columns of a submatrix. The widest register tile thus spends 30 operations on 27
// multiply-adds.

/// For a submatrix of this width, the registers have room for so many features in sum_keys(), and
/// for so many vectors of queries in apply_queries().
template <int Width>
inline constexpr int tile_depth = panel_vectors == 2 && Width > 4 ? 2 : 3;

/// Adds up the lanes of sums[i], and adds the result to out[i], for each i.
template <class Real, int First = 0, int Size>
[[gnu::always_inline]] inline void add_totals(Real* out, const Vec<Real> (&sums)[Size]) {
  if constexpr (First < Size) {
    store(out + First, load(out + First) + totals_of<Real, First, lanes<Real>>(sums));
    add_totals<Real, First + lanes<Real>>(out, sums);
  }
}

template <class Real, int Width>
void sum_keys(const KeyProduct<Real>& product) {
  constexpr int depth = tile_depth<Width>;
  const KeyProduct<Real> p = product;
  for (Index first = 0; first < p.features.count; first += depth) {
    const Real* left[depth];
    const Real* right[depth];
    FASTROPE_UNROLL
    for (Index f = 0; f < depth; ++f) {
      left[f] = p.features.table + p.features.halves[first + f].left * key_stride<Real>;
      right[f] = p.features.table + p.features.halves[first + f].right * key_stride<Real>;
    }
    Vec<Real> sums[depth * Width] = {};
    const Real* columns = p.columns;
    Index j = 0;
    do {
      Vec<Real> features[depth];
      FASTROPE_UNROLL
      for (Index f = 0; f < depth; ++f) features[f] = load(left[f] + j) * load(right[f] + j);
      FASTROPE_UNROLL
      for (Index c = 0; c < Width; ++c) {
        const Vec<Real> column = load(columns + c * key_stride<Real>);
        FASTROPE_UNROLL
        for (Index f = 0; f < depth; ++f) accumulate(sums[f * Width + c], features[f], column);
      }
      columns += lanes<Real>;
    } while ((j += lanes<Real>) < p.keys);
    add_totals(p.sums + first * Width, sums);
  }
}

/// Adds factors ∘ sums[c] to row c, for each column c.
template <class Real, int Width, int Depth>
[[gnu::always_inline]] inline void add_scaled(const Vec<Real> (&sums)[Width][Depth],
                                              const Real* factors, Real* rows) {
  FASTROPE_UNROLL
  for (Index v = 0; v < Depth; ++v) {
    const Vec<Real> factor = load(factors + v * lanes<Real>);
    FASTROPE_UNROLL
    for (Index c = 0; c < Width; ++c) {
      Real* const to = rows + c * query_group<Real> + v * lanes<Real>;
      store(to, fma(factor, sums[c][v], load(to)));
    }
  }
}

template <class Real, int Width>
void apply_queries(const QueryProduct<Real>& product) {
  constexpr int depth = tile_depth<Width>;
  constexpr Index group = query_group<Real>;
  const QueryProduct<Real>& p = product;
  for (Index first = 0; first < group; first += Index{depth} * lanes<Real>) {
    Vec<Real> sums[Width][depth] = {};
    const Real* const table = p.features.table + first;
    const Real* factors = p.sums;
    const Halves* halves = p.features.halves;
    const Halves* const end = halves + p.features.count;
    do {
      const Real* const left = table + halves->left * group;
      const Real* const right = table + halves->right * group;
      Vec<Real> features[depth];
      FASTROPE_UNROLL
      for (Index v = 0; v < depth; ++v)
        features[v] = load(left + v * lanes<Real>) * load(right + v * lanes<Real>);
      add_outer_product<false, Real>(sums, factors, 1, features);
      factors += Width;
    } while (++halves != end);
    add_scaled(sums, p.p + first, p.totals + first);
    if (p.u != nullptr) add_scaled(sums, p.u + first, p.excess + first);
  }
}

template <class Real>
void weigh_edge(const EdgeWeights<Real>& edge) {
  constexpr int depth = 3;
  constexpr Index group = query_group<Real>;
  const EdgeWeights<Real> p = edge;
  for (Index key = 0; key < p.count; key += edge_step) {
    for (Index first = 0; first < group; first += Index{depth} * lanes<Real>) {
      Vec<Real> logits[edge_step][depth] = {};
      for (Index c = 0; c < p.coordinates; ++c)
        add_outer_product<false>(logits, p.keys + c * key_stride<Real> + key, 1,
                                 p.queries + c * group + first);
      FASTROPE_UNROLL
      for (Index j = 0; j < edge_step; ++j) {
        FASTROPE_UNROLL
        for (Index v = 0; v < depth; ++v) logits[j][v] *= load(p.gains + first + v * lanes<Real>);
        to_weights<Real>(logits[j]);
        FASTROPE_UNROLL
        for (Index v = 0; v < depth; ++v) {
          const Index at = first + v * lanes<Real>;
          const Vec<Real> row = load(p.rows + at);
          const Vec<Real> weight = row >= p.first_rows[key + j] ? logits[j][v] : Vec<Real>{};
          store(p.weights + (key + j) * group + at,
                row <= p.last_rows[key + j] ? weight : Vec<Real>{});
        }
      }
    }
  }
}

template <class Real>
void multiply_halves(const Features<Real>& source, Real* out, Index tokens, Index stride) {
  const Features<Real> features = source;
  for (Index f = 0; f < features.count; ++f, out += stride) {
    const Real* const left = features.table + features.halves[f].left * stride;
    const Real* const right = features.table + features.halves[f].right * stride;
    Index j = 0;
    for (; j + query_group<Real> <= tokens; j += query_group<Real>) {
      FASTROPE_UNROLL
      for (Index v = 0; v < query_group<Real>; v += lanes<Real>)
        store(out + j + v, load(left + j + v) * load(right + j + v));
    }
    for (; j < tokens; j += lanes<Real>) store(out + j, load(left + j) * load(right + j));
  }
}

template <class Real>
void scale_tokens(const TokenScaling& scaling, Real* out) {
  const TokenScaling s = scaling;
  for (Index j = 0; j < s.tokens; j += lanes<double>) {
    const Vec<double> factor = load(s.factors + j);
    const Vec<double> scaled = (load(s.in + j) - s.centre) * s.gain * factor;
    store(out + j,
          __builtin_convertvector(factor != 0 ? scaled : factor, Pack<Real, lanes<double>>));
  }
}

template <class Real>
void add_weighted(double* totals, const double* weights, const Real* sums, Index count) {
  for (Index at = 0; at < count; at += lanes<double>) {
    double wide[lanes<double>];
    convert_vector<lanes<double>>(sums + at, wide);
    store(totals + at, fma(load(weights + at), load(wide), load(totals + at)));
  }
}

template <class Real, int... Width>
constexpr FeatureKernels<Real> feature_kernels_of() {
  FeatureKernels<Real> kernels;
  ((kernels.by_width[Width] =
        SubmatrixKernels<Real>{sum_keys<Real, Width>, apply_queries<Real, Width>}),
   ...);
  kernels.multiply_halves = multiply_halves<Real>;
  kernels.weigh_edge = weigh_edge<Real>;
  kernels.scale_tokens = scale_tokens<Real>;
  kernels.add_weighted = add_weighted<Real>;
  return kernels;
}

/// The widths are chosen for values with a power of two of coordinates, plus the column of ones.
template <class Real>
constexpr FeatureKernels<Real> feature_kernels() {
  if constexpr (panel_vectors == 4) {
    return feature_kernels_of<Real, 1, 2, 5, 8, 9>();
  } else if constexpr (lanes<Real> > side<Real>) {
    return feature_kernels_of<Real, 1, 2, 4, 5>();
  } else {
    return feature_kernels_of<Real, 1, 4>();
  }
}

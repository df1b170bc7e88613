// The kernels of the backward pass, and their table.

template <class Real>
void softmax_gradient(const SoftmaxGradient<Real>& step) {
  const SoftmaxGradient<Real> p = step;
  for (Index r = 0; r < p.count; ++r) {
    const Vec<Real> log_sum = splat(p.rows[r].log_sum);
    const Vec<Real> log_sum_rest = splat(p.rows[r].log_sum_rest);
    const Vec<Real> mean = splat(p.rows[r].mean);
    for (Index at = 0; at < p.panels; ++at) {
      const Index from = r * score_stride + at * panel<Real>;
      const Index to = at * p.panel_stride + r * panel<Real>;
      Vec<Real> weights[panel_vectors];
      FASTROPE_UNROLL
      for (Index v = 0; v < panel_vectors; ++v) {
        const Vec<Real> score = load(p.scores + from + v * lanes<Real>);
        weights[v] = -max((log_sum - score) + log_sum_rest, Vec<Real>{});
      }
      to_weights<Real>(weights);
      FASTROPE_UNROLL
      for (Index v = 0; v < panel_vectors; ++v) {
        const Index j = from + v * lanes<Real>;
        Vec<Real> gradient = weights[v] * (load(p.products + j) - mean);
        if (p.capped != nullptr) gradient *= 1 - load(p.capped + j) * load(p.capped + j);
        store(p.products + j, gradient);
        store(p.weights + to + v * lanes<Real>, weights[v]);
        store(p.logit_gradients + to + v * lanes<Real>, gradient);
      }
    }
  }
}

template <class Real>
void column_gradient(const ColumnGradient<Real>& step) {
  const ColumnGradient<Real> p = step;
  const Index stride = std::max<Index>(p.columns.width, lanes<Real>);
  const Index end = p.columns.keys * p.columns.width;
  for (Index first = 0; first < stride; first += lanes<Real>) {
    const Vec<Real> log_sum = load(p.log_sums + first);
    const Vec<Real> log_sum_rest = load(p.log_sum_rests + first);
    const Vec<Real> mean = load(p.means + first);
    for (Index start = first; start < end; start += softmax_vectors * stride) {
      Vec<Real> weights[softmax_vectors];
      FASTROPE_UNROLL
      for (Index v = 0; v < softmax_vectors; ++v) {
        const Index at = start + v * stride;
        const Vec<Real> logits = logits_at(p.columns, at < end ? at : start);
        weights[v] = -max((log_sum - logits) + log_sum_rest, Vec<Real>{});
      }
      to_weights<Real>(weights);
      FASTROPE_UNROLL
      for (Index v = 0; v < softmax_vectors; ++v) {
        const Index at = start + v * stride;
        store(p.columns.scores + at, weights[v]);
        store(p.products + at, weights[v] * (load(p.products + at) - mean));
      }
    }
  }
}

template <class Real>
void measure_upstream(const StoredRows& upstream, const StoredRows& output, UpstreamRow* rows) {
  for (Index r = 0; r < upstream.count; ++r) {
    const Real* const g = static_cast<const Real*>(upstream.data) + r * upstream.stride;
    const Real* const o = static_cast<const Real*>(output.data) + r * output.stride;
    Vec<double> product{};
    Vec<double> size{};
    Vec<double> largest{};
    Index c = 0;
    for (; c + lanes<double> <= upstream.width; c += lanes<double>) {
      double wide[2][lanes<double>];
      convert_vector<lanes<double>>(g + c, wide[0]);
      convert_vector<lanes<double>>(o + c, wide[1]);
      product = fma(load(wide[0]), load(wide[1]), product);
      size += abs<double>(load(wide[0]));
      largest = max_of_abs<double>(largest, load(wide[1]));
    }
    UpstreamRow row{across<Across::sum>(product), across<Across::sum>(size),
                    across<Across::maximum>(largest)};
    for (; c < upstream.width; ++c) {
      row.product += double{g[c]} * double{o[c]};
      row.size += __builtin_fabs(g[c]);
      row.largest_output = std::max(row.largest_output, __builtin_fabs(o[c]));
    }
    rows[r] = row;
  }
}

template <class Real>
void lagged_gradient(const LaggedGradient<Real>& product) {
  const LaggedGradient<Real> p = product;
  for (Index s = 0; s < p.entries; ++s) {
    const SupportEntry entry = p.support[s];
    const Real* const weights = p.weights + s * p.weight_stride;
    const Real* const keys = p.keys + entry.key * score_stride;
    Real* const key_sums = p.key_sums + entry.key * score_stride;
    const Vec<Real> query = splat(p.query[entry.query]);
    Vec<Real> sum{};
    for (Index j = 0; j < p.width; j += lanes<Real>) {
      const Vec<Real> gradient = load(p.logit_gradients + j);
      const Vec<Real> key = load(keys + j);
      const Vec<Real> weighted = gradient * load(weights + j);
      sum = fma(weighted, key, sum);
      store(key_sums + j, fma(weighted, query, load(key_sums + j)));
      if (p.by_entry != nullptr) store(p.by_entry + s * score_stride + j, gradient * key);
    }
    p.query_sums[entry.query] += across<Across::sum>(sum);
  }
}

/// The product rule, for one feature and one vector of tokens.
template <class Real>
[[gnu::always_inline]] inline void spread(Vec<Real> gradient, Halves halves, const Real* table,
                                          Real* by_row) {
  const Index left = halves.left * query_group<Real>;
  const Index right = halves.right * query_group<Real>;
  store(by_row + left, fma(gradient, load(table + right), load(by_row + left)));
  store(by_row + right, fma(gradient, load(table + left), load(by_row + right)));
}

template <class Real>
void feature_gradient(const FeatureGradient<Real>& step) {
  constexpr int depth = panel_vectors == 4 ? 3 : 2;
  const FeatureGradient<Real> p = step;
  for (Index token = 0; token < query_group<Real>; token += Index{depth} * lanes<Real>) {
    for (Index first = 0; first < p.features.count; first += feature_step) {
      Vec<Real> products[feature_step][depth] = {};
      const Real* column = p.columns + token;
      for (const SumsSubmatrix* submatrix = p.submatrices;
           submatrix != p.submatrices + p.submatrix_count; ++submatrix) {
        const Index width = submatrix->width;
        const Real* const sums = p.sums + submatrix->offset + (p.first + first) * width;
        for (Index c = 0; c < submatrix->used; ++c, column += query_group<Real>)
          add_outer_product<false>(products, sums + c, width, column);
      }
      FASTROPE_UNROLL
      for (Index f = 0; f < feature_step; ++f) {
        if (first + f >= p.features.count) continue;
        const Halves halves = p.features.halves[first + f];
        FASTROPE_UNROLL
        for (Index v = 0; v < depth; ++v) {
          const Index at = token + v * lanes<Real>;
          spread(products[f][v] * load(p.factors + at), halves, p.features.table + at,
                 p.by_row + at);
        }
      }
    }
  }
}

template <class Real>
void spread_to_halves(const Features<Real>& source, const Real* gradients, Real* by_row) {
  const Features<Real> features = source;
  for (Index f = features.count; f-- > 0;) {
    const Halves halves = features.halves[f];
    for (Index at = 0; at < query_group<Real>; at += lanes<Real>)
      spread(load(gradients + f * query_group<Real> + at), halves, features.table + at,
             by_row + at);
  }
}

template <class Real>
void weigh_features(const Features<Real>& source, const Real* weights, Index stride, Real* out) {
  constexpr int vectors = query_group<Real> / lanes<Real>;
  const Features<Real> features = source;
  Vec<Real> sums[1][vectors] = {};
  for (Index f = 0; f < features.count; ++f) {
    const Real* const left = features.table + features.halves[f].left * query_group<Real>;
    const Real* const right = features.table + features.halves[f].right * query_group<Real>;
    const Vec<Real> weight = splat(weights[f * stride]);
    FASTROPE_UNROLL
    for (Index v = 0; v < vectors; ++v)
      accumulate(sums[0][v], weight, load(left + v * lanes<Real>) * load(right + v * lanes<Real>));
  }
  store_tile<true>(sums, out, 0);
}

template <class Real>
void multiply_rows(const StoredRows& source, const Real* factors, Real* out) {
  const StoredRows rows = source;
  for (Index r = 0; r < rows.count; ++r) {
    const Real* const in = static_cast<const Real*>(rows.data) + r * rows.stride;
    for (Index j = 0; j < rows.width; j += lanes<Real>)
      store(out + r * rows.stride + j, load(in + j) * load(factors + j));
  }
}

template <class Real, bool WithExpansions>
constexpr GradientKernels<Real> make_gradient_table() {
  GradientKernels<Real> kernels;
  kernels.softmax_gradient = softmax_gradient<Real>;
  if constexpr (sizeof(Real) == 4) kernels.column_gradient = column_gradient<Real>;
  kernels.measure_upstream = measure_upstream<Real>;
  kernels.lagged_gradient = lagged_gradient<Real>;
  if constexpr (WithExpansions) {
    kernels.feature_gradient = feature_gradient<Real>;
    kernels.spread_to_halves = spread_to_halves<Real>;
    kernels.weigh_features = weigh_features<Real>;
    kernels.multiply_rows = multiply_rows<Real>;
  }
  return kernels;
}

template <class Real, bool WithExpansions>
inline constexpr GradientKernels<Real> gradient_table = make_gradient_table<Real, WithExpansions>();

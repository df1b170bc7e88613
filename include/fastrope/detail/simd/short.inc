// The kernels of short heads, which pack nothing but the queries.

/// A register tile of `Rows` rows from `row` on, and of `Width` vectors from column `first` on. A
/// tile that passes the last row repeats it, and stores it only once.
template <class Real, int Rows, int Width>
void strided_tile(const StridedProduct<Real>& product, Index row, Index first) {
  const StridedProduct<Real> p = product;  // a copy, which no store can seem to change
  const Real* rows[Rows];
  FASTROPE_UNROLL
  for (Index r = 0; r < Rows; ++r) rows[r] = p.a + std::min(row + r, p.rows - 1) * p.a_stride;
  Vec<Real> sums[Rows][Width] = {};
  const Real* b = p.b + first;
  for (Index left = p.depth, at = 0; left > 0; --left, at += p.a_step, b += p.b_stride) {
    Vec<Real> columns[Width];
    FASTROPE_UNROLL
    for (Index v = 0; v < Width; ++v) columns[v] = load(b + v * lanes<Real>);
    FASTROPE_UNROLL
    for (Index r = 0; r < Rows; ++r) {
      const Vec<Real> factor = splat(rows[r][at]);
      FASTROPE_UNROLL
      for (Index v = 0; v < Width; ++v) accumulate(sums[r][v], factor, columns[v]);
    }
  }
  FASTROPE_UNROLL
  for (Index r = 0; r < Rows; ++r) {
    if (row + r >= p.rows) break;
    const Vec<Real> factor = splat(p.factors[(row + r) * p.factor_stride]);
    Real* const c = p.c + (row + r) * p.c_stride + first;
    FASTROPE_UNROLL
    for (Index v = 0; v < Width; ++v) {
      const Vec<Real> before = p.accumulate ? load(c + v * lanes<Real>) : Vec<Real>{};
      store(c + v * lanes<Real>, fma(sums[r][v], factor, before));
    }
  }
}

template <class Real>
void strided_product(const StridedProduct<Real>& p) {
  constexpr Index vector = lanes<Real>;
  Index first = 0;
  for (; p.rows == 1 && first + 4 * vector <= p.width; first += 4 * vector)
    strided_tile<Real, 1, 4>(p, 0, first);
  // Three vectors by four rows fill the registers as well as a panel by six rows does.
  const auto takes_three = [&] { return p.width - first == 3 * vector; };
  const Strips strips(p.rows);
  for (; first + panel<Real> <= p.width && !takes_three(); first += panel<Real>) {
    for (Index row = 0; row < p.rows; row += strips.height(row)) {
      row < strips.wide_rows ? strided_tile<Real, Strips::wide, panel_vectors>(p, row, first)
                             : strided_tile<Real, Strips::narrow, panel_vectors>(p, row, first);
    }
  }
  if (takes_three()) {
    for (Index row = 0; row < p.rows; row += Strips::narrow)
      strided_tile<Real, Strips::narrow, 3>(p, row, first);
  } else if (p.width - first == 2 * vector) {
    for (Index row = 0; row < p.rows; row += Strips::wide)
      strided_tile<Real, Strips::wide, 2>(p, row, first);
  } else if (first < p.width) {
    for (Index row = 0; row < p.rows; row += Strips::wide)
      strided_tile<Real, Strips::wide, 1>(p, row, first);
  }
}

/// The logits of one vector of scores.
template <class Real>
[[gnu::always_inline]] inline Vec<Real> logits_at(const ScoreColumns<Real>& p, Index at) {
  return fma(load(p.scores + at), splat(p.factor),
             p.terms != nullptr ? load(p.terms + at) : Vec<Real>{});
}

template <class Real>
void softmax_columns(const ScoreColumns<Real>& columns, Real* references, Real* sums) {
  const ScoreColumns<Real> p = columns;
  const Index end = p.keys * p.width;
  const Index padded_end = round_up(p.keys, softmax_vectors) * p.width;
  for (Index first = 0; first < p.width; first += lanes<Real>) {
    Vec<Real> reference = splat(std::numeric_limits<Real>::lowest());
    for (Index at = first; at < end; at += p.width) {
      const Vec<Real> logits = logits_at(p, at);
      store(p.scores + at, logits);
      reference = max(reference, logits);
    }
    for (Index at = first + end; at < padded_end; at += p.width)
      store(p.scores + at, splat(-std::numeric_limits<Real>::infinity()));

    Vec<Real> sum{};
    for (Index at = first; at < padded_end; at += softmax_vectors * p.width) {
      Vec<Real> x[softmax_vectors];
      FASTROPE_UNROLL
      for (Index v = 0; v < softmax_vectors; ++v)
        x[v] = load(p.scores + at + v * p.width) - reference;
      to_weights<Real>(x);
      FASTROPE_UNROLL
      for (Index v = 0; v < softmax_vectors; ++v) store(p.scores + at + v * p.width, x[v]);
      sum += (x[0] + x[1]) + (x[2] + x[3]);
    }
    store(references + first, reference);
    store(sums + first, sum);
  }
}

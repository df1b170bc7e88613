// The kernels of short heads, which pack nothing but the queries.

/// Register tiles of `Rows` rows and `Width` vectors, row by row over a part of the product. A tile
/// that passes the last row repeats it, and stores it only once.
template <class Real, int Rows, int Width>
void strided_tiles(const StridedProduct<Real>& product, Index first_row, Index end_row,
                   Index first_column, Index end_column) {
  const StridedProduct<Real> p = product;  // a copy, which no store can seem to change
  for (Index row = first_row; row < end_row; row += Rows) {
    const Real* rows[Rows];
    FASTROPE_UNROLL
    for (Index r = 0; r < Rows; ++r) rows[r] = p.a + std::min(row + r, p.rows - 1) * p.a_stride;
    for (Index first = first_column; first < end_column; first += Width * lanes<Real>) {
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
  }
}

/// Asks for the same place in a later row, which need not exist.
template <class Real>
[[gnu::always_inline]] inline void fetch_ahead(const Real* place, Index stride) {
  constexpr Index rows_ahead = 12;
  const std::intptr_t address =
      reinterpret_cast<std::intptr_t>(place) + rows_ahead * stride * Index{sizeof(Real)};
  __builtin_prefetch(reinterpret_cast<const void*>(address));  // NOLINT(*-no-int-to-ptr)
}

/// A register tile of the only row, from column `first` on. Returns the largest magnitudes in b.
template <class Real, int Width>
[[gnu::always_inline]] inline Vec<Real> row_tile(const StridedProduct<Real>& p, Index first) {
  Vec<Real> sums[Width] = {};
  Vec<Real> largest[2] = {};
  for (Index k = 0; k < p.depth; ++k) {
    const Vec<Real> factor = splat(p.a[k * p.a_step]);
    FASTROPE_UNROLL
    for (Index v = 0; v < Width; ++v) {
      const Real* const from = p.b + k * p.b_stride + first + v * lanes<Real>;
      const Vec<Real> x = load(from);
      if (v * FASTROPE_VECTOR_BYTES % 64 == 0) fetch_ahead(from, p.b_stride);
      accumulate(sums[v], factor, x);
      largest[v % 2] = raise_magnitude(largest[v % 2], x);
    }
  }
  FASTROPE_UNROLL
  for (Index v = 0; v < Width; ++v) store(p.c + first + v * lanes<Real>, sums[v] * *p.factors);
  return raise_magnitude(largest[0], largest[1]);
}

template <class Real>
Real row_product(const StridedProduct<Real>& product) {
  constexpr int wide = std::min(8, 64 / lanes<Real>);
  const StridedProduct<Real> p = product;
  Vec<Real> largest{};
  Index first = 0;
  for (; first + wide * lanes<Real> <= p.width; first += wide * lanes<Real>)
    largest = raise_magnitude(largest, row_tile<Real, wide>(p, first));
  for (; first + 2 * lanes<Real> <= p.width; first += 2 * lanes<Real>)
    largest = raise_magnitude(largest, row_tile<Real, 2>(p, first));
  if (first < p.width) largest = raise_magnitude(largest, row_tile<Real, 1>(p, first));
  return across<Across::magnitude>(largest);
}

template <class Real>
void strided_product(const StridedProduct<Real>& p) {
  constexpr Index vector = lanes<Real>;
  constexpr int wide = Strips::wide;
  constexpr int narrow = Strips::narrow;
  Index first = 0;
  // With one row, or with so little depth that storing is most of the work, it goes along the rows.
  if (p.rows == 1 || p.depth <= 2) {
    first = p.width & -(4 * vector);
    if (first > 0) strided_tiles<Real, 1, 4>(p, 0, p.rows, 0, first);
  }
  // Three vectors by four rows fill the registers as well as a panel by six rows does.
  const auto takes_three = [&] { return p.width - first == 3 * vector; };
  const Index wide_rows = Strips(p.rows).wide_rows;
  while (first + panel<Real> <= p.width && !takes_three()) {
    const Index start = first;
    // A deep product takes a panel at a time, which then stays in the first cache.
    do {
      first += panel<Real>;
    } while (p.depth <= 32 && first + panel<Real> <= p.width && !takes_three());
    if (wide_rows > 0) strided_tiles<Real, wide, panel_vectors>(p, 0, wide_rows, start, first);
    if (wide_rows < p.rows)
      strided_tiles<Real, narrow, panel_vectors>(p, wide_rows, p.rows, start, first);
  }
  if (takes_three()) {
    strided_tiles<Real, narrow, 3>(p, 0, p.rows, first, p.width);
  } else if (p.width - first == 2 * vector) {
    strided_tiles<Real, wide, 2>(p, 0, p.rows, first, p.width);
  } else if (first < p.width) {
    strided_tiles<Real, wide, 1>(p, 0, p.rows, first, p.width);
  }
}

/// A register tile holds the scores of some keys, and then their sums of squares. One that passes
/// the last key or query repeats it.
template <class Real, int Width>
Real narrow_scores_of(const StoredRows& query_rows, const StoredRows& key_rows, Real* scores) {
  constexpr int tile = lanes<Real> / std::max(Width, 2);
  constexpr int squares_at = tile * Width;
  const auto row_of = [](const StoredRows& rows, Index r) {
    return static_cast<const Real*>(rows.data) + std::min(r, rows.count - 1) * rows.stride;
  };
  const StoredRows keys = key_rows;
  const Real* query[Width];
  FASTROPE_UNROLL
  for (Index r = 0; r < Width; ++r) query[r] = row_of(query_rows, r);
  Vec<Real> longest{};
  for (Index first = 0; first < keys.count; first += tile) {
    const Real* key[tile];
    FASTROPE_UNROLL
    for (Index j = 0; j < tile; ++j) key[j] = row_of(keys, first + j);
    Vec<Real> sums[squares_at + tile] = {};
    for (Index c = 0; c < keys.width; c += lanes<Real>) {
      FASTROPE_UNROLL
      for (Index j = 0; j < tile; ++j) {
        const Vec<Real> x = load(key[j] + c);
        if (Width == 1) fetch_ahead(key[j] + c, keys.stride);
        accumulate(sums[squares_at + j], x, x);
        FASTROPE_UNROLL
        for (Index r = 0; r < Width; ++r) accumulate(sums[j * Width + r], x, load(query[r] + c));
      }
    }
    const Vec<Real> totals = totals_of<Real, 0, lanes<Real>>(sums);
    store(scores + first * Width, totals);
    longest = raise_magnitude(
        longest, Width == 1 ? totals : totals_of<Real, lanes<Real>, lanes<Real>>(sums));
  }
  return across<Across::magnitude, Vec<Real>, tile / 2>(
      Width == 1 ? swap_lanes<lanes<Real> / 2>(longest) : longest);
}

template <class Real>
Real narrow_scores(const StoredRows& queries, const StoredRows& keys, Real* scores) {
  if constexpr (quad < lanes<Real>) {
    if (queries.count > 1) return narrow_scores_of<Real, quad>(queries, keys, scores);
  }
  return narrow_scores_of<Real, 1>(queries, keys, scores);
}

/// The logits of one vector of scores.
template <class Real>
[[gnu::always_inline]] inline Vec<Real> logits_at(const ScoreColumns<Real>& p, Index at) {
  return fma(load(p.scores + at), splat(p.factor),
             p.terms != nullptr ? load(p.terms + at) : Vec<Real>{});
}

/// Gives each lane the sum or the maximum of the lanes that hold its column, one of `width`.
template <Across How, class V, int Distance = sizeof(V) / sizeof(V{}[0]) / 2>
[[gnu::always_inline]] inline V down_columns(V value, Index width) {
  if constexpr (Distance == 0) {
    return value;
  } else {
    if (Distance < width) return value;
    const V other = swap_lanes<Distance>(value);
    return down_columns<How, V, Distance / 2>(
        How == Across::sum ? value + other : max(value, other), width);
  }
}

template <class Real>
void softmax_columns(const ScoreColumns<Real>& columns, Real* references, Real* sums) {
  const ScoreColumns<Real> p = columns;
  const Vec<Real> hidden = splat(-std::numeric_limits<Real>::infinity());
  const Index step = std::max<Index>(p.width, lanes<Real>);
  const Index end = p.keys * p.width;
  for (Index first = 0; first < p.width; first += lanes<Real>) {
    Vec<Real> reference = splat(std::numeric_limits<Real>::lowest());
    Index at = first;
    for (; at < end; at += step) {
      Vec<Real> logits = logits_at(p, at);
      if (end - at < lanes<Real>) {
        const auto lane = load_as<Pack<std::int32_t, lanes<Real>>>(every_key.data());
        logits = lane < static_cast<std::int32_t>(end - at) ? logits : hidden;
      }
      store(p.scores + at, logits);
      reference = max(reference, logits);
    }
    FASTROPE_UNROLL
    for (Index v = 1; v < softmax_vectors; ++v, at += step) store(p.scores + at, hidden);
    reference = down_columns<Across::maximum>(reference, p.width);

    Vec<Real> sum{};
    for (at = first; at < end; at += softmax_vectors * step) {
      Vec<Real> x[softmax_vectors];
      FASTROPE_UNROLL
      for (Index v = 0; v < softmax_vectors; ++v) x[v] = load(p.scores + at + v * step) - reference;
      to_weights<Real>(x);
      FASTROPE_UNROLL
      for (Index v = 0; v < softmax_vectors; ++v) store(p.scores + at + v * step, x[v]);
      sum += (x[0] + x[1]) + (x[2] + x[3]);
    }
    store(references + first, reference);
    store(sums + first, down_columns<Across::sum>(sum, p.width));
  }
}

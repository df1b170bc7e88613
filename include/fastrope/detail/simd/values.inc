// The product of a block's weights with its values, with a coordinate in each lane.

/// A register tile of `Width` vectors from column `first` on, over packed values.
template <class Real, int Rows, int Width, bool Picked>
void weigh_tile(const WeightedValues<Real>& p, Index row, Index first) {
  constexpr Index unroll = Width == panel_vectors && !Picked ? unrolled_steps<Real> : 1;
  Prefetch& ahead = *p.ahead;
  Index pace = ahead.work_until_next;
  const Real* const weights = p.weights + row * score_stride + p.first;
  const Real* const values = p.packed +
                             (first / panel<Real> * keys_per_block + p.first) * panel<Real> +
                             first % panel<Real>;
  const std::int32_t* const picks = p.picks;
  const Index count = p.count;
  Vec<Real> sums[Rows][Width] = {};
  Index step = 0;
  for (; step < (count & (unroll - 1)); ++step)
    add_outer_product<false>(sums, weights + step, score_stride, values + step * panel<Real>);
  for (; step < count; step += unroll) {
    ahead.follow(pace, unroll * Rows * Width);
    FASTROPE_UNROLL
    for (Index k = 0; k < unroll; ++k) {
      const Index j = Picked ? picks[step] : step + k;
      add_outer_product<false>(sums, weights + j, score_stride, values + j * panel<Real>);
    }
  }
  store_tile<true>(sums, p.sums + row * p.sums_stride + first, p.sums_stride);
  ahead.work_until_next = pace;
}

template <class Real>
void weigh_packed(const WeightedValues<Real>& p) {
  constexpr int wide = Strips::wide;
  const Strips strips(p.rows);
  Index first = 0;
  for (; first + panel<Real> <= p.width; first += panel<Real>) {
    for (Index row = 0; row < p.rows && p.picks != nullptr; row += wide)
      weigh_tile<Real, wide, panel_vectors, true>(p, row, first);
    for (Index row = 0; row < p.rows && p.picks == nullptr; row += strips.height(row)) {
      row < strips.wide_rows
          ? weigh_tile<Real, wide, panel_vectors, false>(p, row, first)
          : weigh_tile<Real, Strips::narrow, panel_vectors, false>(p, row, first);
    }
  }
  if (first == p.width) return;
  // What is left of a panel has fewer kinds of tile, and mostly goes by picks.
  WeightedValues<Real> rest = p;
  if (p.picks == nullptr) rest.picks = every_key.data();
  for (; first + lanes<Real> < p.width; first += 2 * lanes<Real>) {
    for (Index row = 0; row < p.rows; row += wide)
      weigh_tile<Real, wide, 2, true>(rest, row, first);
  }
  if (first == p.width) return;
  Index row = 0;
  for (; p.picks == nullptr && row + 2 * Strips::wide <= p.rows; row += 2 * Strips::wide)
    weigh_tile<Real, 2 * wide, 1, false>(p, row, first);
  for (; row < p.rows; row += wide) weigh_tile<Real, wide, 1, true>(rest, row, first);
}

/// A register tile over values as they are stored. Returns their largest magnitudes.
template <class Real, class Stored, int Width>
[[gnu::always_inline]] inline Vec<Real> weigh_stored_tile(const WeightedValues<Real>& p,
                                                          Index first, Index& pace) {
  Vec<Real> sums[quad][Width] = {};
  Vec<Real> largest[2] = {};
  for (Index step = 0; step < p.count; ++step) {
    p.ahead->follow(pace, quad * Width);
    const Index j = p.picks[step];
    // A tile of whole steps starts on one, so that its vectors are seen to share their scales.
    const Index column = Width % vectors_per_step<Stored> == 0 ? 0 : first;
    const void* const row = row_from<Stored>(p.in_place[j], first - column);
    Vec<Real> columns[Width];
    FASTROPE_UNROLL
    for (Index v = 0; v < Width; ++v) {
      columns[v] = load_stored<Real, Stored>(row, column + v * lanes<Real>);
      largest[v % 2] = max_of_abs<Real>(largest[v % 2], columns[v]);
    }
    add_outer_product<false, Real>(sums, p.weights + j, score_stride, columns);
  }
  store_tile<true>(sums, p.sums + first, p.sums_stride);
  return max(largest[0], largest[1]);
}

template <class Real, class Stored>
Real weigh_in_place(const WeightedValues<Real>& product) {
  const WeightedValues<Real> p = product;
  Index pace = p.ahead->work_until_next;
  Vec<Real> largest{};
  Index first = 0;
  for (; first + panel<Real> <= p.width; first += panel<Real>)
    largest = max(largest, weigh_stored_tile<Real, Stored, panel_vectors>(p, first, pace));
  for (; first < p.width; first += lanes<Real>)
    largest = max(largest, weigh_stored_tile<Real, Stored, 1>(p, first, pace));
  p.ahead->work_until_next = pace;
  return across<Across::maximum>(largest);
}

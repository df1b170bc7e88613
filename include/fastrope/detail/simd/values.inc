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

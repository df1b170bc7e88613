// Picks the keys of a block that are worth their product with V.

/// Appends first + k for each set bit k, and may write up to a vector past the last.
template <class Real>
[[gnu::always_inline]] inline std::int32_t* append_picks(std::int32_t* picks, unsigned bits,
                                                         Index first) {
#ifdef FASTROPE_USE_AVX512
  const auto keys =
      load_as<Pack<std::int32_t, 16>>(every_key.data()) + static_cast<std::int32_t>(first);
  store(picks, _mm512_maskz_compress_epi32(static_cast<__mmask16>(bits), bit_cast<__m512i>(keys)));
  return picks + __builtin_popcount(bits);
#else
  using Four = Pack<std::int32_t, 4>;
  static constexpr Four places[16] = {{},     {0},       {1},       {0, 1},      {2},    {0, 2},
                                      {1, 2}, {0, 1, 2}, {3},       {0, 3},      {1, 3}, {0, 1, 3},
                                      {2, 3}, {0, 2, 3}, {1, 2, 3}, {0, 1, 2, 3}};
  constexpr std::uint64_t counts = 0x4332322132212110;  // a digit for each, the first lowest
  FASTROPE_UNROLL
  for (int lane = 0; lane < lanes<Real>; lane += 4) {
    const unsigned four = bits >> lane & 15;
    store(picks, places[four] + static_cast<std::int32_t>(first + lane));
    picks += counts >> 4 * four & 15;
  }
  return picks;
#endif
}

template <class Real>
Index choose_keys(KeyChoice<Real>& choice) {
  constexpr Index height = Strips::wide;
  const Real* rows[height];  // missing ones repeat the last, at no price
  Vec<Real> prices[height];
  Vec<Real> costs[height] = {};
  FASTROPE_UNROLL
  for (Index r = 0; r < height; ++r) {
    rows[r] = choice.weights + std::min(r, choice.rows - 1) * score_stride;
    prices[r] = splat(r < choice.rows ? choice.prices[r] : 0);
  }
  const Real* const reaches = choice.reaches;
  std::int32_t* picks = choice.picks;
  for (Index j = choice.first, end = choice.end; j < end; j += lanes<Real>) {
    Vec<Real> worth{};
    FASTROPE_UNROLL
    for (Index r = 0; r < height; ++r) worth = fma(prices[r], load(rows[r] + j), worth);
    const Vec<Real> reach = load(reaches + j);
    worth *= reach;
    const Vec<Real> dropped = worth > 1 ? Vec<Real>{} : reach;
    FASTROPE_UNROLL
    for (Index r = 0; r < height; ++r) costs[r] = fma(dropped, load(rows[r] + j), costs[r]);
    picks = append_picks<Real>(picks, lanes_above<Real>(worth, splat<Real>(1)), j);
  }
  Real totals[round_up(height, lanes<Real>)];
  store_totals(totals, costs);
  std::memcpy(choice.costs, totals, sizeof choice.costs);
  return picks - choice.picks;
}

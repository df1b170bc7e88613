// Picks the keys of a block that are worth their product with V.

#ifdef FASTROPE_USE_AVX2
/// For each byte, the places of its set bits.
template <class Byte>
struct BitPlaces {
  Byte of[256][8] = {};

  constexpr BitPlaces() {
    for (int bits = 0; bits < 256; ++bits) {
      for (int rest = bits, count = 0; rest != 0; rest &= rest - 1)
        of[bits][count++] = static_cast<Byte>(__builtin_ctz(static_cast<unsigned>(rest)));
    }
  }
};

template <class Byte>
inline constexpr BitPlaces<Byte> bit_places{};
#endif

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
#ifdef FASTROPE_USE_AVX2
  if constexpr (sizeof(Real) == 4) {
    using Byte = std::enable_if_t<sizeof(Real) == 4, std::uint8_t>;
    const __m256i places =
        _mm256_cvtepu8_epi32(_mm_cvtsi64_si128(load_as<long long>(bit_places<Byte>.of[bits])));
    store(picks, bit_cast<Pack<std::int32_t, 8>>(places) + static_cast<std::int32_t>(first));
    return picks + __builtin_popcount(bits);
  }
#endif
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

/// Picks the keys with reach · Σ price · weight > 1, and adds up what the others cost each row.
template <class Real>
[[gnu::always_inline]] inline Index pick_at_prices(const KeyChoice<Real>& p, const Real* prices,
                                                   Vec<Real> (&costs)[Strips::wide]) {
  constexpr Index height = Strips::wide;
  const Real* rows[height];  // missing ones repeat the last
  FASTROPE_UNROLL
  for (Index r = 0; r < height; ++r) {
    rows[r] = p.weights + std::min(r, p.rows - 1) * score_stride;
    costs[r] = Vec<Real>{};
  }
  // Two loops, as in one each step would wait for the one before.
  Real dropped[keys_per_block];
  std::int32_t* picks = p.picks;
  for (Index j = p.first; j < p.end; j += lanes<Real>) {
    Vec<Real> worths[3];
    FASTROPE_UNROLL
    for (Index r = 0; r < 3; ++r)
      worths[r] =
          fma(splat(prices[r]), load(rows[r] + j), splat(prices[r + 3]) * load(rows[r + 3] + j));
    const Vec<Real> reach = load(p.reaches + j);
    const Vec<Real> worth = (worths[0] + worths[1] + worths[2]) * reach;
    store(dropped + j, worth > 1 ? Vec<Real>{} : reach);
    picks = append_picks<Real>(picks, lanes_above<Real>(worth, splat<Real>(1)), j);
  }
  for (Index j = p.first; j < p.end; j += lanes<Real>) {
    FASTROPE_UNROLL
    for (Index r = 0; r < height; ++r)
      costs[r] = fma(load(dropped + j), load(rows[r] + j), costs[r]);
  }
  return picks - p.picks;
}

template <class Real>
Index choose_keys(const KeyChoice<Real>& choice) {
  constexpr Index height = Strips::wide;
  constexpr Index padded = round_up(height, lanes<Real>);  // These arrays have a row in each lane.
  constexpr Real least_threshold =
      weight_gain<Real> * Real{0x1p-70F};  // so that prices stay finite
  const KeyChoice<Real> p = choice;
  Vec<Real> parts[height];
  Real budgets[padded];
  FASTROPE_UNROLL
  for (Index r = 0; r < height; ++r) {
    const Real* const row = p.sums + std::min(r, p.rows - 1) * p.sums_stride;
    parts[r] = fma(splat(p.allowance), load(row),
                   load(row + p.account + lanes<Real>) - load(row + p.account));
  }
  store_totals(budgets, parts);

  for (int attempt = 0; attempt < 3; ++attempt) {
    Real prices[padded];
    for (Index r = 0; r < padded; r += lanes<Real>) {
      const Vec<Real> threshold = load(p.boosts + r) * load(budgets + r);
      store(prices + r, p.keys_left / max(threshold, splat(least_threshold)));
    }
    FASTROPE_UNROLL
    for (Index r = 1; r < height; ++r) prices[r] = r < p.rows ? prices[r] : 0;
    const Index picked = pick_at_prices(p, prices, parts);
    Real costs[padded];
    store_totals(costs, parts);
    unsigned overspent = 0;
    for (Index r = 0; r < padded; r += lanes<Real>) {
      const Vec<Real> cost = load(costs + r);
      const Vec<Real> budget = max(load(budgets + r), Vec<Real>{});
      overspent |= lanes_above<Real>(cost, budget);
      const Vec<Real> step = cost > budget           ? splat(Real{0.25})
                             : cost > p.aim * budget ? splat(Real{0.8F})
                                                     : splat(Real{1.25});
      const Vec<Real> boost = max(load(p.boosts + r) * step, splat<Real>(1));
      store(p.boosts + r, boost > 64 ? splat<Real>(64) : boost);
    }
    if (overspent != 0) continue;
    FASTROPE_UNROLL
    for (Index r = 0; r < height; ++r) {
      Real* const spent = p.sums + r * p.sums_stride + p.account;
      if (r < p.rows) store(spent, load(spent) + parts[r]);
    }
    return picked;
  }
  return -1;
}

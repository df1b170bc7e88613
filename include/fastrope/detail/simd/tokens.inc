// The kernels that the polynomial methods run once for each token, in double. Their contracts are
// in expansion_kernels.hpp.

/// Returns square roots that are a little too large, so that they bound the true norms although the
/// sums of squares were rounded or underflowed. It is safe_norm() for each lane.
[[gnu::always_inline]] inline Vec<double> safe_norms(Vec<double> squares) {
  squares += 1e-300;
#if defined(FASTROPE_USE_AVX512)
  squares = _mm512_maskz_sqrt_pd(0xFF, squares);
#elif defined(FASTROPE_USE_AVX2)
  squares = _mm256_sqrt_pd(squares);
#else
  for (int lane = 0; lane < lanes<double>; ++lane) squares[lane] = __builtin_sqrt(squares[lane]);
#endif
  return squares * (1 + 0x1p-32);
}

[[gnu::always_inline]] inline Vec<double> min(Vec<double> a, Vec<double> b) {
  return a < b ? a : b;
}

inline void centre_tokens(const TokenCentring& centring) {
  const TokenCentring p = centring;
  for (Index j = 0; j < p.tokens; j += lanes<double>) {
    Vec<double> raw{};
    Vec<double> squares{};
    Vec<double> term{};
    Vec<double> entrywise{};
    for (Index c = 0; c < p.count; ++c) {
      const TokenCentring::Coordinate& coordinate = p.coordinates[c];
      const Vec<double> x = load(p.rows + c * p.stride + j);
      const Vec<double> y = (x - coordinate.centre) * coordinate.gain;
      raw = fma(x, x, raw);
      squares = fma(y, y, squares);
      term = fma(x - coordinate.origin, splat(coordinate.slope), term);
      if (p.uses_reaches) entrywise = fma(abs<double>(y), splat(coordinate.reach), entrywise);
      store(p.rows + c * p.stride + j, y);
    }
    const Vec<double> norm = safe_norms(squares);
    store(p.norms + j, p.uses_reaches ? min(entrywise * (1 + 0x1p-20), norm) : norm);
    store(p.raw_norms + j, safe_norms(raw));
    store(p.terms + j, term * p.term_gain + p.term_shift);
  }
}

inline double sum_and_scale(double* weights, const double* factors, Index tokens) {
  Vec<double> sum{};
  for (Index j = 0; j < tokens; j += lanes<double>) {
    sum += load(weights + j);
    store(weights + j, load(weights + j) * load(factors + j));
  }
  return across<Across::sum>(sum);
}

inline void tally_ranges(const RangeTally& tally) {
  const RangeTally p = tally;
  for (Index c = 0; c < p.width; c += lanes<double>) {
    Vec<double> low = load(p.low + c);
    Vec<double> high = load(p.high + c);
    Vec<double> sum = load(p.sum + c);
    for (Index j = 0; j < p.count; ++j) {
      const Vec<double> x = load(p.rows + j * p.width + c);
      low = min(low, x);
      high = max(high, x);
      sum += x;
    }
    store(p.low + c, low);
    store(p.high + c, high);
    store(p.sum + c, sum);
  }
}

/// The bound is that of "One row" in docs/bound.md.
inline void divide_column(const ColumnDivision& division) {
  const ColumnDivision p = division;
  const double reach = std::max(-p.low, p.high);
  const double half_span = (p.high - p.low) / 2;
  const bool has_chord = p.excess_sums != nullptr && half_span > 1e-290;
  const double inverse_span = has_chord ? 0.5 / half_span : 0;
  for (Index r = 0; r < p.rows; r += lanes<double>) {
    Vec<double> mean = load(p.sums + r) * p.unit * load(p.kept + r);
    if (p.exact != nullptr) mean = fma(load(p.exact + r), load(p.added + r), mean);
    const Vec<double> to_low = abs<double>(mean - p.low);
    const Vec<double> to_high = abs<double>(p.high - mean);
    const Vec<double> excess = load(p.excess + r);
    Vec<double> of_polynomial = excess * max(to_low, to_high);
    if (has_chord) {  // |v − mean| is convex, so it is at most its chord over the range of v.
      const Vec<double> slope = (to_high - to_low) * inverse_span;
      const Vec<double> weighted = load(p.excess_sums + r) * p.unit * load(p.excess_gains + r);
      of_polynomial = min(excess * (to_low - slope * p.low) + slope * weighted, of_polynomial);
    }
    const Vec<double> bound = of_polynomial + load(p.rounding + r) * (reach + abs<double>(mean)) +
                              load(p.shift + r) * half_span;
    store(p.bounds + r, raise_magnitude(load(p.bounds + r), bound));
    const Vec<double> share = load(p.share + r);
    const Vec<double> output = p.centre + min(max(mean, splat(p.low)), splat(p.high));
    store(p.sums + r, share != 0 ? share * output : share);
  }
}

constexpr TokenKernels token_kernels() {
  TokenKernels kernels;
  kernels.centre = centre_tokens;
  kernels.sum_and_scale = sum_and_scale;
  kernels.tally = tally_ranges;
  kernels.divide = divide_column;
  return kernels;
}

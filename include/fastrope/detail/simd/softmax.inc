// The exponential, and the steps of the softmax that use it.

// Relative minimax polynomials for 2ˣ on [−1/2, 1/2], scaled to be exactly 1 at 0.
inline constexpr float exp2_float[] = {1.0F,           0.69314691740F, 0.24022118003F,
                                       0.05550712876F, 0.00967554064F, 0.00132764710F};
inline constexpr double exp2_double[] = {1.0,
                                         0.69314718055994531,
                                         0.24022650695910157,
                                         0.05550410866481995,
                                         0.009618129107588345,
                                         0.0013333558146786987,
                                         0.00015403530462486449,
                                         1.5252733491257226e-05,
                                         1.3215433110731858e-06,
                                         1.0178197924832744e-07,
                                         7.0741010162739573e-09,
                                         4.435250334422257e-10};

template <class Real, std::size_t Size>
[[gnu::always_inline]] inline Vec<Real> polynomial(const Real (&coefficients)[Size], Vec<Real> x) {
  Vec<Real> value = splat(coefficients[Size - 1]);
  FASTROPE_UNROLL
  for (std::size_t k = 2; k <= Size; ++k) value = fma(value, x, splat(coefficients[Size - k]));
  return value;
}

template <class Real>
inline constexpr int mantissa_bits = std::numeric_limits<Real>::digits - 1;
/// Adding this to a number of under a third its size leaves that number, rounded, in the low bits.
template <class Real>
inline constexpr auto shifter = static_cast<Real>(3 *
                                                  (std::uint64_t{1} << (mantissa_bits<Real> - 1)));
/// Weights stop well before the subnormal range, which would stall the products that follow; so
/// the floating-point mode need not be touched.
template <class Real>
inline constexpr Real least_exponent = sizeof(Real) == 4 ? -100 : -900;

/// 2^(x − r), to within 5 roundings, where `shift` is shifter − r for a whole number r.
template <class Real>
[[gnu::always_inline]] inline Vec<Real> shifted_exp2(Vec<Real> x, Vec<Real> shift) {
  const Vec<Real> shifted = x + shift;
  const Vec<Real> fraction = x - (shifted - shift);
  Vec<Real> power;
  if constexpr (sizeof(Real) == 4) {
    power = polynomial(exp2_float, fraction);
  } else {
    power = polynomial(exp2_double, fraction);
  }
  return bit_cast<Vec<Real>>(bit_cast<Bits<Real>>(power) +
                             (bit_cast<Bits<Real>>(shifted) << mantissa_bits<Real>));
}

/// 2ˣ for x ≤ 1, and exactly 0 below the least exponent.
template <class Real>
[[gnu::always_inline]] inline Vec<Real> exp2(Vec<Real> x) {
  const auto bits = bit_cast<Bits<Real>>(shifted_exp2<Real>(x, splat(shifter<Real>)));
  return bit_cast<Vec<Real>>(x > least_exponent<Real> ? bits : Bits<Real>{});
}

/// `Whole` rounds the maxima, so that they need no subtraction of their own, and raises the
/// smallest weights to the least exponent rather than clearing them.
template <class Real, bool Whole>
void exponentiate(const SoftmaxStep<Real>& step) {
  Vec<Real> maxima[panel_vectors];
  Vec<Real> sums[panel_vectors] = {};
  FASTROPE_UNROLL
  for (Index v = 0; v < panel_vectors; ++v) {
    maxima[v] = load(step.maxima + v * lanes<Real>);
    if constexpr (Whole) maxima[v] = (maxima[v] + shifter<Real>)-shifter<Real>;
  }
  Real* const end = step.scores + step.rows * panel<Real>;
  for (Real* row = step.scores; row != end; row += panel<Real>) {
    FASTROPE_UNROLL
    for (Index v = 0; v < panel_vectors; ++v) {
      const Vec<Real> x = load(row + v * lanes<Real>);
      const Vec<Real> weight = Whole ? shifted_exp2<Real>(max(x, maxima[v] + least_exponent<Real>),
                                                          shifter<Real> - maxima[v])
                                     : exp2<Real>(x - maxima[v]);
      store(row + v * lanes<Real>, weight);
      sums[v] += weight;
    }
  }
  FASTROPE_UNROLL
  for (Index v = 0; v < panel_vectors; ++v) {
    const Index lane = v * lanes<Real>;
    const Vec<Real> rescale = exp2<Real>(load(step.previous + lane) - maxima[v]);
    store(step.previous + lane, maxima[v]);
    store(step.rescale + lane, rescale);
    store(step.sums + lane, fma(rescale, load(step.sums + lane), sums[v]));
  }
}

template <class Real>
void softmax_step(const SoftmaxStep<Real>& step) {
  Vec<Real> sizes{};
  FASTROPE_UNROLL
  for (Index v = 0; v < panel_vectors; ++v) {
    const Vec<Real> maxima = load(step.maxima + v * lanes<Real>);
    sizes += max(maxima, -maxima);
  }
  const bool whole = step.unmasked && total<Real>(sizes) < Real{0x1p20F};
  whole ? exponentiate<Real, true>(step) : exponentiate<Real, false>(step);
}

template <class Real>
void raise_maxima(const Real* scores, Index rows, Real* maxima) {
  for (Index lane = 0; lane < panel<Real>; lane += lanes<Real>) {
    Vec<Real> largest = load(maxima + lane);
    for (Index r = 0; r < rows; ++r) largest = max(largest, load(scores + r * panel<Real> + lane));
    store(maxima + lane, largest);
  }
}

template <class Real>
void soft_cap(Real* scores, Index rows, Real cap) {
  constexpr Index terms = sizeof(Real) == 4 ? 8 : 15;
  Real inverses[terms];
  for (Index k = 0; k < terms; ++k) inverses[k] = 1 / static_cast<Real>(k + 1);
  const Real slope = 2 / cap;
  for (Index at = 0; at < rows * panel<Real>; at += lanes<Real>) {
    // tanh(w/2) = −(1 − eʷ) / (1 + eʷ) for w ≤ 0. Near 0 the difference comes from its own series.
    const Vec<Real> x = load(scores + at);
    const Vec<Real> w = max(x, -x) * -slope;
    const Vec<Real> near = max(w, splat<Real>(-1));
    Vec<Real> series{};
    for (Index k = terms; k-- > 0;) series = fma(series, near * inverses[k], near * inverses[k]);
    const Vec<Real> far = exp2<Real>(w * static_cast<Real>(1.4426950408889634)) - 1;
    const Vec<Real> less_one = w > Real{-0.5} ? series : far;
    const Vec<Real> negative = cap * less_one / (less_one + 2);
    store(scores + at, x > 0 ? -negative : negative);
  }
}

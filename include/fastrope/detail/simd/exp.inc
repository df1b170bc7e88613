// The exponential.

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
// The same on [0, 1].
inline constexpr float exp2_float_from_0[] = {1.0F,          0.693151295F,   0.240164444F,
                                              0.0557999127F, 0.00901703071F, 0.00186712993F};
// Cubics on the same two intervals, whose relative error is under 7.5e-5.
inline constexpr float exp2_cubic[] = {0.999927998F, 0.693260968F, 0.242611378F, 0.0551717728F};
inline constexpr float exp2_cubic_from_0[] = {0.999925196F, 0.695833683F, 0.226066738F,
                                              0.0780248269F};

/// values[k] = gain · p(x[k]). The gain is a power of two, and so adds no rounding. Several vectors
/// go through each step together, as one alone would wait for every result.
template <class Real, std::size_t Size, int Count>
[[gnu::always_inline]] inline void polynomial(const Real (&coefficients)[Size], Real gain,
                                              const Vec<Real> (&x)[Count],
                                              Vec<Real> (&values)[Count]) {
  FASTROPE_UNROLL
  for (int k = 0; k < Count; ++k) values[k] = splat(gain * coefficients[Size - 1]);
  FASTROPE_UNROLL
  for (std::size_t power = 2; power <= Size; ++power) {
    FASTROPE_UNROLL
    for (int k = 0; k < Count; ++k)
      values[k] = fma(values[k], x[k], splat(gain * coefficients[Size - power]));
  }
}

/// Adding this to a number of under a third its size leaves that number, rounded, in the low bits.
template <class Real>
inline constexpr auto shifter = static_cast<Real>(3 *
                                                  (std::uint64_t{1} << (mantissa_bits<Real> - 1)));
/// Weights stop well before the subnormal range, which would stall the products that follow; so
/// the floating-point mode need not be touched.
template <class Real>
inline constexpr Real least_exponent = sizeof(Real) == 4 ? -100 : -900;

/// x → weight_gain · 2ˣ for x ≤ 16, to within 5 roundings, and exactly 0 below the least exponent.
/// A `Cubic` adds its own error.
template <class Real, bool Cubic = false, int Count>
[[gnu::always_inline]] inline void to_weights(Vec<Real> (&x)[Count]) {
  Vec<Real> fractions[Count];
  Vec<Real> powers[Count];
#ifdef FASTROPE_USE_AVX512
  if constexpr (sizeof(Real) == 4) {
    constexpr int downwards = _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC;
    FASTROPE_UNROLL
    for (int k = 0; k < Count; ++k)
      fractions[k] = _mm512_maskz_reduce_ps(__mmask16{0xFFFF}, x[k], downwards);
    if constexpr (Cubic) polynomial(exp2_cubic_from_0, weight_gain<Real>, fractions, powers);
    if constexpr (!Cubic) polynomial(exp2_float_from_0, weight_gain<Real>, fractions, powers);
    FASTROPE_UNROLL
    for (int k = 0; k < Count; ++k) {
      x[k] = _mm512_maskz_scalef_ps(
          _mm512_cmp_ps_mask(x[k], splat(least_exponent<Real>), _CMP_GT_OQ), powers[k], x[k]);
    }
    return;
  }
#endif
  // The rounded x, less the least exponent, is written into the exponent field of a number: so the
  // least exponent gives 0, and the gain makes up for the field's bias.
  constexpr Real shift = shifter<Real> - least_exponent<Real>;
  constexpr auto gain =
      static_cast<Real>(weight_gain<Real> * (sizeof(Real) == 4 ? 0x1p27 : 0x1p123));
  FASTROPE_UNROLL
  for (int k = 0; k < Count; ++k) {
    const Vec<Real> clamped = max(x[k], splat(least_exponent<Real>));
    x[k] = clamped + shift;
    fractions[k] = clamped - (x[k] - shift);
  }
  if constexpr (Cubic) {
    polynomial(exp2_cubic, gain, fractions, powers);
  } else if constexpr (sizeof(Real) == 4) {
    polynomial(exp2_float, gain, fractions, powers);
  } else {
    polynomial(exp2_double, gain, fractions, powers);
  }
  FASTROPE_UNROLL
  for (int k = 0; k < Count; ++k)
    x[k] = powers[k] * bit_cast<Vec<Real>>(bit_cast<Bits<Real>>(x[k]) << mantissa_bits<Real>);
}

template <class Real>
[[gnu::always_inline]] inline Vec<Real> exp2(Vec<Real> x) {
  Vec<Real> one[] = {x};
  to_weights<Real>(one);
  return one[0] * (1 / weight_gain<Real>);
}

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

/// The gain is a power of two, and so adds no rounding.
template <class Real, std::size_t Size>
[[gnu::always_inline]] inline Vec<Real> polynomial(const Real (&coefficients)[Size], Real gain,
                                                   Vec<Real> x) {
  Vec<Real> value = splat(gain * coefficients[Size - 1]);
  FASTROPE_UNROLL
  for (std::size_t k = 2; k <= Size; ++k)
    value = fma(value, x, splat(gain * coefficients[Size - k]));
  return value;
}

/// Adding this to a number of under a third its size leaves that number, rounded, in the low bits.
template <class Real>
inline constexpr auto shifter = static_cast<Real>(3 *
                                                  (std::uint64_t{1} << (mantissa_bits<Real> - 1)));
/// Weights stop well before the subnormal range, which would stall the products that follow; so
/// the floating-point mode need not be touched.
template <class Real>
inline constexpr Real least_exponent = sizeof(Real) == 4 ? -100 : -900;

/// weight_gain · 2ˣ for x ≤ 16, to within 5 roundings, and exactly 0 below the least exponent.
template <class Real>
[[gnu::always_inline]] inline Vec<Real> weight_of(Vec<Real> x) {
#ifdef FASTROPE_USE_AVX512
  if constexpr (sizeof(Real) == 4) {
    constexpr int downwards = _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC;
    const Vec<Real> fraction = _mm512_maskz_reduce_ps(0xFFFF, x, downwards);
    return _mm512_maskz_scalef_ps(_mm512_cmp_ps_mask(x, splat(least_exponent<Real>), _CMP_GT_OQ),
                                  polynomial(exp2_float_from_0, weight_gain<Real>, fraction), x);
  }
#endif
  // The rounded x, less the least exponent, is written into the exponent field of a number: so the
  // least exponent gives 0, and the gain makes up for the field's bias.
  constexpr Real shift = shifter<Real> - least_exponent<Real>;
  constexpr auto gain =
      static_cast<Real>(weight_gain<Real> * (sizeof(Real) == 4 ? 0x1p27 : 0x1p123));
  x = max(x, splat(least_exponent<Real>));
  const Vec<Real> shifted = x + shift;
  const Vec<Real> fraction = x - (shifted - shift);
  const auto power = bit_cast<Vec<Real>>(bit_cast<Bits<Real>>(shifted) << mantissa_bits<Real>);
  if constexpr (sizeof(Real) == 4) {
    return power * polynomial(exp2_float, gain, fraction);
  } else {
    return power * polynomial(exp2_double, gain, fraction);
  }
}

template <class Real>
[[gnu::always_inline]] inline Vec<Real> exp2(Vec<Real> x) {
  return weight_of<Real>(x) * (1 / weight_gain<Real>);
}

// Vector types, and the few operations whose best spelling depends on the instruction set.

template <class T, int Lanes>
struct VectorOf {
  typedef T Type __attribute__((vector_size(sizeof(T) * Lanes)));  // NOLINT(modernize-use-using)
};
template <class T, int Lanes>
using Pack = typename VectorOf<T, Lanes>::Type;

template <class Real>
inline constexpr int lanes = FASTROPE_VECTOR_BYTES / sizeof(Real);
template <class Real>
using Vec = Pack<Real, lanes<Real>>;
template <class Real>
using Bits = Pack<std::conditional_t<sizeof(Real) == 4, std::uint32_t, std::uint64_t>, lanes<Real>>;

// A register tile is six rows of a panel: 12 of 16 registers, or 24 of 32.
#if FASTROPE_VECTOR_BYTES == 64 || defined(__aarch64__)
inline constexpr int panel_vectors = 4;
#else
inline constexpr int panel_vectors = 2;
#endif
template <class Real>
inline constexpr Index panel = Index{panel_vectors} * lanes<Real>;

/// 128 bits: what shuffles within a wider vector act on, and the step of a short row.
template <class Real>
inline constexpr int side = 16 / sizeof(Real);
template <class Real>
using Short = Pack<Real, side<Real>>;

template <class V>
using lanes_of = std::make_integer_sequence<int, sizeof(V) / sizeof(V{}[0])>;

template <class Real>
inline constexpr int mantissa_bits = std::numeric_limits<Real>::digits - 1;

template <class To, class From>
[[gnu::always_inline]] inline To bit_cast(const From& from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

template <class V>
[[gnu::always_inline]] inline V load_as(const void* from) {
  V value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

template <class Real>
[[gnu::always_inline]] inline Vec<Real> load(const Real* from) {
  return load_as<Vec<Real>>(from);
}

template <class Real, class V>
[[gnu::always_inline]] inline void store(Real* to, V value) {
  std::memcpy(to, &value, sizeof value);
}

template <class Real>
[[gnu::always_inline]] inline Vec<Real> splat(Real value) {
  return value - Vec<Real>{};
}

template <int... Lane, class V>
[[gnu::always_inline]] inline V shuffle(V a, V b) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Lane...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Lane...});
#endif
}

template <class V>
[[gnu::always_inline]] inline V fma(V a, V b, V c) {
  [[maybe_unused]] constexpr bool single = sizeof(a[0]) == 4;
#if defined(FASTROPE_USE_AVX512)
  if constexpr (single) return _mm512_fmadd_ps(a, b, c);
  if constexpr (!single) return _mm512_fmadd_pd(a, b, c);
#elif defined(FASTROPE_USE_AVX2)
  if constexpr (single) return _mm256_fmadd_ps(a, b, c);
  if constexpr (!single) return _mm256_fmadd_pd(a, b, c);
#elif defined(__aarch64__)
  if constexpr (single) return vfmaq_f32(c, a, b);
  if constexpr (!single) return vfmaq_f64(c, a, b);
#else
  return a * b + c;
#endif
}

/// sum += a · b, in the register of the sum: left to itself, GCC moves the sums of a full register
/// tile about and spills some.
template <class V>
[[gnu::always_inline]] inline void accumulate(V& sum, V a, V b) {
#if (defined(FASTROPE_USE_AVX2) || defined(FASTROPE_USE_AVX512)) && !defined(__clang__)
  if constexpr (sizeof(a[0]) == 4) {
    asm("vfmadd231ps {%2, %1, %0|%0, %1, %2}" : "+v"(sum) : "v"(a), "v"(b));
  } else {
    asm("vfmadd231pd {%2, %1, %0|%0, %1, %2}" : "+v"(sum) : "v"(a), "v"(b));
  }
#else
  sum = fma(a, b, sum);
#endif
}

template <class V>
[[gnu::always_inline]] inline V max(V a, V b) {
  [[maybe_unused]] constexpr bool single = sizeof(a[0]) == 4;
#if defined(FASTROPE_USE_AVX512)  // The unmasked forms trip a false warning in GCC 12.
  if constexpr (single) return _mm512_maskz_max_ps(0xFFFF, a, b);
  if constexpr (!single) return _mm512_maskz_max_pd(0xFF, a, b);
#elif defined(FASTROPE_USE_AVX2)
  if constexpr (single) return _mm256_max_ps(a, b);
  if constexpr (!single) return _mm256_max_pd(a, b);
#elif defined(__x86_64__) && FASTROPE_VECTOR_BYTES == 16
  if constexpr (single) return _mm_max_ps(a, b);
  if constexpr (!single) return _mm_max_pd(a, b);
#else
  return a > b ? a : b;
#endif
}

template <class Real>
[[gnu::always_inline]] inline Vec<Real> abs(Vec<Real> value) {
  return bit_cast<Vec<Real>>(bit_cast<Bits<Real>>(value) & ~bit_cast<Bits<Real>>(splat(-Real{0})));
}

/// The larger of `largest` and |value|, where NaN does not matter.
template <class Real>
[[gnu::always_inline]] inline Vec<Real> max_of_abs(Vec<Real> largest, Vec<Real> value) {
#ifdef FASTROPE_USE_AVX512
  constexpr int larger_magnitude = 0xB;
  if constexpr (sizeof(Real) == 4)
    return _mm512_maskz_range_ps(__mmask16{0xFFFF}, largest, value, larger_magnitude);
#endif
  return max(largest, abs<Real>(value));
}

/// The larger of `largest` and |value|, and NaN if either is: numbers without a sign are in the
/// order of their bits, with NaN above infinity.
template <class V>
[[gnu::always_inline]] inline V raise_magnitude(V largest, V value) {
  using Signed = decltype(largest < value);
  const auto a = bit_cast<Signed>(largest);
  // The mask is a scalar, as nvcc aborts on one that is made from the vector −0.
  using Integer = std::conditional_t<sizeof(value[0]) == 4, std::int32_t, std::int64_t>;
  const Signed b = bit_cast<Signed>(value) & std::numeric_limits<Integer>::max();
  return bit_cast<V>(a > b ? a : b);
}

/// A bit for each lane in which a > b.
template <class Real>
[[gnu::always_inline]] inline unsigned lanes_above(Vec<Real> a, Vec<Real> b) {
  [[maybe_unused]] constexpr bool single = sizeof(Real) == 4;
#if defined(FASTROPE_USE_AVX512)
  if constexpr (single) return _mm512_cmp_ps_mask(a, b, _CMP_GT_OQ);
  if constexpr (!single) return _mm512_cmp_pd_mask(a, b, _CMP_GT_OQ);
#elif defined(FASTROPE_USE_AVX2)
  if constexpr (single) return static_cast<unsigned>(_mm256_movemask_ps(bit_cast<__m256>(a > b)));
  if constexpr (!single) return static_cast<unsigned>(_mm256_movemask_pd(bit_cast<__m256d>(a > b)));
#else
  const auto above = a > b;
  unsigned bits = 0;
  FASTROPE_UNROLL
  for (int lane = 0; lane < lanes<Real>; ++lane)
    bits |= static_cast<unsigned>(above[lane]) & 1U << lane;
  return bits;
#endif
}

template <int Distance, class V, int... Lane>
[[gnu::always_inline]] inline V swap_lanes(V value, std::integer_sequence<int, Lane...>) {
  return shuffle<(Lane ^ Distance)...>(value, value);
}

/// Each lane gets that which is `Distance` away, a power of two.
template <int Distance, class V>
[[gnu::always_inline]] inline V swap_lanes(V value) {
  return swap_lanes<Distance>(value, lanes_of<V>{});
}

enum class Across { sum, maximum, magnitude };

/// One number from all the lanes, by halving.
template <Across How, class V, int Distance = sizeof(V) / sizeof(V{}[0]) / 2>
[[gnu::always_inline]] inline auto across(V value) {
  if constexpr (Distance == 0) {
    return value[0];
  } else if constexpr (How == Across::sum) {
    return across<How, V, Distance / 2>(value + swap_lanes<Distance>(value));
  } else if constexpr (How == Across::maximum) {
    return across<How, V, Distance / 2>(max(value, swap_lanes<Distance>(value)));
  } else {
    return across<How, V, Distance / 2>(raise_magnitude(value, swap_lanes<Distance>(value)));
  }
}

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

enum class Half : std::uint16_t {};
enum class Bfloat : std::uint16_t {};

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

/// A vector of floats from as many 16-bit numbers.
template <class Stored>
[[gnu::always_inline]] inline Vec<float> widen(const Stored* from) {
  constexpr bool is_half = std::is_same_v<Stored, Half>;
#if defined(FASTROPE_USE_AVX512)
  if constexpr (is_half) return _mm512_maskz_cvtph_ps(0xFFFF, load_as<__m256i>(from));
  const auto bits =
      bit_cast<Bits<float>>(_mm512_maskz_cvtepu16_epi32(0xFFFF, load_as<__m256i>(from)));
#elif defined(FASTROPE_USE_AVX2)
  if constexpr (is_half) return _mm256_cvtph_ps(load_as<__m128i>(from));
  const auto bits = bit_cast<Bits<float>>(_mm256_cvtepu16_epi32(load_as<__m128i>(from)));
#else
  const auto bits =
      __builtin_convertvector(load_as<Pack<std::uint16_t, lanes<float>>>(from), Bits<float>);
#endif
  if constexpr (!is_half) return bit_cast<Vec<float>>(bits << 16);
  // Move the exponent from bias 15 to 127, or to all ones. A subnormal half is an integer · 2⁻²⁴.
  const Bits<float> size = bits & 0x7FFF;
  const Bits<float> normal =
      (size << 13) + (size >= 0x7C00 ? size * 0 + (224U << 23) : size * 0 + (112U << 23));
  const Vec<float> small = (bit_cast<Vec<float>>(size | 0x4B000000U) - 0x1p23F) * 0x1p-24F;
  return bit_cast<Vec<float>>((size < 0x400 ? bit_cast<Bits<float>>(small) : normal) |
                              ((bits ^ size) << 16));
}

/// A vector of Real from as many elements of the same type, or of floats from 16-bit ones.
template <class Real, class Stored>
[[gnu::always_inline]] inline Vec<Real> load_stored(const Stored* from) {
  if constexpr (std::is_same_v<Real, Stored>) {
    return load(from);
  } else {
    return widen(from);
  }
}

/// Adds the halves of a vector until 128 bits are left.
template <class Real, class V>
[[gnu::always_inline]] inline auto fold(V value) {
  if constexpr (sizeof(V) == 16) {
    return value;
#if defined(FASTROPE_USE_AVX2) || defined(FASTROPE_USE_AVX512)
  } else if constexpr (sizeof(V) == 32) {
    using Part = Pack<Real, 16 / sizeof(Real)>;
    const auto whole = bit_cast<__m256>(value);
    return bit_cast<Part>(_mm256_castps256_ps128(whole)) +
           bit_cast<Part>(_mm256_extractf128_ps(whole, 1));
#endif
  } else {
    using Part = Pack<Real, sizeof(V) / sizeof(Real) / 2>;
    return fold<Real>(load_as<Part>(&value) +
                      load_as<Part>(reinterpret_cast<const Part*>(&value) + 1));
  }
}

template <class Real>
[[gnu::always_inline]] inline Real total(Vec<Real> value) {
  const auto folded = fold<Real>(value);
  if constexpr (sizeof(Real) == 4) return (folded[0] + folded[1]) + (folded[2] + folded[3]);
  return folded[0] + folded[1];
}

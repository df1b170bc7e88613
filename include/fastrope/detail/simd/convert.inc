// Between the caller's element types and the working precision.

enum class Half : std::uint16_t {};
enum class Bfloat : std::uint16_t {};

/// Unsigned integers of 8 or 16 bits, each in a lane of 32.
template <class Stored>
[[gnu::always_inline]] inline Bits<float> spread(const Stored* from) {
  [[maybe_unused]] constexpr bool bytes = sizeof(Stored) == 1;
#if defined(FASTROPE_USE_AVX512)
  if constexpr (bytes)
    return bit_cast<Bits<float>>(_mm512_maskz_cvtepu8_epi32(0xFFFF, load_as<__m128i>(from)));
  return bit_cast<Bits<float>>(_mm512_maskz_cvtepu16_epi32(0xFFFF, load_as<__m256i>(from)));
#elif defined(FASTROPE_USE_AVX2)
  if constexpr (bytes)
    return bit_cast<Bits<float>>(_mm256_cvtepu8_epi32(_mm_cvtsi64_si128(load_as<long long>(from))));
  return bit_cast<Bits<float>>(_mm256_cvtepu16_epi32(load_as<__m128i>(from)));
#else
  using Integer = std::conditional_t<bytes, std::uint8_t, std::uint16_t>;
  return __builtin_convertvector(load_as<Pack<Integer, lanes<float>>>(from), Bits<float>);
#endif
}

[[gnu::always_inline]] inline Vec<float> widen(const bool* from) {
  return spread(from) == 0 ? splat(-__builtin_inff()) : Vec<float>{};
}

[[gnu::always_inline]] inline Vec<float> widen(const Bfloat* from) {
  return bit_cast<Vec<float>>(spread(from) << 16);
}

[[gnu::always_inline]] inline Vec<float> widen(const Half* from) {
#if defined(FASTROPE_USE_AVX512)
  return _mm512_maskz_cvtph_ps(0xFFFF, load_as<__m256i>(from));
#elif defined(FASTROPE_USE_AVX2)
  return _mm256_cvtph_ps(load_as<__m128i>(from));
#else
  // Move the exponent from bias 15 to 127, or to all ones. A subnormal half is an integer · 2⁻²⁴.
  const Bits<float> bits = spread(from);
  const Bits<float> size = bits & 0x7FFF;
  const Bits<float> normal =
      (size << 13) + (size >= 0x7C00 ? size * 0 + (224U << 23) : size * 0 + (112U << 23));
  const Vec<float> tiny = (bit_cast<Vec<float>>(size | 0x4B000000U) - 0x1p23F) * 0x1p-24F;
  return bit_cast<Vec<float>>((size < 0x400 ? bit_cast<Bits<float>>(tiny) : normal) |
                              ((bits ^ size) << 16));
#endif
}

/// Signed bytes as floats.
[[gnu::always_inline]] inline Vec<float> widen(const std::int8_t* from) {
  using Integers = Pack<std::int32_t, lanes<float>>;
#if defined(FASTROPE_USE_AVX512)
  const auto wide = bit_cast<Integers>(_mm512_maskz_cvtepi8_epi32(0xFFFF, load_as<__m128i>(from)));
#elif defined(FASTROPE_USE_AVX2)
  const auto wide =
      bit_cast<Integers>(_mm256_cvtepi8_epi32(_mm_cvtsi64_si128(load_as<long long>(from))));
#else
  const auto wide = bit_cast<Integers>(spread(from) << 24) >> 24;
#endif
  return __builtin_convertvector(wide, Vec<float>);
}

/// A block's scale in every lane.
[[gnu::always_inline]] inline Vec<float> scale_of(const Q8Block& block) {
  const auto halves = Pack<std::uint16_t, lanes<float>>{} + load_as<std::uint16_t>(&block.scale);
  return widen(reinterpret_cast<const Half*>(&halves));
}

/// How many adjacent vectors of a stored row share a scale. Loops take that many in a step.
template <class Stored>
inline constexpr Index vectors_per_step =
    std::is_same_v<Stored, Q8Block> ? Q8Block::size / lanes<float> : 1;

/// The part of a stored row from a column on, which in q8_0 is the first of a block.
template <class Stored>
[[gnu::always_inline]] inline const void* row_from(const void* row, Index column) {
  constexpr std::size_t each = std::is_same_v<Stored, Q8Block> ? Q8Block::size : 1;
  return static_cast<const Stored*>(row) + to_size(column) / each;
}

/// The vector that starts at a column of a stored row: of the same type, or of floats from a
/// narrower one. In q8_0 the column is a multiple of the lanes, and the product is exact.
template <class Real, class Stored>
[[gnu::always_inline]] inline Vec<Real> load_stored(const void* row, Index column) {
  if constexpr (std::is_same_v<Real, Stored>) {
    return load(static_cast<const Real*>(row) + column);
  } else if constexpr (std::is_same_v<Stored, Q8Block>) {
    const Q8Block& block = static_cast<const Q8Block*>(row)[to_size(column) / Q8Block::size];
    return scale_of(block) * widen(block.values + to_size(column) % Q8Block::size);
  } else {
    return widen(static_cast<const Stored*>(row) + column);
  }
}

/// Converts `Count` elements, which for a type narrower than float are a vector of floats.
template <int Count, class Real, class Stored>
[[gnu::always_inline]] inline void convert_vector(const Stored* from, Real* to) {
  if constexpr (sizeof(Stored) < 4) {
    const auto converted = __builtin_convertvector(widen(from), Pack<Real, Count>);
    std::memcpy(to, &converted, sizeof converted);
#if defined(FASTROPE_USE_AVX2) || defined(FASTROPE_USE_AVX512)  // GCC would convert half at a time.
  } else if constexpr (sizeof(Real) > sizeof(Stored) && Count == 4) {
    store(to, _mm256_cvtps_pd(load_as<__m128>(from)));
#endif
#ifdef FASTROPE_USE_AVX512
  } else if constexpr (sizeof(Real) > sizeof(Stored) && Count == 8) {
    store(to, _mm512_maskz_cvtps_pd(0xFF, load_as<__m256>(from)));
#endif
  } else {
    store(to, __builtin_convertvector(load_as<Pack<Stored, Count>>(from), Pack<Real, Count>));
  }
}

template <class Real, class Stored>
void convert(const StoredRows& source, Real* out, Index out_stride) {
  constexpr int step = sizeof(Stored) < 4 ? lanes<float> : std::min(lanes<Real>, lanes<Stored>);
  const StoredRows rows = source;
  for (Index j = 0; j < rows.count; ++j) {
    const Stored* const from = static_cast<const Stored*>(rows.data) + j * rows.stride;
    Real* const to = out + j * out_stride;
    Index c = 0;
    for (; sizeof(Real) == 4 && sizeof(Stored) % 2 == 0 && sizeof(Stored) <= 4 &&
           c + panel<float> <= rows.width;
         c += panel<float>) {
      FASTROPE_UNROLL
      for (Index at = 0; at < panel<float>; at += step)
        convert_vector<step>(from + c + at, to + c + at);
    }
    for (; c + step <= rows.width; c += step) convert_vector<step>(from + c, to + c);
    if constexpr (sizeof(Stored) >= 4) {
      for (; step > 4 && c + 4 <= rows.width; c += 4)
        convert_vector<std::min(step, 4)>(from + c, to + c);
      for (; c < rows.width; ++c) to[c] = static_cast<Real>(from[c]);
    } else if (c < rows.width) {
      Stored rest[step] = {};
      Real converted[step];
      std::memcpy(rest, from + c, to_size(rows.width - c) * sizeof(Stored));
      convert_vector<step>(rest, converted);
      std::memcpy(to + c, converted, to_size(rows.width - c) * sizeof(Real));
    }
  }
}

/// As convert, from q8_0. Blocks are whole, so a vector may be read beyond the columns wanted.
template <class Real>
void dequantise(const StoredRows& source, Real* out, Index out_stride) {
  constexpr Index step = lanes<float>;
  const StoredRows rows = source;
  const Index first = rows.first_in_block;
  const Index end = first + rows.width;
  for (Index j = 0; j < rows.count; ++j, out += out_stride) {
    const Q8Block* const row = static_cast<const Q8Block*>(rows.data) + j * (rows.stride >> 5);
    for (Index c = first & -step; c < end; c += step) {
      const Vec<float> numbers = load_stored<float, Q8Block>(row, c);
      if (c >= first && c + step <= end) {
        const auto converted = __builtin_convertvector(numbers, Pack<Real, step>);
        std::memcpy(out + (c - first), &converted, sizeof converted);
      } else {
        for (Index at = std::max(c, first); at < std::min(c + step, end); ++at)
          out[at - first] = numbers[at - c];
      }
    }
  }
}

/// The nearest 16-bit numbers, ties to even, for floats that are not NaN.
template <class Stored>
[[gnu::always_inline]] inline auto nearest(Vec<float> value) {
  using Result = Pack<std::uint16_t, lanes<float>>;
  const auto bits = bit_cast<Bits<float>>(value);
  if constexpr (std::is_same_v<Stored, Bfloat>) {
    return __builtin_convertvector((bits + 0x7FFF + (bits >> 16 & 1)) >> 16, Result);
  } else {
#if defined(FASTROPE_USE_AVX512)
    return bit_cast<Result>(_mm512_maskz_cvtps_ph(0xFFFF, value, _MM_FROUND_TO_NEAREST_INT));
#elif defined(FASTROPE_USE_AVX2)
    return bit_cast<Result>(_mm256_cvtps_ph(value, _MM_FROUND_TO_NEAREST_INT));
#else
    // Adding 1/2 leaves a subnormal half in the low bits, as a multiple of 2⁻²⁴.
    const Bits<float> size = bits & 0x7FFFFFFF;
    const Bits<float> normal = (size - (112U << 23) + 0xFFF + (size >> 13 & 1)) >> 13;
    const Bits<float> tiny = bit_cast<Bits<float>>(abs<float>(value) + 0.5F) - 0x3F000000U;
    const Bits<float> capped = normal < 0x7C00 ? normal : size * 0 + 0x7C00;
    return __builtin_convertvector((size < 113U << 23 ? tiny : capped) | (bits ^ size) >> 16,
                                   Result);
#endif
  }
}

template <class Stored>
void narrow(const StoredRows& rows, void* out, Index out_stride) {
  for (Index j = 0; j < rows.count; ++j) {
    const float* const from = static_cast<const float*>(rows.data) + j * rows.stride;
    Stored* const to = static_cast<Stored*>(out) + j * out_stride;
    Index c = 0;
    for (; c + lanes<float> <= rows.width; c += lanes<float>)
      store(to + c, nearest<Stored>(load(from + c)));
    for (; c < rows.width; ++c) to[c] = Stored{nearest<Stored>(splat(from[c]))[0]};
  }
}

template <class Real>
void blend(double* totals, double kept, const Real* values, double added, Index count) {
  Index c = 0;
  for (; c + lanes<double> <= count; c += lanes<double>) {
    double wide[lanes<double>];
    convert_vector<lanes<double>>(values + c, wide);
    store(totals + c, load(totals + c) * kept + load(wide) * added);
  }
  for (; c < count; ++c) totals[c] = totals[c] * kept + static_cast<double>(values[c]) * added;
}

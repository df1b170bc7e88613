// Passes over whole tokens: conversion, rotation, transposition and measurement.

/// As many elements as fill one vector of the wider type, or of floats from 16-bit numbers.
template <class Real, class Stored>
inline constexpr int convert_step = sizeof(Stored) == 2 ? lanes<float>
                                                        : std::min(lanes<Real>, lanes<Stored>);

template <class Real, class Stored>
[[gnu::always_inline]] inline void convert_vector(const Stored* from, Real* to) {
  using To = Pack<Real, convert_step<Real, Stored>>;
  if constexpr (sizeof(Stored) == 2) {
    const auto converted = __builtin_convertvector(widen(from), To);
    std::memcpy(to, &converted, sizeof converted);
#ifdef FASTROPE_USE_AVX2  // GCC would convert two at a time.
  } else if constexpr (sizeof(Real) > sizeof(Stored)) {
    store(to, _mm256_cvtps_pd(load_as<__m128>(from)));
#endif
  } else {
    store(to, __builtin_convertvector(load_as<Pack<Stored, convert_step<Real, Stored>>>(from), To));
  }
}

template <class Real, class Stored>
void convert(const StoredRows& rows, Real* out, Index out_stride) {
  constexpr Index step = convert_step<Real, Stored>;
  const Index width = rows.width;
  const auto* in = static_cast<const Stored*>(rows.data);
  for (Index j = 0; j < rows.count; ++j) {
    const Stored* const from = in + j * rows.stride;
    Real* const to = out + j * out_stride;
    Index c = 0;
    for (; c + step <= width; c += step) convert_vector(from + c, to + c);
    if constexpr (sizeof(Stored) != 2) {
      for (; c < width; ++c) to[c] = static_cast<Real>(from[c]);
    } else if (c < width) {
      Stored rest[step] = {};
      Real converted[step];
      std::memcpy(rest, from + c, to_size(width - c) * sizeof(Stored));
      convert_vector(rest, converted);
      std::memcpy(to + c, converted, to_size(width - c) * sizeof(Real));
    }
  }
}

template <class V, int... Lane>
[[gnu::always_inline]] inline V swap_neighbours(V value, std::integer_sequence<int, Lane...>) {
  return shuffle<(Lane ^ 1)...>(value, value);
}

template <class Real>
void turn(Real* rows, Index stride, Index count, Index size, bool interleaved, const Real* turns,
          Index turn_stride) {
  const Index partner = interleaved ? 1 : size / 2;
  const Index end = interleaved ? size : size / 2;
  for (Index j = 0; j < count; ++j) {
    Real* const x = rows + j * stride;
    const Real* const cos = turns + j * turn_stride;
    const Real* const sin = cos + size;
    Index c = 0;
    for (; c + lanes<Real> <= end; c += lanes<Real>) {
      const Vec<Real> a = load(x + c);
      const Vec<Real> cosines = load(cos + c);
      const Vec<Real> sines = load(sin + c);
      const Vec<Real> b = interleaved
                              ? swap_neighbours(a, std::make_integer_sequence<int, lanes<Real>>())
                              : load(x + c + partner);
      store(x + c, fma(a, cosines, b * sines));
      if (!interleaved) store(x + c + partner, fma(b, cosines, -a * sines));
    }
    for (; c < end; c += interleaved ? 2 : 1) {
      const Real a = x[c];
      const Real b = x[c + partner];
      x[c] = a * cos[c] + b * sin[c];
      x[c + partner] = b * cos[c] - a * sin[c];
    }
  }
}

/// Transposes a square of 128-bit rows in place.
template <class V, std::size_t Size>
[[gnu::always_inline]] inline void transpose_square(V (&x)[Size]) {
  if constexpr (Size == 2) {
    const V first = shuffle<0, 2>(x[0], x[1]);
    x[1] = shuffle<1, 3>(x[0], x[1]);
    x[0] = first;
  } else {
    const V low[] = {shuffle<0, 4, 1, 5>(x[0], x[1]), shuffle<0, 4, 1, 5>(x[2], x[3])};
    const V high[] = {shuffle<2, 6, 3, 7>(x[0], x[1]), shuffle<2, 6, 3, 7>(x[2], x[3])};
    x[0] = shuffle<0, 1, 4, 5>(low[0], low[1]);
    x[1] = shuffle<2, 3, 6, 7>(low[0], low[1]);
    x[2] = shuffle<0, 1, 4, 5>(high[0], high[1]);
    x[3] = shuffle<2, 3, 6, 7>(high[0], high[1]);
  }
}

template <class Real>
void transpose(const StoredRows& in, Real gain, Real* out, Index out_stride) {
  constexpr Index side = 16 / sizeof(Real);
  using Row = Pack<Real, side>;
  const auto* const from = static_cast<const Real*>(in.data);
  const Index stride = in.stride;
  const Index count = in.count;
  const Index width = in.width;
  if (count < side || width < side) {
    for (Index r = 0; r < count; ++r) {
      for (Index c = 0; c < width; ++c) out[c * out_stride + r] = gain * from[r * stride + c];
    }
    return;
  }
  // A ragged edge takes a square that overlaps the one before.
  for (Index row = 0; row < count; row += side) {
    const Index r = std::min(row, count - side);
    for (Index column = 0; column < width; column += side) {
      const Index c = std::min(column, width - side);
      Row square[side];
      FASTROPE_UNROLL
      for (Index k = 0; k < side; ++k) square[k] = load_as<Row>(from + (r + k) * stride + c) * gain;
      transpose_square(square);
      FASTROPE_UNROLL
      for (Index k = 0; k < side; ++k) store(out + (c + k) * out_stride + r, square[k]);
    }
  }
}

template <class Real>
void measure(const StoredRows& rows, Magnitudes<Real>& found) {
  Magnitudes<Real> result = found;
  Vec<Real> entries{};
  for (Index j = 0; j < rows.count; ++j) {
    const Real* const x = static_cast<const Real*>(rows.data) + j * rows.stride;
    Vec<Real> squares{};
    Index c = 0;
    for (; c + lanes<Real> <= rows.width; c += lanes<Real>) {
      const Vec<Real> square = load(x + c) * load(x + c);
      squares += square;
      entries = max(entries, square);
    }
    Real norm = total<Real>(squares);
    for (; c < rows.width; ++c) {
      norm += x[c] * x[c];
      if (x[c] * x[c] > result.squared_entry) result.squared_entry = x[c] * x[c];
    }
    result.squared_norm = norm > result.squared_norm ? norm : result.squared_norm;
    result.poison += norm * 0;
  }
  for (int lane = 0; lane < lanes<Real>; ++lane) {
    if (entries[lane] > result.squared_entry) result.squared_entry = entries[lane];
  }
  found = result;
}

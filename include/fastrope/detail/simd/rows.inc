// Passes that change or rearrange whole rows.

/// Rotates from coordinate c on, for as long as whole vectors V fit. Returns where it stopped.
template <class V, class Real>
[[gnu::always_inline]] inline Index rotate_vectors(Real* x, const Real* first, const Real* second,
                                                   Index size, bool interleaved, Index c) {
  constexpr Index step = sizeof(V) / sizeof(Real);
  for (; interleaved && c + step <= size; c += step) {
    V a = load_as<V>(x + c);
    a = a * load_as<V>(first + c) + swap_lanes<1>(a) * load_as<V>(first + size + c);
    store(x + c, a * load_as<V>(second + c) + swap_lanes<1>(a) * load_as<V>(second + size + c));
  }
  for (; !interleaved && c + step <= size / 2; c += step) {
    const V a = load_as<V>(x + c);
    const V b = load_as<V>(x + c + size / 2);
    const V turned_a = a * load_as<V>(first + c) + b * load_as<V>(first + size + c);
    const V turned_b = b * load_as<V>(first + c) - a * load_as<V>(first + size + c);
    store(x + c, turned_a * load_as<V>(second + c) + turned_b * load_as<V>(second + size + c));
    store(x + c + size / 2,
          turned_b * load_as<V>(second + c) - turned_a * load_as<V>(second + size + c));
  }
  return c;
}

template <class Real>
void rotate(const Rotation<Real>& rotation) {
  const auto [rows, interleaved, turns] = rotation;
  const Index size = rows.width;
  const Index partner = interleaved ? 1 : size / 2;
  const Index end = interleaved ? size : size / 2;
  for (Index j = 0; j < rows.count; ++j) {
    Real* const x = rows.data + j * rows.stride;
    Index c = rotate_vectors<Vec<Real>>(x, turns[2 * j], turns[2 * j + 1], size, interleaved, 0);
    if (c == end) continue;
    if constexpr (lanes<Real> != side<Real>)
      c = rotate_vectors<Short<Real>>(x, turns[2 * j], turns[2 * j + 1], size, interleaved, c);
    for (; c < end; c += interleaved ? 2 : 1) {
      for (Index step = 0; step < 2; ++step) {
        const Real* const cos = turns[2 * j + step];
        const Real a = x[c];
        x[c] = a * cos[c] + x[c + partner] * cos[size + c];
        x[c + partner] = x[c + partner] * cos[c] - a * cos[size + c];
      }
    }
  }
}

/// Within each 128 bits, takes runs of `Run` lanes from a and b in turn: from their low halves, or
/// from their high ones.
template <int Run, int High, class V, int... Lane>
[[gnu::always_inline]] inline V interleave(V a, V b, std::integer_sequence<int, Lane...>) {
  constexpr int each = 16 / sizeof(a[0]);
  constexpr int count = sizeof...(Lane);
  return shuffle<(Lane / each * each + High * each / 2 + Lane % each / (2 * Run) * Run +
                  Lane % Run + Lane / Run % 2 * count)...>(a, b);
}

/// Transposes each of the squares that lie side by side in these rows, 128 bits wide.
template <class V, std::size_t Size>
[[gnu::always_inline]] inline void transpose_squares(V (&x)[Size]) {
  constexpr lanes_of<V> all;
  const V low = interleave<1, 0>(x[0], x[1], all);
  const V high = interleave<1, 1>(x[0], x[1], all);
  if constexpr (Size == 2) {
    x[0] = low;
    x[1] = high;
  } else {
    const V next_low = interleave<1, 0>(x[2], x[3], all);
    const V next_high = interleave<1, 1>(x[2], x[3], all);
    x[0] = interleave<2, 0>(low, next_low, all);
    x[1] = interleave<2, 1>(low, next_low, all);
    x[2] = interleave<2, 0>(high, next_high, all);
    x[3] = interleave<2, 1>(high, next_high, all);
  }
}

/// A vector V from pieces of 128 bits that are `stride` apart.
template <class V, class Real>
[[gnu::always_inline]] inline V gather_pieces(const Real* from, [[maybe_unused]] Index stride) {
  if constexpr (sizeof(V) == 16) {
    return load_as<V>(from);
  } else {
#if defined(FASTROPE_USE_AVX512)
    __m512 all = _mm512_maskz_broadcast_f32x4(0xFFFF, load_as<__m128>(from));
    all = _mm512_mask_broadcast_f32x4(all, 0x00F0, load_as<__m128>(from + stride));
    all = _mm512_mask_broadcast_f32x4(all, 0x0F00, load_as<__m128>(from + 2 * stride));
    return bit_cast<V>(
        _mm512_mask_broadcast_f32x4(all, 0xF000, load_as<__m128>(from + 3 * stride)));
#elif defined(FASTROPE_USE_AVX2)
    return bit_cast<V>(_mm256_insertf128_ps(_mm256_castps128_ps256(load_as<__m128>(from)),
                                            load_as<__m128>(from + stride), 1));
#else
    Short<Real> pieces[sizeof(V) / 16];
    for (Index at = 0; at < Index{sizeof(V) / 16}; ++at)
      pieces[at] = load_as<Short<Real>>(from + at * stride);
    return load_as<V>(pieces);
#endif
  }
}

/// Writes whole vectors V. A ragged edge takes a piece that overlaps the one before.
template <class V, class Real>
[[gnu::always_inline]] inline void transpose_as(const StoredRows in, Real* out, Index out_stride) {
  constexpr Index height = sizeof(V) / sizeof(Real);
  for (Index row = 0; row < in.count; row += height) {
    const Index r = std::min(row, in.count - height);
    for (Index column = 0; column < in.width; column += side<Real>) {
      const Index c = std::min(column, in.width - side<Real>);
      const Real* const from = static_cast<const Real*>(in.data) + r * in.stride + c;
      V squares[side<Real>];
      FASTROPE_UNROLL
      for (Index k = 0; k < side<Real>; ++k)
        squares[k] = gather_pieces<V>(from + k * in.stride, side<Real> * in.stride);
      transpose_squares(squares);
      FASTROPE_UNROLL
      for (Index k = 0; k < side<Real>; ++k) store(out + (c + k) * out_stride + r, squares[k]);
    }
  }
}

template <class Real>
void transpose(const StoredRows& in, Real* out, Index out_stride) {
  if (in.count < side<Real> || in.width < side<Real>) {
    for (Index r = 0; r < in.count; ++r) {
      for (Index c = 0; c < in.width; ++c)
        out[c * out_stride + r] = static_cast<const Real*>(in.data)[r * in.stride + c];
    }
  } else if (lanes<Real> == side<Real> || in.count < lanes<Real>) {
    transpose_as<Short<Real>>(in, out, out_stride);
  } else {
    transpose_as<Vec<Real>>(in, out, out_stride);
  }
}

template <class Real>
void scale(const WorkingRows<Real>& target, const Real* factors, Index factor_stride) {
  const WorkingRows<Real> rows = target;
  for (Index j = 0; j < rows.count; ++j) {
    Real* const x = rows.data + j * rows.stride;
    const Real factor = factors[j * factor_stride];
    for (Index c = 0; c < rows.width; c += lanes<Real>) store(x + c, load(x + c) * factor);
  }
}

template <class Real>
void subtract(const WorkingRows<Real>& target, const Real* row) {
  const WorkingRows<Real> rows = target;
  for (Index j = 0; j < rows.count; ++j) {
    Real* const x = rows.data + j * rows.stride;
    for (Index c = 0; c < rows.width; c += lanes<Real>) store(x + c, load(x + c) - load(row + c));
  }
}

template <class Real>
void lift(const WorkingRows<Real>& target) {
  const WorkingRows<Real> rows = target;
  const Bits<Real> field = bit_cast<Bits<Real>>(splat(std::numeric_limits<Real>::infinity()));
  const Bits<Real> step = (Bits<Real>{} + lift_exponent<Real>) << mantissa_bits<Real>;
  const Bits<Real> least_normal = (Bits<Real>{} + lift_exponent<Real> + 1) << mantissa_bits<Real>;
  for (Index j = 0; j < rows.count; ++j) {
    Real* const x = rows.data + j * rows.stride;
    for (Index c = 0; c < rows.width; c += lanes<Real>) {
      // A subnormal number is read as if it had a leading 1, which is then taken off.
      const auto bits = load_as<Bits<Real>>(x + c);
      const auto with_one = bit_cast<Vec<Real>>(bits | least_normal);
      const auto one =
          bit_cast<Vec<Real>>((bits | least_normal) >> mantissa_bits<Real> << mantissa_bits<Real>);
      store(x + c, (bits & field) == 0 ? with_one - one : bit_cast<Vec<Real>>(bits + step));
    }
  }
}

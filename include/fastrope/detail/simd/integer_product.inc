// The product of matrices of 16-bit integers. The register tile is that of panels.inc, with two
// multiplications in each lane. Only the multiply-add depends on the instruction set.

/// The rows and columns that only pad a tile may hold anything, and so may overflow.
template <class V>
[[gnu::always_inline]] inline V wrapping_sum(V a, V b) {
  return bit_cast<V>(bit_cast<Bits<float>>(a) + bit_cast<Bits<float>>(b));
}

/// a.low · b.low + a.high · b.high in each lane. The x86 instructions are written out, so that they
/// need no target of their own, and so that GCC keeps their order and spills no sum.
template <class V>
[[gnu::always_inline]] inline V pair_products(V a, V b) {
#if defined(FASTROPE_USE_AVX512) || defined(FASTROPE_USE_AVX2)
  V products;
  asm volatile("vpmaddwd {%2, %1, %0|%0, %1, %2}" : "=v"(products) : "v"(a), "v"(b));
  return products;
#elif defined(__x86_64__) && FASTROPE_VECTOR_BYTES == 16
  return bit_cast<V>(_mm_madd_epi16(bit_cast<__m128i>(a), bit_cast<__m128i>(b)));
#else
  const V a_low = bit_cast<V>(bit_cast<Bits<float>>(a) << 16) >> 16;
  const V b_low = bit_cast<V>(bit_cast<Bits<float>>(b) << 16) >> 16;
  return wrapping_sum(a_low * b_low, (a >> 16) * (b >> 16));
#endif
}

/// Adds the products of `factor` with each of the columns to the sums.
template <bool Fused, class V, int Width>
[[gnu::always_inline]] inline void add_pair_products(V (&sums)[Width], V factor,
                                                     const V (&columns)[Width]) {
  if constexpr (Fused) {
    FASTROPE_UNROLL
    for (int v = 0; v < Width; ++v) {
#ifdef FASTROPE_USE_AVX512
      asm("vpdpwssd {%2, %1, %0|%0, %1, %2}" : "+v"(sums[v]) : "v"(factor), "v"(columns[v]));
#elif defined(FASTROPE_USE_AVX2)
      asm("%{vex%} vpdpwssd {%2, %1, %0|%0, %1, %2}"
          : "+x"(sums[v])
          : "x"(factor), "x"(columns[v]));
#endif
    }
  } else {
    V products[Width];
    FASTROPE_UNROLL
    for (int v = 0; v < Width; ++v) products[v] = pair_products(factor, columns[v]);
    FASTROPE_UNROLL
    for (int v = 0; v < Width; ++v) {
#if defined(FASTROPE_USE_AVX512) || defined(FASTROPE_USE_AVX2)
      asm volatile("vpaddd {%1, %0, %0|%0, %0, %1}" : "+v"(sums[v]) : "v"(products[v]));
#else
      sums[v] = wrapping_sum(sums[v], products[v]);
#endif
    }
  }
}

/// Whether this target has a fused form that can be compiled.
inline constexpr bool can_fuse =
#if defined(FASTROPE_USE_AVX512) || defined(FASTROPE_USE_AVX2)
    compiler_has_vnni;
#else
    false;
#endif

template <class Real, bool Fused>
void integer_product(const IntegerProduct& product) {
  using Pairs = Pack<std::int32_t, lanes<Real>>;
  constexpr Index height = Strips::wide;
  const IntegerProduct p = product;
  Index pace = p.ahead->work_until_next;
  for (Index first = 0; first < p.width; first += panel<Real>) {
    const IntegerPair* const start = p.b + first / panel<Real> * p.b_stride;
    for (Index row = 0; row < p.rows; row += height) {
      p.ahead->follow(pace, 2 * p.depth * height * panel_vectors);
      Pairs sums[height][panel_vectors] = {};
      const IntegerPair* a = p.a + row * p.a_stride;
      const IntegerPair* b = start;
      do {
        Pairs columns[panel_vectors];
        FASTROPE_UNROLL
        for (Index v = 0; v < panel_vectors; ++v) columns[v] = load_as<Pairs>(b + v * lanes<Real>);
        FASTROPE_UNROLL
        for (Index r = 0; r < height; ++r) {
          add_pair_products<Fused>(sums[r], static_cast<std::int32_t>(a[r * p.a_stride]) + Pairs{},
                                   columns);
        }
        ++a;
        b += panel<Real>;
      } while (b != start + p.depth * panel<Real>);

      const bool adds = p.row_offsets == nullptr;
      FASTROPE_UNROLL
      for (Index v = 0; v < panel_vectors; ++v) {
        const Index column = first + v * lanes<Real>;
        if (v > 0 && column >= p.width) break;
        Real* c = p.c + row * p.c_stride + column;
        const Real* addend = adds ? c : p.row_offsets + row * lanes<Real>;
        const Index addend_stride = adds ? p.c_stride : lanes<Real>;
        const Vec<Real> units = load(p.column_units + column);
        FASTROPE_UNROLL
        for (Index r = 0; r < height; ++r, c += p.c_stride, addend += addend_stride) {
          const auto sum = __builtin_convertvector(sums[r][v], Vec<Real>);
          store(c, fma(sum * units, splat(p.row_units[row + r]), load(addend)));
        }
      }
    }
  }
  p.ahead->work_until_next = pace;
}

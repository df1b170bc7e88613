// The levels of Fourier transforms, and entrywise products of spectra and of signals. Their
// contracts are in spectrum_kernels.hpp.

template <class Real>
struct ComplexVec {
  Vec<Real> re;
  Vec<Real> im;
};

template <class Real>
[[gnu::always_inline]] inline ComplexVec<Real> load_points(const Real* from, Index imaginary) {
  return {load(from), load(from + imaginary)};
}

template <class Real>
[[gnu::always_inline]] inline void store_points(Real* to, Index imaginary, ComplexVec<Real> value) {
  store(to, value.re);
  store(to + imaginary, value.im);
}

template <class Real>
[[gnu::always_inline]] inline ComplexVec<Real> plus(ComplexVec<Real> a, ComplexVec<Real> b) {
  return {a.re + b.re, a.im + b.im};
}

template <class Real>
[[gnu::always_inline]] inline ComplexVec<Real> minus(ComplexVec<Real> a, ComplexVec<Real> b) {
  return {a.re - b.re, a.im - b.im};
}

template <class Real>
[[gnu::always_inline]] inline ComplexVec<Real> times(ComplexVec<Real> a, ComplexVec<Real> b) {
  return {fma(a.re, b.re, -(a.im * b.im)), fma(a.re, b.im, a.im * b.re)};
}

/// Replaces each x_k by Σ_j iᵏʲ · x_j, or applies the conjugate transpose of that map.
template <bool Inverse, class Real>
[[gnu::always_inline]] inline void butterfly(ComplexVec<Real> (&x)[4]) {
  const ComplexVec<Real> even_sum = plus(x[0], x[2]);
  const ComplexVec<Real> even_gap = minus(x[0], x[2]);
  const ComplexVec<Real> odd_sum = plus(x[1], x[3]);
  const ComplexVec<Real> odd_gap = minus(x[1], x[3]);
  x[0] = plus(even_sum, odd_sum);
  x[2] = minus(even_sum, odd_sum);
  x[Inverse ? 3 : 1] = {even_gap.re - odd_gap.im, even_gap.im + odd_gap.re};
  x[Inverse ? 1 : 3] = {even_gap.re + odd_gap.im, even_gap.im - odd_gap.re};
}

template <class Real, bool Inverse>
void pass_by_four(const FftPass<Real>& given) {
  const FftPass<Real> pass = given;
  const Index step = pass.side_by_side ? widest_vector : lanes<Real>;
  for (Index node = 0; node < pass.nodes; ++node) {
    for (Index lane = 0; lane < step; lane += lanes<Real>) {
      ComplexVec<Real> w[3];
      FASTROPE_UNROLL
      for (Index j = 0; j < 3; ++j) {
        const Index at = 6 * node + 2 * j;
        w[j] = pass.side_by_side
                   ? load_points(pass.twiddles + at * widest_vector + lane, widest_vector)
                   : ComplexVec<Real>{splat(pass.twiddles[at]), splat(pass.twiddles[at + 1])};
        if constexpr (Inverse) w[j].im = -w[j].im;
      }
      const Index first = 4 * node * pass.child_points;
      for (Index point = first + lane; point < first + pass.child_points; point += step) {
        ComplexVec<Real> x[4];
        FASTROPE_UNROLL
        for (Index j = 0; j < 4; ++j)
          x[j] = load_points(pass.in.data + point + j * pass.child_points, pass.in.imaginary);
        if constexpr (Inverse) butterfly<true>(x);
        FASTROPE_UNROLL
        for (Index j = 1; j < 4; ++j) x[j] = times(x[j], w[j - 1]);
        if constexpr (!Inverse) butterfly<false>(x);
        FASTROPE_UNROLL
        for (Index j = 0; j < 4; ++j)
          store_points(pass.out.data + point + j * pass.child_points, pass.out.imaginary, x[j]);
      }
    }
  }
}

/// Runs a level of any radix on one node, as a product with the whole matrix of twiddle factors.
template <class Real>
void general_pass(const FftPass<Real>& given, bool inverse) {
  const FftPass<Real> pass = given;
  const Index radix = pass.radix;
  ComplexVec<Real> w[largest_radix][largest_radix];
  for (Index k = 0; k < radix; ++k) {
    for (Index j = 0; j < radix; ++j) {
      const Real* const twiddle = pass.twiddles + 2 * (inverse ? j * radix + k : k * radix + j);
      w[k][j] = {splat(twiddle[0]), splat(inverse ? -twiddle[1] : twiddle[1])};
    }
  }
  if (radix == 2) {  // Then w is [1, t; 1, −t], or its conjugate transpose.
    const ComplexVec<Real> t = inverse ? w[1][0] : w[0][1];
    const Index half = pass.child_points;
    for (Index point = 0; point < half; point += lanes<Real>) {
      const ComplexVec<Real> a = load_points(pass.in.data + point, pass.in.imaginary);
      ComplexVec<Real> b = load_points(pass.in.data + point + half, pass.in.imaginary);
      if (!inverse) b = times(b, t);
      store_points(pass.out.data + point, pass.out.imaginary, plus(a, b));
      store_points(pass.out.data + point + half, pass.out.imaginary,
                   inverse ? times(minus(a, b), t) : minus(a, b));
    }
    return;
  }
  ComplexVec<Real> x[largest_radix] = {};
  for (Index point = 0; point < pass.child_points; point += lanes<Real>) {
    for (Index j = 0; j < radix; ++j)
      x[j] = load_points(pass.in.data + point + j * pass.child_points, pass.in.imaginary);
    for (Index k = 0; k < radix; ++k) {
      ComplexVec<Real> sum = times(x[0], w[k][0]);
      for (Index j = 1; j < radix; ++j) sum = plus(sum, times(x[j], w[k][j]));
      store_points(pass.out.data + point + k * pass.child_points, pass.out.imaginary, sum);
    }
  }
}

template <class Real>
void multiply_spectra(const SpectrumProduct<Real>& given) {
  const SpectrumProduct<Real> product = given;
  const Index imaginary = product.out.imaginary;
  for (Index point = product.first; point < product.first + product.count; point += lanes<Real>) {
    ComplexVec<Real> sum{};
    for (Index term = 0; term < product.terms; ++term) {
      if (product.generators[term] == nullptr) continue;
      sum = plus(sum,
                 times(load_points(product.generators[term] + point, imaginary),
                       load_points(product.inputs[term * product.input_step] + point, imaginary)));
    }
    store_points(product.out.data + point, imaginary,
                 {sum.re * product.gain, sum.im * product.gain});
  }
}

template <class Real>
double multiply_entries(const EntryProduct<Real>& given) {
  const EntryProduct<Real> product = given;
  const Index whole = product.count / lanes<Real> * lanes<Real>;
  double total = 0;
  Index i = 0;
  while (i < whole) {
    Vec<Real> squares{};
    for (const Index end = std::min<Index>(whole, i + 64 * lanes<Real>); i < end;
         i += lanes<Real>) {
      Vec<Real> x = splat(product.gain);
      for (Index f = 0; f < product.factor_count; ++f)
        x *= load(product.factors[f] + product.first + i);
      squares = fma(x, x, squares);
      store(product.out + i, product.accumulate ? load(product.out + i) + x : x);
    }
    total += double{across<Across::sum>(squares)};
  }
  for (; i < product.count; ++i) {
    Real x = product.gain;
    for (Index f = 0; f < product.factor_count; ++f) x *= product.factors[f][product.first + i];
    total += double{x} * double{x};
    product.out[i] = product.accumulate ? product.out[i] + x : x;
  }
  return total;
}

template <class Real>
constexpr SpectrumKernels<Real> make_spectrum_table() {
  SpectrumKernels<Real> kernels;
  kernels.forward_by_four = pass_by_four<Real, false>;
  kernels.inverse_by_four = pass_by_four<Real, true>;
  kernels.general_pass = general_pass<Real>;
  kernels.multiply_spectra = multiply_spectra<Real>;
  kernels.multiply_entries = multiply_entries<Real>;
  kernels.transpose = transpose<Real>;
  return kernels;
}

template <class Real>
inline constexpr SpectrumKernels<Real> spectrum_table = make_spectrum_table<Real>();

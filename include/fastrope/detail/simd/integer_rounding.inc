// Rounds tokens, values and weights to 16-bit integers, and charges rows for what that costs.

/// Both have had the shifter added, which leaves them rounded in their low bits.
template <class Real>
[[gnu::always_inline]] inline Bits<Real> pair_up(Vec<Real> low, Vec<Real> high) {
  return (bit_cast<Bits<Real>>(low) & 0xFFFF) | bit_cast<Bits<Real>>(high) << 16;
}

template <class Real>
void round_tokens(const TokenRounding& rounding) {
  const TokenRounding p = rounding;
  for (Index first = 0; first < panel<Real>; first += lanes<Real>) {
    const Real* const tokens = p.tokens + first;
    Vec<Real> squares{};
    Vec<Real> largest{};
    for (Index c = 0; c < p.depth; ++c) {
      const Vec<Real> x = load(tokens + c * panel<Real>) - p.centre[c];
      squares = fma(x, x, squares);
      largest = max_of_abs<Real>(largest, x);
    }
    store(p.units + first, squares);
    for (Index j = first; j < first + lanes<Real>; ++j) p.units[j] = __builtin_sqrtf(p.units[j]);
    const Vec<Real> unit =
        max(max(load(p.units + first) / longest_token, largest / largest_integer), splat(0x1p-50F));
    store(p.units + first, unit);

    const Vec<Real> factor = 1 / unit;
    Vec<Real> lengths{};
    Vec<Real> residuals{};
    Vec<Real> before{};
    for (Index c = 0; c < p.depth + p.depth % 2; ++c) {
      const Vec<Real> y =
          c < p.depth ? (load(tokens + c * panel<Real>) - p.centre[c]) * factor : Vec<Real>{};
      const Vec<Real> shifted = y + shifter<Real>;
      const Vec<Real> residual = y - (shifted - shifter<Real>);
      lengths = fma(y, y, lengths);
      residuals = fma(residual, residual, residuals);
      if (c % 2 == 1) store(p.pairs + c / 2 * panel<Real> + first, pair_up<Real>(before, shifted));
      before = shifted;
    }
    store(p.squares + first, lengths * p.length_weight + residuals);
  }
}

template <class Real>
void round_runs(const Real* numbers, Index count, Index run, Real factor, IntegerPair* pairs) {
  const Vec<Real> zero = splat(shifter<Real>);
  for (Index first = 0; first < count; first += 2 * run) {
    for (Index at = first; at < first + run; at += lanes<Real>, pairs += lanes<Real>) {
      const Vec<Real> low = at < count ? fma(load(numbers + at), splat(factor), zero) : zero;
      const Vec<Real> high =
          at + run < count ? fma(load(numbers + at + run), splat(factor), zero) : zero;
      store(pairs, pair_up<Real>(low, high));
    }
  }
}

template <class Real>
void round_weights(const ChargedWeights& rows, Real per_unit, Real per_weight, IntegerPair* pairs,
                   Real* units) {
  const ChargedWeights p = rows;
  constexpr Index step = 2 * lanes<Real>;
  for (Index r = 0; r < p.rows; ++r) {
    const Real* const weights = p.weights + r * score_stride;
    Vec<Real> sums{};
    Vec<Real> largest{};
    for (const Real* x = weights; x != weights + p.width; x += step) {
      sums += load(x) + load(x + lanes<Real>);
      largest = max(largest, max(load(x), load(x + lanes<Real>)));
    }
    const Real sum = across<Across::sum>(sums);
    units[r] = across<Across::maximum>(
        max(largest * (1 / largest_integer), splat(sum * (1 / heaviest_block))));
    p.accounts[r * p.accounts_stride] += per_unit * units[r] + per_weight * sum;
  }
  for (Index r = 0; r < p.rows; ++r) {
    const Real* const weights = p.weights + r * score_stride;
    const Vec<Real> factor = splat(units[r] > 0 ? 1 / units[r] : 0);
    IntegerPair* to = pairs + r * (keys_per_block / 2);
    for (const Real* x = weights; x != weights + p.width; x += step, to += lanes<Real>) {
      store(to, pair_up<Real>(fma(load(x), factor, splat(shifter<Real>)),
                              fma(load(x + lanes<Real>), factor, splat(shifter<Real>))));
    }
  }
}

template <class Real>
void charged_softmax_step(const SoftmaxStep<Real>& step, Real* accounts, const Real* factors,
                          const Real* costs) {
  raise_references(step);
  const SoftmaxStep<Real> p = step;
  for (Index r = 0; r < p.rows; ++r) {
    Real* const scores = p.scores + r * score_stride;
    const Vec<Real> reference = splat(p.references[r]);
    Vec<Real> sum{};
    Vec<Real> charges[2] = {};
    for (Index j = 0; j < p.width; j += softmax_vectors * lanes<Real>) {
      Vec<Real> x[softmax_vectors];
      FASTROPE_UNROLL
      for (Index v = 0; v < softmax_vectors; ++v)
        x[v] = load(scores + j + v * lanes<Real>) - reference;
      to_weights<Real, true>(x);
      FASTROPE_UNROLL
      for (Index v = 0; v < softmax_vectors; ++v) {
        store(scores + j + v * lanes<Real>, x[v]);
        charges[v % 2] = fma(x[v], load(costs + j + v * lanes<Real>), charges[v % 2]);
      }
      sum += (x[0] + x[1]) + (x[2] + x[3]);
    }
    Real* const sums = p.sums + r * p.sums_stride;
    store(sums, load(sums) + sum);
    Real* const account = accounts + r * p.sums_stride;
    store(account, fma(charges[0] + charges[1], splat(factors[r]), load(account)));
  }
}

/// `Real` is float. These are templates so that only Method::quantized compiles them.
template <class Real>
inline constexpr IntegerKernels integer_table{
    integer_product<Real, false>, integer_product<Real, can_fuse>,
    round_tokens<Real>,           round_runs<Real>,
    round_weights<Real>,          charged_softmax_step<Real>};

// What happens to scores between the two products. All in base 2.

template <class Real>
inline constexpr auto log2_of_e = static_cast<Real>(1.4426950408889634);

template <class Real>
void soft_cap(Real* scores, Index count, Real cap) {
  constexpr Index terms = sizeof(Real) == 4 ? 8 : 15;
  Real inverses[terms];
  for (Index k = 0; k < terms; ++k) inverses[k] = 1 / static_cast<Real>(k + 1);
  const Real slope = 2 / cap;
  for (Index at = 0; at < count; at += lanes<Real>) {
    // tanh(w/2) = −(1 − eʷ) / (1 + eʷ) for w ≤ 0. Near 0 the difference comes from its own series.
    const Vec<Real> x = load(scores + at);
    const Vec<Real> w = abs<Real>(x) * -slope;
    const Vec<Real> clamped = max(w, splat<Real>(-1));
    Vec<Real> series{};
    for (Index k = terms; k-- > 0;)
      series = fma(series, clamped * inverses[k], clamped * inverses[k]);
    const Vec<Real> less_one = w > Real{-0.5} ? series : exp2<Real>(w * log2_of_e<Real>) - 1;
    const Vec<Real> negative = cap * less_one / (less_one + 2);
    store(scores + at, x > 0 ? -negative : negative);
  }
}

/// A run of at least one V. Its last vector may overlap the one before, and so is read first.
template <class V, class Real>
[[gnu::always_inline]] inline void add_run(Real* scores, const Real* terms, Index count,
                                           Real offset) {
  constexpr Index step = sizeof(V) / sizeof(Real);
  const Index last = count - step;
  const V tail = (load_as<V>(terms + last) - offset) * log2_of_e<Real> + load_as<V>(scores + last);
  for (Index j = 0; j < last; j += step)
    store(scores + j, (load_as<V>(terms + j) - offset) * log2_of_e<Real> + load_as<V>(scores + j));
  store(scores + last, tail);
}

template <class Real>
void add_terms(Real* scores, const Real* terms, Index count, Real offset, const TermRuns& runs) {
  const TermRuns p = runs;
  for (Index run = p.first; count > 0;
       count -= run, scores += run, terms += run + p.gap, run = p.each) {
    run = std::min(run, count);
    if (run >= lanes<Real>) {
      add_run<Vec<Real>>(scores, terms, run, offset);
    } else if (lanes<Real> > side<Real> && run >= side<Real>) {
      add_run<Short<Real>>(scores, terms, run, offset);
    } else {
      for (Index j = 0; j < run; ++j) scores[j] += (terms[j] - offset) * log2_of_e<Real>;
    }
  }
}

template <class Real>
void softmax_step(const SoftmaxStep<Real>& step) {
  const SoftmaxStep<Real> p = step;
  constexpr Index stride = softmax_vectors * lanes<Real>;
  for (Index r = 0; r < p.rows; ++r) {
    const Real* const scores = p.scores + r * score_stride;
    Real& reference = p.references[r];
    Vec<Real> largest = splat(reference);
    for (const Real* x = scores; x != scores + p.width; x += stride) {
      largest = max(largest, max(max(load(x), load(x + lanes<Real>)),
                                 max(load(x + 2 * lanes<Real>), load(x + 3 * lanes<Real>))));
    }
    if (lanes_above<Real>(largest - reference, splat<Real>(8)) == 0) continue;
    const Real raised = across<Across::maximum>(largest);
    const Vec<Real> factor = exp2<Real>(splat(reference - raised));
    reference = raised;
    Real* const sums = p.sums + r * p.sums_stride;
    for (Index c = 0; c < p.sums_stride; c += lanes<Real>) store(sums + c, load(sums + c) * factor);
  }
  for (Index r = 0; r < p.rows; ++r) {
    Real* const scores = p.scores + r * score_stride;
    const Vec<Real> reference = splat(p.references[r]);
    Vec<Real> sum{};
    for (Real* at = scores; at != scores + p.width; at += stride) {
      Vec<Real> x[softmax_vectors];
      FASTROPE_UNROLL
      for (Index v = 0; v < softmax_vectors; ++v) x[v] = load(at + v * lanes<Real>) - reference;
      to_weights<Real>(x);
      FASTROPE_UNROLL
      for (Index v = 0; v < softmax_vectors; ++v) store(at + v * lanes<Real>, x[v]);
      sum += (x[0] + x[1]) + (x[2] + x[3]);
    }
    Real* const sums = p.sums + r * p.sums_stride;
    store(sums, load(sums) + sum);
  }
}

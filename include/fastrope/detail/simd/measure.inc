// Passes that measure rows.

template <class Real>
Real largest_entry(const StoredRows& source, Real* each) {
  StoredRows rows = source;
  if (each == nullptr && rows.stride == rows.width)
    rows = {rows.data, 0, 1, rows.count * rows.width};
  Vec<Real> largest{};
  for (Index j = 0; j < rows.count; ++j) {
    const Real* const x = static_cast<const Real*>(rows.data) + j * rows.stride;
    Vec<Real> in_row{};
    Index c = 0;
    for (; c + panel<Real> <= rows.width; c += panel<Real>) {
      FASTROPE_UNROLL
      for (Index v = 0; v < panel_vectors; ++v)
        in_row = raise_magnitude(in_row, load(x + c + v * lanes<Real>));
    }
    for (; c + lanes<Real> <= rows.width; c += lanes<Real>)
      in_row = raise_magnitude(in_row, load(x + c));
    for (; c < rows.width; ++c) in_row = raise_magnitude(in_row, splat(x[c]));
    largest = raise_magnitude(largest, in_row);
    if (each != nullptr) each[j] = std::max(each[j], across<Across::maximum>(in_row));
  }
  return across<Across::magnitude>(largest);
}

template <class Real>
Real longest_row(const StoredRows& source) {
  const StoredRows rows = source;
  Short<Real> longest{};
  for (Index j = 0; j < rows.count; ++j) {
    const Real* const x = static_cast<const Real*>(rows.data) + j * rows.stride;
    Short<Real> squares{};
    Index c = 0;
    if (rows.width >= lanes<Real>) {
      Vec<Real> wide{};
      for (; c + lanes<Real> <= rows.width; c += lanes<Real>)
        wide = fma(load(x + c), load(x + c), wide);
      squares[0] = across<Across::sum>(wide);
    }
    for (; c + side<Real> <= rows.width; c += side<Real>)
      squares += load_as<Short<Real>>(x + c) * load_as<Short<Real>>(x + c);
    Real sum = across<Across::sum>(squares);
    for (; c < rows.width; ++c) sum += x[c] * x[c];
    longest = raise_magnitude(longest, sum - Short<Real>{});
  }
  return longest[0];
}

template <class Real>
Real longest_column(const Real* panels, Index depth) {
  Vec<Real> squares[panel_vectors] = {};
  Vec<Real> longest{};
  for (const Real* x = panels; x != panels + depth * panel<Real>; x += panel<Real>) {
    FASTROPE_UNROLL
    for (Index v = 0; v < panel_vectors; ++v)
      squares[v] = fma(load(x + v * lanes<Real>), load(x + v * lanes<Real>), squares[v]);
  }
  FASTROPE_UNROLL
  for (Index v = 0; v < panel_vectors; ++v) longest = raise_magnitude(longest, squares[v]);
  return across<Across::magnitude>(longest);
}

template <class Real>
Real raise_maxima(const Real* terms, Index count, Real* maxima) {
  constexpr Real hidden = -std::numeric_limits<Real>::infinity();
  Vec<Real> largest = splat(hidden);
  Vec<Real> faults{};  // NaN once a term is NaN or +∞
  for (Index j = 0; j < count; j += lanes<Real>) {
    const Vec<Real> term = load(terms + j);
    store(maxima + j, max(load(maxima + j), term));
    largest = max(largest, term);
    faults += term == hidden ? Vec<Real>{} : term * 0;
  }
  return across<Across::maximum>(largest) + across<Across::sum>(faults);
}

template <class Real>
void add_lanes(const StoredRows& rows, Real* totals) {
  for (Index j = 0; j < rows.count; ++j)
    totals[j] = across<Across::sum>(load(static_cast<const Real*>(rows.data) + j * rows.stride));
}

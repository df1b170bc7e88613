// The product of a few rows of weights with values that are read as they are stored.

/// A block's keys are weighed in parts of this many, whose values stay in the first cache while the
/// register tiles pass over them. docs/bound.md counts the rounding of the parts' sums.
template <class Stored>
inline constexpr Index keys_at_once =
    std::is_same_v<Stored, float> || std::is_same_v<Stored, double> ? 32 : 64;

/// Adds to `sums` a register tile over the entries of p's values from byte `start` on. Returns
/// their largest magnitude, unless they are bytes.
template <class Real, class Stored, int Rows, int Width>
[[gnu::noinline]] Real weigh_stored_tile(const StoredValues<Real>& p, Index start, Real* sums) {
  Prefetch& ahead = *p.ahead;
  Index pace = ahead.work_until_next;
  const void* const* const values = p.values;
  const Real* const all_weights = p.weights;
  Vec<Real> tile[Rows][Width] = {};
  Vec<Real> largest[2] = {};
  for (Index j = 0, count = p.count; j < count; ++j) {
    ahead.follow(pace, quad * Width);
    const void* const row = static_cast<const char*>(values[j]) + start;
    Vec<Real> weights[Rows];
    FASTROPE_UNROLL
    for (Index r = 0; r < Rows; ++r) weights[r] = splat(all_weights[r * score_stride + j]);
    FASTROPE_UNROLL
    for (Index v = 0; v < Width; ++v) {
      const Vec<Real> column = load_stored<Real, Stored>(row, v * lanes<Real>);
      if constexpr (sizeof(Stored) > 1) largest[v % 2] = max_of_abs<Real>(largest[v % 2], column);
      FASTROPE_UNROLL
      for (Index r = 0; r < Rows; ++r) accumulate(tile[r][v], weights[r], column);
    }
  }
  store_tile<true>(tile, sums, p.sums_stride);
  ahead.work_until_next = pace;
  if constexpr (sizeof(Stored) == 1) return 0;
  return across<Across::maximum>(max(largest[0], largest[1]));
}

/// One part of the keys, whose values are plain numbers.
template <class Real, class Stored>
[[gnu::always_inline]] inline Real weigh_numbers(const StoredValues<Real>& p) {
  constexpr Index size = sizeof(Stored);
  constexpr int wide = 2 * panel_vectors;
  Real largest = p.largest;
  Index c = 0;
  if constexpr (sizeof(Real) == 4) {
    for (; p.rows == 1 && c + wide * lanes<Real> <= p.width; c += wide * lanes<Real>)
      largest =
          std::max(largest, weigh_stored_tile<Real, Stored, 1, wide>(p, c * size, p.sums + c));
  }
  if constexpr (has_three_row_kernels<Stored>) {
    for (; p.rows <= 3 && c + panel<Real> <= p.width; c += panel<Real>)
      largest = std::max(
          largest, weigh_stored_tile<Real, Stored, 3, panel_vectors>(p, c * size, p.sums + c));
  }
  for (; c + panel<Real> <= p.width; c += panel<Real>)
    largest = std::max(
        largest, weigh_stored_tile<Real, Stored, quad, panel_vectors>(p, c * size, p.sums + c));
  for (; c < p.width; c += lanes<Real>)
    largest = std::max(largest, weigh_stored_tile<Real, Stored, quad, 1>(p, c * size, p.sums + c));
  return largest;
}

/// The larger of p.largest and the magnitudes in one q8_0 block of each value. Only a block whose
/// scale could pass it is read.
template <class Real>
[[gnu::noinline]] Real largest_in_blocks(const StoredValues<Real>& p, Index column,
                                         const Real* scales) {
  Real largest = p.largest;
  for (Index j = 0; j < p.count; ++j) {
    if (!(128 * __builtin_fabsf(scales[j]) > largest)) continue;
    Vec<Real> sizes = splat(largest);
    for (Index c = column; c < column + Q8Block::size; c += lanes<Real>)
      sizes = max_of_abs<Real>(sizes, load_stored<Real, Q8Block>(p.values[j], c));
    largest = across<Across::maximum>(sizes);
  }
  return largest;
}

/// One part of the keys in q8_0. A block's scale multiplies the weights, and not each of its bytes.
template <class Real, int Rows>
Real weigh_bytes(const StoredValues<Real>& part) {
  constexpr int in_block = vectors_per_step<Q8Block>;
  constexpr int width = std::min(in_block, Rows == quad ? panel_vectors : 4);
  Half stored_scales[keys_at_once<Q8Block>] = {};
  Real scales[keys_at_once<Q8Block>];
  Real weights[Rows * score_stride];
  StoredValues<Real> p = part;
  p.weights = weights;
  for (Index c = 0, start = 0; c < p.width; c += Q8Block::size, start += Index{sizeof(Q8Block)}) {
#pragma GCC unroll 4
    for (Index j = 0; j < p.count; ++j)
      stored_scales[j] = load_as<Half>(static_cast<const char*>(p.values[j]) + start);
    Vec<Real> largest_scale{};
    for (Index j = 0; j < p.count; j += lanes<Real>) {
      const Vec<Real> some = widen(stored_scales + j);
      store(scales + j, some);
      largest_scale = max_of_abs<Real>(largest_scale, some);
      FASTROPE_UNROLL
      for (Index at = j; at < j + Rows * score_stride; at += score_stride)
        store(weights + at, some * load(part.weights + at));
    }
    if (lanes_above<Real>(128 * largest_scale, splat(p.largest)) != 0)
      p.largest = largest_in_blocks(p, c, scales);
    for (Index at = 0; at < Q8Block::size; at += width * lanes<Real>)
      weigh_stored_tile<Real, std::int8_t, Rows, width>(p, start + Index{sizeof(Half)} + at,
                                                        p.sums + c + at);
  }
  return p.largest;
}

template <class Real, class Stored>
Real weigh_in_place(const StoredValues<Real>& all) {
  StoredValues<Real> p = all;
  for (Index left = all.count; left > 0; left -= p.count) {
    p.count = std::min(left, keys_at_once<Stored>);
    if constexpr (std::is_same_v<Stored, Q8Block>) {
      constexpr int three = has_three_row_kernels<Stored> ? 3 : quad;
      p.largest = p.rows == 1   ? weigh_bytes<Real, 1>(p)
                  : p.rows <= 3 ? weigh_bytes<Real, three>(p)
                                : weigh_bytes<Real, quad>(p);
    } else {
      p.largest = weigh_numbers<Real, Stored>(p);
    }
    p.weights += p.count;
    p.values += p.count;
  }
  return p.largest;
}

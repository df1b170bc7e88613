// RelativeWeights for RoPE and for its variants that are functions of the lag: ReRoPE, Leaky ReRoPE
// and xPos.
//
// Each covers the lags first_lag, …, last_lag for heads of d coordinates, and takes the pairing,
// frequencies and attention factor from `rope`; the other coordinates pass through. Each
// costs O(d) a lag, and throws InvalidArgument if the rope has several axes or does not fit d,
// last_lag < first_lag − 1 or a parameter is out of range.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "fastrope/position/relative_weights.hpp"
#include "fastrope/position/rotary.hpp"

namespace fastrope {
namespace detail {

/// W_t = gain(t, p) · R(−distance(t) · θ_p) on pair p.
template <class Scalar, class Distance, class Gain>
RelativeWeights<Scalar> tabulate_turns(const Rotary& rope, Index d, Index first_lag, Index last_lag,
                                       const Distance& distance, const Gain& gain) {
  require_between("the head size d", d, rope.first_coordinate() + rope.size(), limits::coordinates);
  require_one_axis(rope, "a table by lag");
  require_between("first_lag", first_lag, -limits::position, limits::position);
  require_between("last_lag", last_lag, first_lag - 1,
                  std::min(first_lag + 2 * limits::tokens, limits::position));
  const Index pairs = rope.size() / 2;
  const double factor = rope.attention_factor() * rope.attention_factor();
  Support support;
  typename RelativeWeights<Scalar>::Table table(last_lag - first_lag + 1, d + rope.size());
  for (Index pair = 0; pair < pairs; ++pair) {
    const auto [a, b] = pair_coordinates(rope, pair);
    support.insert(support.end(), {{a, a}, {a, b}, {b, a}, {b, b}});
    for (Index row = 0; row < table.rows(); ++row) {
      const auto lag = static_cast<double>(first_lag + row);
      const double size = factor * gain(lag, pair);
      if (!(size <= static_cast<double>(std::numeric_limits<Scalar>::max()))) {
        fail("the weight at lag ", first_lag + row, " is ", size, "; it must fit the scalar type");
      }
      const Turn turn = turn_by(distance(lag), rope.frequencies()[to_size(pair)]);
      table(row, 4 * pair) = table(row, 4 * pair + 3) = static_cast<Scalar>(size * turn.cos);
      table(row, 4 * pair + 1) = static_cast<Scalar>(size * turn.sin);
      table(row, 4 * pair + 2) = static_cast<Scalar>(-size * turn.sin);
    }
  }
  for (Index a = 0; a < rope.first_coordinate(); ++a) support.emplace_back(a, a);
  for (Index a = rope.first_coordinate() + rope.size(); a < d; ++a) support.emplace_back(a, a);
  table.rightCols(d - rope.size()).setOnes();
  return {d, std::move(support), first_lag, table};
}

/// Beyond the window, the distance grows `slowdown` times slower than the lag.
template <class Scalar>
RelativeWeights<Scalar> tabulate_windowed(const Rotary& rope, Index d, Index first_lag,
                                          Index last_lag, Index window, double slowdown) {
  require_between("window", window, 0, limits::position);
  const auto distance = [edge = static_cast<double>(window), slowdown](double lag) {
    const double inside = std::clamp(lag, -edge, edge);
    return inside + (lag - inside) / slowdown;
  };
  return tabulate_turns<Scalar>(rope, d, first_lag, last_lag, distance,
                                [](double, Index) { return 1.0; });
}

}  // namespace detail

/// Plain RoPE as a table: W_t = R(−tθ).
template <class Scalar>
RelativeWeights<Scalar> rotary_weights(const Rotary& rope, Index d, Index first_lag,
                                       Index last_lag) {
  return detail::tabulate_windowed<Scalar>(rope, d, first_lag, last_lag, limits::position, 1);
}

/// ReRoPE: RoPE at the lag clamped to [−window, window], for window ≥ 0.
template <class Scalar>
RelativeWeights<Scalar> rerope_weights(const Rotary& rope, Index d, Index first_lag, Index last_lag,
                                       Index window) {
  return detail::tabulate_windowed<Scalar>(rope, d, first_lag, last_lag, window,
                                           std::numeric_limits<double>::infinity());
}

/// Leaky ReRoPE: RoPE at lag t for |t| ≤ window, and at ±(window + (|t| − window) / factor) beyond,
/// for factor ≥ 1.
template <class Scalar>
RelativeWeights<Scalar> leaky_rerope_weights(const Rotary& rope, Index d, Index first_lag,
                                             Index last_lag, Index window, double factor) {
  if (!std::isfinite(factor) || factor < 1) {
    detail::fail("factor is ", factor, "; it must be finite and >= 1");
  }
  return detail::tabulate_windowed<Scalar>(rope, d, first_lag, last_lag, window, factor);
}

/// xPos: RoPE with pair p times ζ_p^(t / scale_base), where ζ_p = (2p / rope.size() + gamma) /
/// (1 + gamma) and both parameters are > 0. The defaults are torchscale's. It is meant for causal
/// attention: the weights grow with −t, and a lag at which they overflow Scalar is refused.
template <class Scalar>
RelativeWeights<Scalar> xpos_weights(const Rotary& rope, Index d, Index first_lag, Index last_lag,
                                     double scale_base = 512, double gamma = 0.4) {
  detail::require_positive("scale_base", scale_base);
  detail::require_positive("gamma", gamma);
  const auto gain = [&](double lag, Index pair) {
    const double place = static_cast<double>(2 * pair) / static_cast<double>(rope.size());
    return std::pow((place + gamma) / (1 + gamma), lag / scale_base);
  };
  return detail::tabulate_turns<Scalar>(
      rope, d, first_lag, last_lag, [](double lag) { return lag; }, gain);
}

}  // namespace fastrope

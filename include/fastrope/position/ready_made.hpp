// RelativeWeights for RoPE and for its variants that are functions of the lag: ReRoPE, Leaky ReRoPE
// and xPos.
//
// Each covers the lags first_lag, …, last_lag for heads of d coordinates, and takes the pairing,
// frequencies and attention factor from `rope`; the other coordinates pass through. Each throws
// InvalidArgument if the rope has several axes or does not fit d, last_lag < first_lag − 1 or a
// parameter is out of range.
//
// They keep their formula, and build their table, at O(d) a lag, only when something asks for it.
// The three variants are rotary in pieces, so most attention calls do not.
#pragma once

#include <cmath>
#include <limits>

#include "fastrope/position/turn_formula.hpp"

namespace fastrope {
namespace FASTROPE_DETAIL {
inline namespace FASTROPE_EIGEN {

/// Beyond the window, the distance grows `slowdown` times slower than the lag.
template <class Scalar>
RelativeWeights<Scalar> windowed_weights(const Rotary& rope, Index d, LagRange lags, Index window,
                                         double slowdown) {
  const DefaultArithmetic arithmetic;
  require_between("window", window, 0, limits::position);
  TurnFormula formula(rope);
  formula.window = window;
  formula.slowdown = slowdown;
  return weights_by<Scalar>(formula, d, lags, formula.pieces());
}

}  // namespace FASTROPE_EIGEN
}  // namespace FASTROPE_DETAIL

inline namespace FASTROPE_RELEASE {

inline namespace FASTROPE_EIGEN {

/// Plain RoPE as a table: W_t = R(−tθ).
template <class Scalar>
RelativeWeights<Scalar> rotary_weights(const Rotary& rope, Index d, Index first_lag,
                                       Index last_lag) {
  const detail::DefaultArithmetic arithmetic;
  return detail::weights_by<Scalar>(detail::TurnFormula(rope), d, {first_lag, last_lag}, {});
}

/// ReRoPE: RoPE at the lag clamped to [−window, window], for window ≥ 0.
template <class Scalar>
RelativeWeights<Scalar> rerope_weights(const Rotary& rope, Index d, Index first_lag, Index last_lag,
                                       Index window) {
  return detail::windowed_weights<Scalar>(rope, d, {first_lag, last_lag}, window,
                                          std::numeric_limits<double>::infinity());
}

/// Leaky ReRoPE: RoPE at lag t for |t| ≤ window, and at ±(window + (|t| − window) / factor) beyond,
/// for factor ≥ 1.
template <class Scalar>
RelativeWeights<Scalar> leaky_rerope_weights(const Rotary& rope, Index d, Index first_lag,
                                             Index last_lag, Index window, double factor) {
  const detail::DefaultArithmetic arithmetic;
  if (!std::isfinite(factor) || factor < 1) {
    detail::fail("factor is ", factor, "; it must be finite and >= 1");
  }
  return detail::windowed_weights<Scalar>(rope, d, {first_lag, last_lag}, window, factor);
}

/// xPos: RoPE with pair p times ζ_p^(t / scale_base), where ζ_p = (2p / rope.size() + gamma) /
/// (1 + gamma) and both parameters are > 0. The defaults are torchscale's. It is meant for causal
/// attention: the weights grow with −t, and a lag at which they overflow Scalar is refused.
template <class Scalar>
RelativeWeights<Scalar> xpos_weights(const Rotary& rope, Index d, Index first_lag, Index last_lag,
                                     double scale_base = 512, double gamma = 0.4) {
  const detail::DefaultArithmetic arithmetic;
  detail::require_positive("scale_base", scale_base);
  detail::require_positive("gamma", gamma);
  detail::TurnFormula formula(rope);
  formula.scale_base = scale_base;
  for (Index pair = 0; pair < rope.size() / 2; ++pair) {
    const double place = static_cast<double>(2 * pair) / static_cast<double>(rope.size());
    formula.ratios.push_back((place + gamma) / (1 + gamma));
  }
  return detail::weights_by<Scalar>(formula, d, {first_lag, last_lag}, formula.pieces());
}

}  // namespace FASTROPE_EIGEN
}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

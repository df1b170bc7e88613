// Bounds, over a whole interval, on how far a polynomial is from the exponential.
//
// Polynomials here are in y = x / R, so that the interval is [−1, 1] and the target is exp(Ry).
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "fastrope/detail/config.hpp"

namespace fastrope::FASTROPE_DETAIL {

// Where long double is no wider than double, as on Apple's ARM processors, the bounds here still
// hold, with a larger allowance for their own rounding. The macro lets any host test that.
#ifdef FASTROPE_EMULATE_NARROW_LONG_DOUBLE
using Wide = double;
#else
using Wide = long double;
#endif
using WidePolynomial = std::vector<Wide>;  // The constant comes first.

inline constexpr Wide wide_epsilon = std::numeric_limits<Wide>::epsilon();
inline constexpr Wide wide_pi = static_cast<Wide>(3.14159265358979323846264338327950288L);

template <class Real>
Real horner(const std::vector<Real>& coefficients, Real y) {
  Real value = 0;
  for (std::size_t k = coefficients.size(); k-- > 0;) value = value * y + coefficients[k];
  return value;
}

/// Returns Σ |c_k|. On [−1, 1], that bounds the polynomial and every partial sum of its evaluation.
template <class Real>
Real absolute_sum(const std::vector<Real>& coefficients) {
  Real sum = 0;
  for (const Real c : coefficients) sum += std::abs(c);
  return sum;
}

struct TaylorSeries {
  WidePolynomial coefficients;
  Wide tail;  // This bounds the distance to exp(Ry) on [−1, 1].
};

/// Returns the Taylor series of exp(Ry), cut where its tail is negligible. Its degree is `least`
/// plus an even number.
inline TaylorSeries taylor_series(Wide radius, int least) {
  TaylorSeries series{{1}, 0};
  series.coefficients.reserve(64);
  const Wide growth = std::exp(radius);
  for (int degree = 0;; ++degree) {
    const Wide next = series.coefficients.back() * radius / static_cast<Wide>(degree + 1);
    series.tail = 2 * next * growth;  // Lagrange's remainder, doubled to cover its own rounding
    if (degree >= least && (degree - least) % 2 == 0 && series.tail * growth < 1e-20L)
      return series;
    series.coefficients.push_back(next);
  }
}

struct ErrorBounds {
  double absolute;  // This bounds |p − exp|.
  double relative;  // This bounds |p / exp − 1|.
};

/// Bounds the errors of p on all of [−1, 1]. Up to a Taylor tail, each error is a polynomial of
/// some degree N. By Ehlich and Zeller, such a polynomial is nowhere larger than its maximum over K
/// Chebyshev nodes, divided by cos(Nπ / 2K).
inline ErrorBounds certify(const WidePolynomial& p, Wide radius) {
  const TaylorSeries series = taylor_series(radius, 0);
  const Index degree = length(p) + length(series.coefficients);
  const Index nodes = 16 * degree;
  WidePolynomial magnitudes = p;
  for (Wide& c : magnitudes) c = std::abs(c);
  const Wide rounding = (3 * static_cast<Wide>(p.size()) + radius + 8) * wide_epsilon;

  Wide absolute = 0;
  Wide relative = 0;
  for (Index node = 0; node < nodes / 2; ++node) {
    const Wide y =
        std::cos(wide_pi * static_cast<Wide>(2 * node + 1) / static_cast<Wide>(2 * nodes));
    const Wide size = horner(magnitudes, y);
    const Wide right = std::exp(radius * y);
    for (const auto& [at, target] : {std::pair{y, right}, std::pair{-y, 1 / right}}) {
      const Wide error = std::abs(horner(p, at) - target) + rounding * (size + target);
      absolute = std::max(absolute, error);
      relative = std::max(relative, error / target);
    }
  }
  // 1.005 > 1 / cos(π / 32), with room for the rounding of the nodes and of the result.
  const auto everywhere = [](Wide at_nodes, Wide tail) {
    const Wide bound = static_cast<Wide>(1.005L) * (at_nodes + 2 * tail);
    return std::max(static_cast<double>(bound), std::numeric_limits<double>::min());
  };
  if (!std::isfinite(absolute_sum(p))) absolute = relative = std::numeric_limits<Wide>::infinity();
  return {everywhere(absolute, series.tail), everywhere(relative, series.tail * absolute_sum(p))};
}

}  // namespace fastrope::FASTROPE_DETAIL

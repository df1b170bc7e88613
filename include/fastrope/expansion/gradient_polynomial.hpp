// A polynomial for exp whose derivative stands in for exp too, and a bound on the errors of both.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "fastrope/detail/buffer.hpp"
#include "fastrope/expansion/envelope.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// On [−1, 1], both p(y) and p′(y) / radius are within u(y) of exp(radius · y). All three vectors
/// have one length. Proved in docs/bound.md.
struct GradientPolynomial {
  double radius = 0;
  std::vector<double> p;
  std::vector<double> u;          // This has only a constant and the highest even power.
  std::vector<double> forward_u;  // This is the Envelope's u, which covers p alone.

  GradientPolynomial() = default;

  /// Takes the envelope's p, or 1 + x if that is a constant, which has no derivative to speak of.
  /// u is made small for the logits of tokens with `d` coordinates. It also covers a relative error
  /// of `rounding` in every term of p, p′ and u.
  GradientPolynomial(const Envelope& envelope, Index d, double rounding)
      : radius(envelope.radius), p(envelope.p), forward_u(envelope.u) {
    if (p.size() == 1) {
      p = std::vector<double>{1, radius};
      forward_u = std::vector<double>(2);
    }
    std::vector<double> slope(p.size());
    for (std::size_t k = 1; k < p.size(); ++k)
      slope[k - 1] = static_cast<double>(k) * p[k] / radius;

    const TaylorSeries series = taylor_series(radius, static_cast<int>(p.size()));
    const Index cells = cells_per_degree * length(series.coefficients);
    Buffer<double> nodes(cells + 1);
    for (Index at = 0; at <= cells; ++at)
      nodes[at] = std::cos(static_cast<double>(wide_pi) * static_cast<double>(at) /
                           static_cast<double>(cells));
    Buffer<double> heights;
    heights.zeros(cells);
    raise_to_error(series, p, nodes, heights);
    raise_to_error(series, slope, nodes, heights);
    fit(nodes, heights, d);
    const double terms = std::max(absolute_sum(p), absolute_sum(slope)) + absolute_sum(u);
    u[0] += (3 * rounding + 0x1p-50) * terms;
  }

  /// Returns the coefficient of y^(k − 1) in p′ / radius, divided by k.
  double slope(Index k) const { return p[to_size(k)] / radius; }

 private:
  static constexpr Index cells_per_degree = 24;

  /// Raises the height of each cell between two nodes to a bound on |exp − q| there. The error is,
  /// but for a Taylor tail, a polynomial f of degree under N. By Bernstein's inequality f(cos θ)
  /// has a second derivative of at most N² max |f|, and so it leaves the chord over a cell by at
  /// most (π / cells_per_degree)² / 8 of max |f|.
  static void raise_to_error(const TaylorSeries& series, const std::vector<double>& q,
                             const Buffer<double>& nodes, Buffer<double>& heights) {
    std::vector<double> f(series.coefficients.size());
    for (std::size_t k = 0; k < f.size(); ++k)
      f[k] = static_cast<double>(series.coefficients[k] - (k < q.size() ? q[k] : 0));
    const auto steps = static_cast<double>(4 * f.size());
    const double rounding =
        steps * (0x1p-52 * absolute_sum(f) +
                 static_cast<double>(wide_epsilon * absolute_sum(series.coefficients)));
    Buffer<double> at_nodes(nodes.size());
    double largest = 0;
    for (Index at = 0; at < nodes.size(); ++at) {
      at_nodes[at] = std::abs(horner(f, nodes[at])) + rounding;
      largest = std::max(largest, at_nodes[at]);
    }
    const double slack = 0.0022 * largest + static_cast<double>(series.tail);
    for (Index at = 0; at < heights.size(); ++at)
      heights[at] = std::max(heights[at], std::max(at_nodes[at], at_nodes[at + 1]) + slack);
  }

  /// Tries several u = α + β yᵉ that cover every cell, and takes the one with the least mean. Any
  /// of them would give a valid bound. The mean is taken for random directions, and for keys of
  /// half the largest squared norm.
  void fit(const Buffer<double>& nodes, const Buffer<double>& heights, Index d) {
    const Index power = (length(p) - 1) / 2 * 2;
    double mean_power = 1;
    for (Index k = 0; k < power; k += 2)
      mean_power *= 0.5 * static_cast<double>(k + 1) / static_cast<double>(d + k);
    Buffer<double> least_powers(heights.size());  // 0 is a node, so yᵉ is least at a cell's end
    double highest = 0;
    for (Index at = 0; at < heights.size(); ++at) {
      const double y =
          std::max(std::min(std::abs(nodes[at]), std::abs(nodes[at + 1])) - 1e-15, 0.0);
      least_powers[at] = 1;
      for (Index k = 0; k < power; ++k) least_powers[at] *= y;
      highest = std::max(highest, heights[at]);
    }
    u = std::vector<double>(p.size());
    u[0] = highest;
    for (int trial = 0; trial < 12 && power > 0; ++trial) {
      const double beta = highest * std::exp2(0.5 * (trial - 3));
      double alpha = 0;
      for (Index at = 0; at < heights.size(); ++at)
        alpha = std::max(alpha, heights[at] - beta * least_powers[at]);
      if (alpha + beta * mean_power >= u[0] + u[to_size(power)] * mean_power) continue;
      u[0] = alpha + 0x1p-40 * beta;
      u[to_size(power)] = beta;
    }
  }
};

}  // namespace fastrope::FASTROPE_DETAIL

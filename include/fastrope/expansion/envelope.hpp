// A polynomial for exp together with a second one that bounds its error at every point.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "fastrope/expansion/certify.hpp"
#include "fastrope/expansion/exp_polynomial.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The polynomial p stands in for exp(radius · y) on [−1, 1], where |exp − p| ≤ u + relative · exp.
/// Any one envelope uses only one of those two terms. The sum of u over a row is known only after
/// the run, while `relative` is known before it.
struct Envelope {
  double radius = 0;
  std::vector<double> p;
  std::vector<double> u;  // This has as many coefficients as p.
  double relative = 0;

  int degree() const { return static_cast<int>(p.size()) - 1; }
};

/// Returns the envelope of a polynomial with a uniform relative error. Scaling its coefficients
/// rounds them, which is counted with the rounding of the sums that they multiply.
inline Envelope uniform_envelope(const ExpPolynomial& polynomial) {
  Envelope envelope{polynomial.radius, polynomial.coefficients, {}, polynomial.relative_error};
  Wide power = 1;
  for (double& c : envelope.p) {
    c = static_cast<double>(c * power);
    power *= polynomial.radius;
  }
  envelope.u = std::vector<double>(envelope.p.size());
  return envelope;
}

/// Interpolation nodes whose product ω(y) = Π (y − node) keeps one sign on [−1, 1]. As every
/// derivative of exp is positive, exp − interpolant has the sign of ω.
struct OneSidedNodes {
  std::vector<double> lower;  // ω ≥ 0
  std::vector<double> upper;  // ω ≤ 0
};

/// Appends, twice each, the roots of the Jacobi polynomial of weight (1 − y)^a (1 + y)^b. They are
/// found by bisection on the count of negative pivots in its three-term recurrence.
inline void append_double_roots(int count, double a, double b, std::vector<double>& nodes) {
  const auto roots_below = [&](double y) {
    int below = 0;
    double pivot = 1;
    for (int k = 0; k < count; ++k) {
      const double s = 2 * k + a + b;
      const double link = k == 0 ? 0 : 4 * k * (k + a) * (k + b) * (s - k) / (s * s * (s * s - 1));
      pivot = (b * b - a * a) / (s * (s + 2)) - y - link / pivot;
      if (pivot == 0) pivot = 1e-30;
      below += pivot < 0 ? 1 : 0;
    }
    return below;
  };
  for (int root = 0; root < count; ++root) {
    double low = -1;
    double high = 1;
    for (int step = 0; step < 14; ++step) {
      const double middle = (low + high) / 2;
      (roots_below(middle) > root ? high : low) = middle;
    }
    const double node = (low + high) / 2;
    nodes.push_back(node);
    nodes.push_back(node);
  }
}

/// By Markov's theorem the Gauss, Radau and Lobatto nodes of a distribution give the one-sided
/// polynomials that are closest on average. The distribution taken is that of a cosine between
/// random directions, (1 − y²)^a, with the given variance. Any nodes give a valid bound.
/// `lean`, for an even degree, takes the lower nodes of the degree before.
inline OneSidedNodes one_sided_nodes(int degree, double variance, bool lean = false) {
  const double a = (1 / std::clamp(variance, 1e-4, 0.28) - 3) / 2;
  OneSidedNodes nodes;
  if (degree % 2 == 1) {
    nodes.upper = std::vector<double>{-1, 1};
    append_double_roots((degree + 1) / 2, a, a, nodes.lower);
    append_double_roots((degree - 1) / 2, a + 1, a + 1, nodes.upper);
  } else {
    nodes.upper = std::vector<double>{1};
    if (!lean) nodes.lower = std::vector<double>{-1};
    append_double_roots(degree / 2, a, lean ? a : a + 1, nodes.lower);
    append_double_roots(degree / 2, a + 1, a, nodes.upper);
  }
  return nodes;
}

/// Estimates the mean of u for an envelope on such nodes, if the logits are normal with this
/// deviation and lie within ±radius.
inline double normal_gap(int degree, double deviation, double radius) {
  double gap = degree % 2 == 0 ? radius : radius * radius / 4;
  for (int k = degree % 2; k < degree; k += 2)
    gap *= deviation * deviation * std::floor(k / 2.0 + 1) / ((k + 2) * (k + 3));
  return gap;
}

/// Returns the Hermite interpolant of a polynomial, found by repeated division and Newton's form.
/// With `absolute` it takes the same steps without any cancellation, which bounds their rounding
/// error.
inline WidePolynomial interpolate(WidePolynomial f, const std::vector<double>& nodes,
                                  bool absolute) {
  const std::size_t count = nodes.size();
  for (std::size_t i = 0; i < count; ++i) {
    const Wide node = absolute ? std::abs(nodes[i]) : nodes[i];
    for (std::size_t k = f.size() - 1; k-- > i;) f[k] += node * f[k + 1];
  }
  f.resize(count);
  for (std::size_t i = count - 1; i-- > 0;) {
    const Wide node = absolute ? -std::abs(nodes[i]) : nodes[i];
    for (std::size_t k = i; k + 1 < count; ++k) f[k] -= node * f[k + 1];
  }
  return f;
}

/// A polynomial that stays on one side of exp, or crosses it by at most `slack`.
struct OneSided {
  WidePolynomial coefficients;
  Wide slack;

  OneSided(double radius, const std::vector<double>& nodes) {
    // A Taylor series stands in for exp. The sign of its interpolation error is that of its
    // derivative of order nodes.size(): a series of exp of even degree, which is positive.
    const TaylorSeries series = taylor_series(radius, static_cast<int>(nodes.size()));
    const Wide steps = 4 * static_cast<Wide>(series.coefficients.size() + nodes.size());
    coefficients = interpolate(series.coefficients, nodes, false);
    slack = series.tail +
            steps * wide_epsilon * absolute_sum(interpolate(series.coefficients, nodes, true));
  }
};

/// Builds an envelope from two polynomials with lower ≤ exp ≤ upper. Then p is their mean, and u is
/// half their gap plus all rounding. If the lower one has one degree less, the envelope is called
/// lean: p is the lower one, and u is the whole gap.
inline Envelope one_sided_envelope(double radius, const OneSidedNodes& nodes) {
  const OneSided lower(radius, nodes.lower);
  const OneSided upper(radius, nodes.upper);
  const std::size_t size = nodes.upper.size();
  const Wide share = nodes.lower.size() < size ? 0 : 0.5L;
  Envelope envelope{radius, std::vector<double>(size), std::vector<double>(size), 0};
  for (std::size_t k = 0; k < size; ++k) {
    const Wide low = k < nodes.lower.size() ? lower.coefficients[k] : 0;
    const Wide gap = upper.coefficients[k] - low;
    envelope.p[k] = static_cast<double>(low + share * gap);
    envelope.u[k] = static_cast<double>((1 - share) * gap);
  }
  envelope.u[0] += static_cast<double>(2 * (lower.slack + upper.slack)) +
                   0x1p-51 * (absolute_sum(envelope.p) + absolute_sum(envelope.u));
  return envelope;
}

}  // namespace fastrope::FASTROPE_DETAIL

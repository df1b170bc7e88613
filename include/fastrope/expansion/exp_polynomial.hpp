// Polynomials that stand in for exp on [−R, R], each with error bounds that hold on all of it.
#pragma once

#include <cmath>
#include <utility>
#include <vector>

#include "fastrope/core/errors.hpp"
#include "fastrope/core/limits.hpp"
#include "fastrope/detail/arithmetic.hpp"
#include "fastrope/expansion/certify.hpp"
#include "fastrope/expansion/remez.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {

/// p(x) = Σ coefficients[k] · xᵏ. The bounds are for these very doubles, evaluated exactly.
struct ExpPolynomial {
  std::vector<double> coefficients;
  double radius = 0;
  double absolute_error = 0;  ///< |p(x) − eˣ| is at most this for |x| ≤ radius.
  double relative_error = 0;  ///< So is |p(x) / eˣ − 1| at most this.

  int degree() const { return static_cast<int>(coefficients.size()) - 1; }
  double operator()(double x) const {
    const detail::DefaultArithmetic arithmetic;
    // Being volatile, the value is computed before the host gets its own arithmetic back.
    const volatile double value = detail::horner(coefficients, x);
    return value;
  }
};

enum class ErrorMeasure { relative, absolute };

}  // namespace FASTROPE_RELEASE

namespace FASTROPE_DETAIL {

/// Returns the series exp(Ry) = I₀(R) + 2 Σ I_k(R) T_k(y), cut after T_degree. I_k is the modified
/// Bessel function, and T_k the Chebyshev polynomial.
inline WidePolynomial chebyshev_series(Wide radius, int degree) {
  const std::size_t size = to_size(degree + 1);
  WidePolynomial sum(size, 0);
  WidePolynomial current(size + 1, 0);
  WidePolynomial previous(size + 1, 0);
  current[0] = 1;
  Wide leading = 1;  // (R/2)ᵏ / k!
  for (std::size_t k = 0; k < size; ++k) {
    Wide bessel = 0;
    Wide term = leading;
    for (std::size_t j = 1; term > bessel * wide_epsilon; ++j) {
      bessel += term;
      term *= radius * radius / static_cast<Wide>(4 * j * (j + k));
    }
    const Wide twice = k == 0 ? 1 : 2;
    for (std::size_t j = 0; j <= k; ++j) sum[j] += twice * bessel * current[j];
    // T_{k+1} = 2y T_k − T_{k−1}
    for (std::size_t j = 0; j <= k + 1; ++j) {
      previous[j] = (j > 0 ? twice * current[j - 1] : 0) - previous[j];
    }
    previous.swap(current);
    leading *= radius / static_cast<Wide>(2 * (k + 1));
  }
  return sum;
}

using PolynomialFit = WidePolynomial (*)(Wide radius, int degree);

inline void check_radius(double radius) {
  require_non_negative("radius", radius);
  if (radius > limits::radius) {
    fail<LimitExceeded>("radius is ", AllDigits{radius}, "; polynomials for exp stop at ",
                        limits::radius);
  }
}

/// Fits a polynomial of this degree, rounds its coefficients to double, and bounds its errors.
[[gnu::noinline]] inline ExpPolynomial fit_and_certify(PolynomialFit fit, double radius,
                                                       int degree) {
  check_radius(radius);
  require_between("degree", degree, 0, limits::degree);
  // Terms far below the precision of double would be fitted to noise.
  int useful = 0;
  while (useful < degree && minimax_error_estimate(radius, useful) > 1e-18) ++useful;
  WidePolynomial scaled = fit(radius, useful);
  ExpPolynomial result{std::vector<double>(to_size(degree + 1), 0), radius};
  Wide power = 1;
  for (std::size_t k = 0; k < scaled.size(); ++k, power *= radius) {
    result.coefficients[k] = static_cast<double>(scaled[k] / power);
    scaled[k] = result.coefficients[k] * power;
  }
  const ErrorBounds bounds = certify(scaled, radius);
  result.absolute_error = bounds.absolute;
  result.relative_error = bounds.relative;
  return result;
}

/// Returns the fit of the lowest degree whose bound, by this measure, is at most `error`.
[[gnu::noinline]] inline ExpPolynomial lowest_degree(PolynomialFit fit, double radius, double error,
                                                     ErrorMeasure measure) {
  check_radius(radius);
  require_positive("error", error);
  for (int degree = 0; degree <= limits::degree; ++degree) {
    if (error < 0.1 && minimax_error_estimate(radius, degree) > 16 * error) continue;
    ExpPolynomial p = fit_and_certify(fit, radius, degree);
    if ((measure == ErrorMeasure::relative ? p.relative_error : p.absolute_error) <= error)
      return p;
  }
  fail<LimitExceeded>("error is ", error, "; on a radius of ", radius,
                      " no polynomial of degree <= ", limits::degree,
                      " with coefficients in double is that close to exp");
}

}  // namespace FASTROPE_DETAIL

inline namespace FASTROPE_RELEASE {

/// Aggarwal and Alman's polynomial: the Chebyshev series of exp on [−radius, radius], truncated.
/// All four functions here take at most milliseconds. They throw InvalidArgument for an argument
/// out of range, and LimitExceeded past limits::radius or for an error that cannot be reached.
inline ExpPolynomial chebyshev_exp(double radius, int degree) {
  const detail::DefaultArithmetic arithmetic;
  return detail::fit_and_certify(detail::chebyshev_series, radius, degree);
}

/// The same, of the lowest degree whose bound is at most `error`.
inline ExpPolynomial chebyshev_exp_within(double radius, double error,
                                          ErrorMeasure measure = ErrorMeasure::relative) {
  const detail::DefaultArithmetic arithmetic;
  return detail::lowest_degree(detail::chebyshev_series, radius, error, measure);
}

/// The polynomial of least relative error on [−radius, radius], which is what softmax needs.
inline ExpPolynomial minimax_exp(double radius, int degree) {
  const detail::DefaultArithmetic arithmetic;
  return detail::fit_and_certify(detail::remez, radius, degree);
}

/// The same, of the lowest degree whose relative bound is at most `error`.
inline ExpPolynomial minimax_exp_within(double radius, double error) {
  const detail::DefaultArithmetic arithmetic;
  return detail::lowest_degree(detail::remez, radius, error, ErrorMeasure::relative);
}

}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

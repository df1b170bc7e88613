// The polynomials for exp and their envelopes: each bound against a dense scan of its interval.
#include <cmath>

#include "fastrope/expansion/envelope.hpp"
#include "operators/host_arithmetic.hpp"
#include "support/catch.hpp"
#include "support/random.hpp"

namespace test_polynomials {

using fastrope::detail::Wide;

constexpr int steps = 2000;

Wide evaluate(const std::vector<double>& coefficients, Wide x) {
  Wide value = 0;
  for (auto c = coefficients.rbegin(); c != coefficients.rend(); ++c) value = value * x + *c;
  return value;
}

TEST_CASE("the degrees for a relative error of 1e-3 are the known ones", "[polynomials]") {
  for (const auto& [radius, chebyshev, minimax] :
       {std::tuple{0.25, 2, 2}, {0.5, 3, 3}, {1, 5, 4}, {2, 7, 6}, {4, 12, 9}, {6, 16, 12}}) {
    CAPTURE(radius);
    CHECK(fastrope::chebyshev_exp_within(radius, 1e-3).degree() == chebyshev);
    CHECK(fastrope::minimax_exp_within(radius, 1e-3).degree() == minimax);
  }
}

TEST_CASE("a polynomial's bounds hold everywhere, are tight, and take the least degree",
          "[polynomials]") {
  support::Random random(1);
  for (int draw = 0; draw < 60; ++draw) {
    const double radius = 6 * std::pow(0.002, random.unit());
    const double error = std::pow(10.0, -0.5 - 9 * random.unit());
    const int kind = draw % 3;
    CAPTURE(radius, error, kind);
    const auto measure =
        kind == 2 ? fastrope::ErrorMeasure::absolute : fastrope::ErrorMeasure::relative;
    const auto p = kind == 0 ? fastrope::minimax_exp_within(radius, error)
                             : fastrope::chebyshev_exp_within(radius, error, measure);
    Wide absolute = 0;
    Wide relative = 0;
    for (int step = -steps; step <= steps; ++step) {
      const Wide x = static_cast<Wide>(radius) * step / steps;
      const Wide off = std::abs(evaluate(p.coefficients, x) - std::exp(x));
      absolute = std::max(absolute, off);
      relative = std::max(relative, off / std::exp(x));
    }
    CHECK(absolute <= p.absolute_error);
    CHECK(relative <= p.relative_error);
    // A bound also covers its own rounding: a few operations for each term, on numbers up to e^R.
    const Wide rounding = 8 * (p.degree() + 8) * fastrope::detail::wide_epsilon * std::exp(radius);
    CHECK(p.absolute_error <= 1.02 * absolute + rounding + 1e-14);
    CHECK(p.relative_error <= 1.02 * relative + rounding * std::exp(radius) + 1e-12);
    const auto bound = [&](const fastrope::ExpPolynomial& of) {
      return kind == 2 ? of.absolute_error : of.relative_error;
    };
    CHECK(bound(p) <= error);
    const auto fit = kind == 0 ? fastrope::minimax_exp : fastrope::chebyshev_exp;
    if (p.degree() > 0) CHECK(bound(fit(radius, p.degree() - 1)) > error);
  }
}

TEST_CASE("Chebyshev's coefficients are Bessel values", "[polynomials]") {
  const auto p = fastrope::chebyshev_exp(1, 1);
  CHECK(std::abs(p.coefficients[0] - 1.2660658777520084) < 1e-15);
  CHECK(std::abs(p.coefficients[1] - 2 * 0.5651591039924850) < 1e-15);
  CHECK(fastrope::minimax_exp_within(0, 1e-12)(0) == 1);
}

TEST_CASE("an envelope covers its polynomial's error at every point", "[polynomials]") {
  support::Random random(2);
  for (int degree = 0; degree <= 24; ++degree) {
    const double radius = 8 * std::pow(0.01, random.unit());
    const bool lean = degree % 4 == 2;
    CAPTURE(degree, radius);
    const auto envelope = fastrope::detail::one_sided_envelope(
        radius, fastrope::detail::one_sided_nodes(degree, 0.3 * random.unit(), lean));
    CHECK((envelope.p.back() == 0) == lean);
    Wide slack = 1;
    for (int step = -steps; step <= steps; ++step) {
      const Wide y = static_cast<Wide>(step) / steps;
      slack = std::min(slack, evaluate(envelope.u, y) -
                                  std::abs(evaluate(envelope.p, y) - std::exp(radius * y)));
    }
    CHECK((slack >= 0 && slack < 1e-5L));
  }
}

TEST_CASE("polynomials out of reach are refused", "[polynomials]") {
  using fastrope::LimitExceeded;
  support::check_throws([] { fastrope::minimax_exp(-1, 3); }, {"radius", "-1"});
  support::check_throws([] { fastrope::chebyshev_exp(1, -3); }, {"degree", "-3"});
  support::check_throws([] { fastrope::minimax_exp_within(1, 0); }, {"error is 0"});
  support::check_throws<LimitExceeded>([] { fastrope::minimax_exp(17, 3); }, {"17", "16"});
  support::check_throws<LimitExceeded>([] { fastrope::minimax_exp_within(1, 1e-20); }, {"1e-20"});
}

TEST_CASE("the host's arithmetic changes no bit of a polynomial or its bounds", "[polynomials]") {
  const auto fit_all = [] {
    std::vector<double> numbers;
    for (const auto& p :
         {fastrope::chebyshev_exp(1.3, 6), fastrope::minimax_exp(1.3, 6),
          fastrope::chebyshev_exp_within(2.1, 1e-9), fastrope::minimax_exp_within(2.1, 1e-9)}) {
      numbers.insert(numbers.end(), p.coefficients.begin(), p.coefficients.end());
      numbers.insert(numbers.end(), {p.absolute_error, p.relative_error, p(0.7)});
    }
    return numbers;
  };
  CHECK((support::in_host_arithmetic(fit_all) == fit_all()));
}

}  // namespace test_polynomials

// Attacks on the bound: inputs built to make it tight, and to make rounding bite.
#include "fastrope/expansion/exp_polynomial.hpp"
#include "support/guarantee.hpp"

namespace test_bound {

using fastrope::Index;
using fastrope::Method;
using support::check_guarantee;
using support::Problem;

/// Plain attention in one coordinate, whose logits are the keys times queries near ±1.
Problem on_a_line(support::Random& random, Index m, Index n) {
  Problem problem(random, m, n, 1, 1);
  for (Index i = 0; i < m; ++i)
    problem.q(i) = (i % 2 == 0 ? 1 : -1) * (1 - static_cast<double>(i - i % 2) / 1024);
  return problem;
}

TEST_CASE("values that follow the sign of the error bring it close to the bound", "[bound]") {
  support::Random random(1);
  for (const Method method : {Method::low_rank, Method::fft}) {
    for (const double radius : {0.5, 2.0, 4.0}) {
      for (const double tolerance : {3e-2, 1e-4, 1e-7}) {
        CAPTURE(radius);
        // A column for each key shows the error of every weight, and so the worst signs.
        constexpr Index n = 128;
        Problem problem = on_a_line(random, 64, n);
        for (Index j = 0; j < n; ++j)
          problem.k(j) = radius * std::cos(3.14159 * static_cast<double>(j) / (n - 1));
        problem.options.tolerance = tolerance;
        problem.v = 2 * Eigen::MatrixXd::Identity(n, n);
        const Eigen::MatrixXd errors =
            problem.run<double>(method).output - problem.expected().output;
        problem.v = errors.topRows(4).transpose().cwiseSign();
        problem.v.conservativeResize(n, 5);
        problem.v.col(4) = problem.k.cwiseSign();
        const support::Expected expected = problem.expected();
        const auto result = problem.run<double>(method);
        CHECK(check_guarantee(result, expected, tolerance) > 0.15 * result.report.error_bound);
        CHECK(expected.averaging_error > 0.2);
      }
    }
  }
}

TEST_CASE("the bound holds where the monomials cancel most", "[bound]") {
  support::Random random(2);
  for (const double radius : {1.0, 3.0, 6.0}) {
    // The first causal rows see only logits near −radius; the later keys pull the centre to 0.
    Problem problem = on_a_line(random, 900, 900);
    for (Index j = 0; j < 900; ++j)
      problem.k(j) = (j < 450 ? -radius : radius) * (1 - 0.2 * random.unit());
    for (Index j = 0; j < 900; ++j) problem.v(j) = std::abs(problem.k(j)) > 0.9 * radius ? 1 : -1;
    problem.round_to_float();
    problem.options.causal = true;
    problem.options.log_sum_exp = true;
    const support::Expected expected = problem.expected();
    CHECK(expected.averaging_error > 0.04);
    for (const Method method : {Method::low_rank, Method::fft}) {
      for (const double tolerance : {1e-2, 1e-3, 1e-4, 1e-5}) {
        CAPTURE(radius);
        problem.options.tolerance = tolerance;
        check_guarantee(problem.run<float>(method), expected, tolerance);
      }
    }
  }
}

TEST_CASE("an offset or a scale in V costs no accuracy", "[bound]") {
  support::Random random(3);
  for (const Method method : {Method::low_rank, Method::fft}) {
    Problem problem(random, 700, 700, 4, 3);
    problem.options.causal = true;
    const support::Expected expected = problem.expected();
    CHECK(expected.averaging_error > 0.1);
    const Eigen::MatrixXd values = problem.v;
    for (const auto& [offset, gain, tolerance, in_float] : {std::tuple{1000.0, 1.0, 1e-3, true},
                                                            {1e6, 1.0, 1e-8, false},
                                                            {0, 0x1p-80, 1e-3, true},
                                                            {0, 0x1p80, 1e-3, true}}) {
      CAPTURE(offset, gain);
      problem.v = gain * values.array() + offset;
      problem.options.tolerance = gain * tolerance;
      auto result = problem.run(method, in_float);
      result.output = (result.output.array() - offset) / gain;
      result.report.error_bound /= gain;
      check_guarantee(result, expected, tolerance);
      CHECK(result.report.exact_rows < 350);
    }
  }
}

TEST_CASE("the first causal rows of a long sequence are within the bound", "[bound][long]") {
  support::Random random(4);
  constexpr Index n = 1 << 17;
  for (const int kind : {0, 1, 2}) {
    Problem problem(random, n, n, 2, 1, 0.7);
    if (kind == 2) problem.use_general(random, support::blocks(2), n);
    problem.options.causal = true;
    const support::Expected expected = problem.expected(support::some_rows(n, 24));
    CHECK(expected.averaging_error > 0.04);
    for (const auto& [tolerance, in_float] : {std::pair{1e-3, true}, {1e-5, true}, {1e-9, false}}) {
      CAPTURE(kind);
      problem.options.tolerance = tolerance;
      check_guarantee(problem.run(kind == 0 ? Method::low_rank : Method::fft, in_float), expected,
                      tolerance);
    }
  }
}

TEST_CASE("a million nearly equal keys do not make the sums drift", "[bound][long]") {
  support::Random random(5);
  Problem problem = on_a_line(random, 32, 1 << 20);
  for (Index j = 0; j < problem.k.rows(); ++j) {
    problem.k(j) = j % 3 == 0 ? -0.7F : 0.3F;
    problem.v(j) = j % 3 == 0 ? -0.9F : 0.7F;
  }
  const support::Expected expected = problem.expected({0, 1, 31});
  CHECK(expected.averaging_error > 0.1);
  for (const double tolerance : {1e-3, 1e-4, 1e-5}) {
    problem.options.tolerance = tolerance;
    check_guarantee(problem.run<float>(Method::low_rank), expected, tolerance);
  }
}

/// Heavy tails, clusters, drifts, constant and zero rows, and columns of very different sizes.
void distort(support::Random& random, Eigen::MatrixXd& tokens) {
  const Index kind = random.integer(0, 7);
  for (Index j = 0; j < tokens.rows(); ++j) {
    const double along = static_cast<double>(j) / static_cast<double>(tokens.rows());
    if (kind == 0) tokens.row(j) *= 0.3 / std::sqrt(random.unit());
    if (kind == 1) tokens.row(j) = tokens.row(j % 3).eval();
    if (kind == 2) tokens.row(j).array() += 2 * along;
    if (kind == 3) tokens.row(j) *= j % 64 == 5 ? 1.5 : 0.01;
    if (kind == 4) tokens.row(j) *= along < 0.9 ? 0 : 1;
    if (kind == 5) tokens(j, 0) *= 1e-6;
    if (kind == 6) tokens(j, 0) += 3;
  }
}

TEST_CASE("the guarantee survives input that misleads the forecast", "[bound]") {
  support::Random random(6);
  int approximated = 0;
  int telling = 0;
  for (int draw = 0; draw < 150; ++draw) {
    CAPTURE(draw);
    Problem problem(random, random.integer(20, 400), random.integer(20, 700), 3, 2,
                    0.3 + random.unit());
    const Method method = draw % 3 == 0 ? Method::fft : Method::low_rank;
    if (draw % 6 == 0) problem.use_general(random, support::chain(), 700);
    distort(random, problem.q);
    distort(random, problem.k);
    problem.follow_keys();
    distort(random, problem.v);
    problem.round_to_float();
    const bool in_float = random.unit() < 0.6;
    problem.options = {random.unit() < 0.5,
                       std::pow(10.0, -1 - random.unit() * (in_float ? 4 : 8))};
    problem.options.log_sum_exp = random.unit() < 0.3;
    try {
      const auto result = problem.run(method, in_float);
      const support::Expected expected = problem.expected();
      check_guarantee(result, expected, problem.options.tolerance);
      approximated += result.report.exact_rows < problem.q.rows() / 2 ? 1 : 0;
      telling += expected.averaging_error > 2 * problem.options.tolerance ? 1 : 0;
    } catch (const fastrope::MethodUnavailable&) {  // A refusal keeps the promise too.
    } catch (const fastrope::LimitExceeded&) {
    }
  }
  CHECK(approximated > 120);
  CHECK(telling > 90);
}

}  // namespace test_bound

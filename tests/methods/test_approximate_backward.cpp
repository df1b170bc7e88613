// The backward passes of fft and low_rank against the exact one, and the bound that they report.
#include <cmath>

#include "fastrope/expansion/gradient_polynomial.hpp"
#include "support/catch.hpp"
#include "support/gradients.hpp"

namespace approximate_backward {

using Eigen::MatrixXd;
using fastrope::Index;
using fastrope::Method;
using support::Gradients;
using support::largest_of;
using support::Problem;
using support::Random;

/// Checks the bound, and that each gradient is within `accuracy` of its own largest entry.
fastrope::Report check(Problem problem, const MatrixXd& upstream, Method method, double tolerance,
                       bool in_float, double accuracy, Gradients expected = {}) {
  if (expected.dQ.size() == 0) expected = support::gradients_of(problem, upstream, Method::tiled);
  problem.options.tolerance = tolerance;
  const Gradients found = support::gradients_of(problem, upstream, method, in_float);
  CAPTURE(to_string(method), tolerance, in_float, found.report.degree, found.report.exact_rows);
  CHECK(found.report.method == method);
  CHECK(support::distance(found, expected) <= found.report.error_bound);
  // Plain averaging has no gradient but dV, and so is off by all of the others.
  for (const MatrixXd Gradients::*part :
       {&Gradients::dQ, &Gradients::dK, &Gradients::dV, &Gradients::d_table})
    CHECK(support::max_error(found.*part, expected.*part) <= accuracy * largest_of(expected.*part));
  if (!expected.d_sink_logits.empty())
    CHECK(std::abs(found.d_sink_logits.at(0) / expected.d_sink_logits[0] - 1) < accuracy);
  return found.report;
}

TEST_CASE("p and its derivative are within u of exp") {
  namespace detail = fastrope::detail;
  for (const double radius : {1e-3, 0.4, 2.5, 8.0}) {
    for (const int degree : {0, 1, 2, 5, 6, 14}) {
      for (const detail::Envelope& envelope :
           {detail::uniform_envelope(fastrope::minimax_exp(radius, degree)),
            detail::one_sided_envelope(radius, detail::one_sided_nodes(degree, 0.1))}) {
        const detail::GradientPolynomial polynomial(envelope, 8, 0);
        double worst = 0;  // of an error over u
        for (int at = -300; at <= 300; ++at) {
          const long double y = at / 300.0L;
          long double p = 0;
          long double slope = 0;
          long double u = 0;
          for (std::size_t k = polynomial.p.size(); k-- > 0;) {
            slope = slope * y + p;
            p = p * y + polynomial.p[k];
            u = u * y + polynomial.u[k];
          }
          const long double truth = std::exp(radius * y);
          const long double error = std::max(std::abs(p - truth), std::abs(slope / radius - truth));
          worst = std::max(worst, static_cast<double>(error / u));
        }
        CAPTURE(radius, degree);
        CHECK(worst <= 1);
        if (polynomial.u[0] > 1e-10) CHECK(worst > 0.5);
      }
    }
  }
}

TEST_CASE("the expansions' gradients are within their bound, on every instruction set", "[long]") {
  const Method method = GENERATE(Method::low_rank, Method::fft);
  Random random(1);
  Problem problem(random, 600, 700, 3, 10, 0.7);
  problem.options.causal = GENERATE(false, true);
  problem.options.threads = 3;
  const MatrixXd upstream = support::upstream_of(problem);
  const Gradients exact = support::gradients_of(problem, upstream, Method::tiled);
  const double averaging = support::averaging_error(problem, upstream, exact);
  CHECK(averaging > 0.03);
  for (const fastrope::InstructionSet set : support::instruction_sets()) {
    problem.options.instruction_set = set;
    CHECK(check(problem, upstream, method, 1e-3, true, 1e-2, exact).exact_rows < 100);
    CHECK(check(problem, upstream, method, 1e-7, false, 1e-5, exact).error_bound <
          1e-3 * averaging);
  }
}

TEST_CASE("the expansions' gradients take every option that their forward passes take", "[long]") {
  const Method method = GENERATE(Method::low_rank, Method::fft);
  const int variant = GENERATE(range(0, 9));
  const bool in_float = variant % 3 == (method == Method::fft ? 2 : 1);
  CAPTURE(variant);
  Random random(static_cast<std::uint64_t>(variant));
  Problem problem(random, variant == 1 ? 1700 : 1300, 1500, 4, 3, 0.6);
  fastrope::Options& options = problem.options;
  options.causal = variant != 0 && variant != 3;
  options.threads = 1 + variant % 3;
  support::Matrix<bool> seen = support::Matrix<bool>::Ones(1, 1500);
  MatrixXd additive = random.uniform<float>(1, 1500).cast<double>();
  if (variant == 0) {  // Centres, and coordinates to balance.
    problem.q.array() += 0.5;
    problem.k.col(3).array() += 20;
    problem.q.col(2) *= 8;
    problem.k.col(2) /= 8;
    problem.v.array() += 50;
    problem.rope = fastrope::Rotary::from_frequencies({0.3}, fastrope::Pairing::half_split, 1.1);
  }
  if (variant == 2) options.left_window = 800;
  if (variant == 3) {
    options.left_window = 500;
    options.right_window = 700;
  }
  if (variant == 4) {
    for (const Index j : {0, 700, 701}) problem.k.row(j) *= 12;
  }
  if (variant == 5) {
    for (const Index i : {3, 900}) problem.q.row(i) *= 15;
  }
  if (variant == 6) problem.v.col(1).setConstant(3);
  if (variant == 7 && method == Method::fft) options.lag_bias = fastrope::LagBias::alibi(1);
  if (variant == 7 && method == Method::low_rank) {
    options.sink_logits = {6};
    problem.k.array() += 1;
  }
  if (variant == 8 && method == Method::fft) problem.use_general(random, support::blocks(4), 1500);
  problem.round_to_float();
  const MatrixXd upstream = support::upstream_of(problem);
  if (variant == 8 && method == Method::low_rank) {
    seen.leftCols(250).setZero();
    seen(600) = false;
    problem.k.row(600).setConstant(support::not_a_number);
    options.mask = fastrope::view_of(seen);
    options.additive_mask = fastrope::view_of(additive);
  }
  const fastrope::Report report =
      check(problem, upstream, method, in_float ? 1e-3 : 1e-6, in_float, in_float ? 2e-2 : 1e-4);
  CHECK(report.exact_rows < 200);
  CHECK(report.error_bound < (in_float ? 2 : 5e-3));
  if (variant == 4) CHECK(report.exact_keys > 0);
  if (variant == 5) CHECK(report.exact_rows > 0);
}

TEST_CASE("the expansions take a gradient by the log-sum-exp, within their bound") {
  const Method method = GENERATE(Method::low_rank, Method::fft);
  const int variant = GENERATE(range(0, 5));
  CAPTURE(variant);
  Random random(8);
  Problem problem(random, 500, 600, 4, 2, 0.6);
  problem.options.causal = variant % 2 == 1;
  problem.rope = fastrope::Rotary::from_frequencies({0.3}, fastrope::Pairing::half_split);
  if (variant < 3) problem.k.col(3).array() += 5;  // The keys' centre now counts in dQ.
  if (variant == 1 && method == Method::low_rank) problem.options.sink_logits = {6};
  if (variant == 2) problem.k.row(7) *= 12;
  if (variant == 2) problem.q.row(3) *= 15;
  if (variant == 3) problem.v *= 0x1p-20;
  if (variant == 4 && method == Method::fft) problem.use_general(random, support::blocks(4), 600);
  problem.round_to_float();
  const MatrixXd of_output = (variant == 4 ? 0 : 1) * support::upstream_of(problem);
  const MatrixXd upstream = support::with_d_log_sum_exp(of_output);
  const Gradients exact = support::gradients_of(problem, upstream, Method::tiled);
  const double without =
      support::distance(support::gradients_of(problem, of_output, Method::tiled), exact);
  CHECK(check(problem, upstream, method, 1e-6, false, 1e-3, exact).error_bound < 0.1 * without);
  check(problem, upstream, method, 1e-3, true, 3e-2, exact);
}

TEST_CASE("a mask that all keys share changes no gradient, however large") {
  Random random(7);
  Problem problem(random, 300, 400, 4, 3, 0.6);
  problem.q.array() += 0.5;
  problem.k.array() += 0.5;
  const MatrixXd upstream = support::upstream_of(problem);
  const Gradients expected = support::gradients_of(problem, upstream, Method::tiled);
  REQUIRE(support::averaging_error(problem, upstream, expected) > 0.03);
  const double term = GENERATE(-1e4, -1e9, -1e15, double{std::numeric_limits<float>::lowest()});
  const MatrixXd additive = MatrixXd::Constant(1, 400, term);
  problem.options.additive_mask = fastrope::view_of(additive);
  problem.options.tolerance = 1e-5;
  const Gradients found = support::gradients_of(problem, upstream, Method::low_rank);
  CHECK(found.report.method == Method::low_rank);
  CHECK(support::distance(found, expected) < 1e-3);
}

TEST_CASE("a lean expansion has gradients too") {
  Random random(2);
  Problem problem(random, 600, 600, 32, 32, 0.25);
  const MatrixXd upstream = support::upstream_of(problem);
  CHECK(check(problem, upstream, Method::low_rank, 2e-3, true, 3e-2).degree == 2);
}

TEST_CASE("fft gives the gradient of a table over any support") {
  Random random(3);
  Problem problem(random, 300, 3500, 3, 2, 0.7);
  problem.use_general(random, support::chain(), 3800);
  SECTION("all lags") {}
  SECTION("a narrow window, with a bias and an outlying key") {
    problem.q = random.uniform<float>(9000, 3, 0.7).cast<double>();
    problem.k = random.uniform<float>(9000, 3, 0.7).cast<double>();
    problem.v.resize(9000, 2);
    problem.follow_keys();
    problem.k.row(50) *= 16;
    problem.options.left_window = 40;
    problem.options.right_window = 9;
    problem.options.lag_bias = fastrope::LagBias::alibi(1);
  }
  check(problem, support::upstream_of(problem), Method::fft, 1e-5, false, 1e-3);
}

TEST_CASE("inputs that start at 0 have gradients, though a constant would do for their weights") {
  const Method method = GENERATE(Method::low_rank, Method::fft);
  Random random(4);
  Problem problem(random, 200, 300, 4, 2);
  const MatrixXd upstream = support::upstream_of(problem);
  const int zero = GENERATE(0, 1, 2);
  if (zero == 0) problem.q.setZero();
  if (zero == 1) problem.k.setZero();
  if (zero == 2 && method == Method::low_rank) problem.q *= 0x1p-30;
  if (zero == 2 && method == Method::fft) {
    problem.follow_keys();
    problem.general.emplace(4, support::blocks(4), -300, MatrixXd::Zero(601, 8));
  }
  const Gradients expected = support::gradients_of(problem, upstream, Method::tiled);
  problem.options.tolerance = 1e-3;
  REQUIRE(problem.run<float>(method).report.degree == 0);
  const Gradients found = support::gradients_of(problem, upstream, method, true);
  CHECK(std::max({largest_of(expected.dQ), largest_of(expected.dK), largest_of(expected.d_table)}) >
        0.01);
  CHECK(support::distance(found, expected) < 1e-5);
  CHECK(support::distance(found, expected) <= found.report.error_bound);
  CHECK(support::max_error(found.d_table, expected.d_table) < 1e-5);
}

TEST_CASE("the bound holds where all logits are at the ends of their interval") {
  const Method method = GENERATE(Method::low_rank, Method::fft);
  const double tolerance = GENERATE(0.3, 1e-2, 1e-4);
  Random random(5);
  Problem problem(random, 400, 400, 1, 1);
  problem.q = 1.5 * problem.q.array().sign();
  problem.k = problem.v;
  const double scale = GENERATE(1e-30, 1.0, 1e30);
  const MatrixXd upstream = scale * support::upstream_of(problem);
  const Gradients expected = support::gradients_of(problem, upstream, Method::tiled);
  problem.options.tolerance = tolerance;
  const Gradients found = support::gradients_of(problem, upstream, method);
  CHECK(support::distance(found, expected) <= found.report.error_bound);
  CHECK(found.report.error_bound < 500 * tolerance * scale);
}

TEST_CASE("a bound covers a key head that exact and expanded heads share") {
  constexpr Index n = 4000;
  Random random(6);
  Problem tame(random, n, n, 2, 2, 0.5);
  Problem wild = tame;
  wild.q *= 256;
  const MatrixXd upstream = support::upstream_of(tame);
  MatrixXd q(n, 4);
  q << tame.q, wild.q;
  MatrixXd output(n, 4);
  MatrixXd dq(n, 4);
  MatrixXd dk(n, 2);
  MatrixXd dv(n, 2);
  const auto two_heads = [](MatrixXd& both) {
    return fastrope::TensorView(both.data(), {1, 2, n, 2}, {0, 2 * n, 1, n});
  };
  using fastrope::view_of;
  fastrope::Options options;
  options.tolerance = 1e-3;
  options.log_sum_exp = options.causal = tame.options.causal = wild.options.causal = true;
  const fastrope::BatchResult forward = batched_rope_attention(
      two_heads(q), view_of(tame.k), view_of(tame.v), two_heads(output), tame.rope, options);
  const std::vector<fastrope::Report> reports =
      batched_rope_attention_backward(two_heads(q), view_of(tame.k), view_of(tame.v),
                                      two_heads(output), forward,
                                      {upstream.data(), {1, 2, n, 2}, {0, 0, 1, n}},
                                      {two_heads(dq), view_of(dk), view_of(dv)}, tame.rope, options)
          .reports;
  REQUIRE(reports[0].degree > 0);
  REQUIRE(reports[1].method == Method::tiled);
  const Gradients first = support::gradients_of(tame, upstream, Method::tiled);
  const Gradients second = support::gradients_of(wild, upstream, Method::tiled);
  const double error = std::max(support::max_error(dk, MatrixXd(first.dK + second.dK)),
                                support::max_error(dv, MatrixXd(first.dV + second.dV)));
  CHECK(error > 1e-9);
  CHECK(error <= std::min(reports[0].error_bound, reports[1].error_bound));
  CHECK(reports[1].error_bound < 0.5);
}

}  // namespace approximate_backward

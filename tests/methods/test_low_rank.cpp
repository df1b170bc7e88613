// low_rank under left windows, masks of keys and sinks, and on every width of register tile.
#include "support/guarantee.hpp"

namespace test_low_rank {

using fastrope::Index;
using fastrope::Method;
using support::check_guarantee;
using support::Problem;

/// Checks the guarantee, and that the expansion answered most rows of a problem that tells.
void check_expanded(const Problem& problem, bool in_float) {
  const support::Expected expected = problem.expected(support::some_rows(problem.q.rows(), 20));
  const auto result = problem.run(Method::low_rank, in_float);
  check_guarantee(result, expected, problem.options.tolerance);
  CHECK((result.report.method == Method::low_rank && result.report.degree > 0));
  CHECK(result.report.exact_rows <= problem.q.rows() / 4);
  CHECK(expected.averaging_error > 10 * problem.options.tolerance);
  // The exact kernel vouches for the rows between those.
  Problem exact = problem;
  exact.options.tolerance = 0;
  CHECK(support::max_error(result.output, exact.run<double>(Method::tiled).output) <=
        result.report.error_bound + 1e-12);
}

TEST_CASE("low_rank takes any number of value columns", "[kernels]") {
  support::Random random(1);
  for (const auto set : support::instruction_sets()) {
    for (const Index dv : {1, 4, 7, 8, 19}) {
      CAPTURE(to_string(set), dv);
      Problem problem(random, 530, 530, 4, dv);
      problem.options = {true, 1e-3};
      problem.options.instruction_set = set;
      for (const bool in_float : {true, false}) check_expanded(problem, in_float);
    }
  }
}

TEST_CASE("rows that a lower degree does not serve take the full one", "[approximate]") {
  // Most queries are short, and there are enough of them for a first try to pay.
  support::Random random(7);
  for (const bool causal : {false, true}) {
    Problem problem(random, 20000, 1000, 6, 6);
    for (Index i = 0; i < problem.q.rows(); ++i) problem.q.row(i) *= i % 10 == 3 ? 1 : 0.25;
    problem.k.row(500) *= 3;
    problem.options = {causal, 1e-3};
    problem.options.query_offset = 0;
    problem.options.threads = 1;
    const auto result = problem.run<float>(Method::low_rank);
    const support::Expected expected = problem.expected(support::some_rows(20000, 30));
    check_guarantee(result, expected, 1e-3);
    CHECK((result.report.exact_rows < 200 && expected.averaging_error > 0.1));
  }
}

TEST_CASE("a head runs again at a higher degree if many more rows miss than were forecast",
          "[approximate][long]") {
  // Only one short run of queries points along the keys, and the sample passes over it.
  support::Random random(1);
  Problem problem(random, 100000, 100000, 4, 2, 0.1);
  problem.rope = fastrope::Rotary::none();
  for (Index j = 0; j < problem.k.rows(); ++j) {
    problem.k(j, 0) = random.integer(0, 1) == 1 ? 1 : -1;
    problem.q(j, 1) = random.integer(0, 1) == 1 ? 1 : -1;
    if (j % 1000 == 0) problem.k(j, 1) = 1;
  }
  problem.q.middleRows(3000, 450).col(0).setOnes();
  problem.q.middleRows(3000, 450).col(1).setZero();
  problem.follow_keys();
  problem.options = {false, 1e-3};
  const auto result = problem.run<float>(Method::automatic);
  const support::Expected expected = problem.expected({0, 3000, 3200, 3449, 99999});
  check_guarantee(result, expected, 1e-3);
  CHECK(result.report.reason.find("ran again") != std::string::npos);
  CHECK((result.report.exact_rows == 0 && expected.averaging_error > 0.1));
}

TEST_CASE("values that are mostly at one end of their range tighten the bound", "[bound]") {
  support::Random random(8);
  Problem problem(random, 200, 3000, 8, 1);
  problem.options.tolerance = 1e-3;
  const fastrope::Report even = problem.run<double>(Method::low_rank).report;
  const Eigen::MatrixXd keys = support::turned(problem.k, problem.rope);
  for (Index j = 0; j < 3000; ++j) problem.v(j) = keys(j, 0) > 0.9 ? 1 : -1;
  const auto result = problem.run<double>(Method::low_rank);
  const support::Expected expected = problem.expected();
  CHECK(expected.error_of(result.output) <= result.report.error_bound);
  CHECK(expected.averaging_error > 0.02);
  CHECK((result.report.degree == even.degree && result.report.error_bound < even.error_bound));
}

TEST_CASE("low_rank takes a left window of any length", "[approximate]") {
  support::Random random(2);
  int draw = 0;
  for (const Index window : {0, 100, 239, 480, 777, 1500, 2990}) {
    for (const Index m : {300, 3000}) {
      CAPTURE(window, m, ++draw);
      Problem problem(random, m, 3000, 2, 2);
      problem.options = {draw % 3 != 0, 1e-3};
      problem.options.left_window = window;
      if (draw % 6 == 0 || window == 0) problem.options.right_window = 333;
      if (window == 0) problem.options.causal = false;
      if (draw % 4 == 1) problem.options.query_offset = 1000;
      problem.options.log_sum_exp = true;
      problem.options.threads = 1 + draw % 3;
      problem.k.row(1100) *= draw % 5 == 0 ? 32 : draw % 5 == 1 ? 2 : 1;
      check_expanded(problem, draw % 4 < 2);
    }
  }
}

TEST_CASE("keys that have left the window leave no rounding behind", "[bound]") {
  // The queries' common part makes the first keys e²⁴ times as heavy as the rest.
  support::Random random(3);
  Problem problem(random, 4000, 4000, 2, 2, 0.5);
  problem.rope = fastrope::Rotary(0, fastrope::Pairing::interleaved);
  problem.follow_keys();
  problem.q.col(0).setConstant(32);
  problem.k.col(0).setZero();
  problem.k.col(0).head(1000).setConstant(0.75);
  problem.options = {true, 1e-3};
  problem.options.scale = 1;
  problem.options.left_window = 900;
  check_expanded(problem, true);
}

TEST_CASE("low_rank takes masks that are the same for every query", "[approximate]") {
  support::Random random(4);
  constexpr Index n = 1200;
  for (int draw = 0; draw < 12; ++draw) {
    CAPTURE(draw);
    Problem problem(random, n, n, 4, 3);
    problem.options = {draw % 2 == 0, 1e-3};
    problem.options.log_sum_exp = draw % 3 != 2;
    if (draw >= 8) problem.options.left_window = 600;
    // Boolean, additive with −∞ and a term for each key, and additive with the lowest float.
    const int kind = draw % 3;
    const double hidden = kind == 2 ? std::numeric_limits<float>::lowest() : -support::infinity;
    Eigen::RowVectorXd terms = random.uniform(1, n, kind == 1 ? 2 : 0);
    for (Index j = 0; j < n; ++j) {
      if (j >= 270 && random.unit() < 0.8) continue;
      terms(j) = hidden;
      if (kind == 2) continue;
      problem.k.row(j).setConstant(support::not_a_number);
      problem.v.row(j).setConstant(support::not_a_number);
    }
    if (problem.options.causal && kind != 2)
      problem.q.topRows(270).setConstant(support::not_a_number);
    const Eigen::Matrix<bool, 1, Eigen::Dynamic> seen = terms.array() > hidden;
    if (kind == 0) problem.options.mask = fastrope::view_of(seen);
    if (kind != 0) problem.options.additive_mask = fastrope::view_of(terms);
    problem.masks = terms.replicate(n, 1);
    // Rows that see only the lowest float are beyond the definition in the tests.
    if (kind == 2) problem.q = problem.q.bottomRows(900).eval();
    check_expanded(problem, draw % 4 < 2);
  }
}

TEST_CASE("a mask that hides every key leaves zeros", "[approximate]") {
  support::Random random(5);
  Problem problem(random, 100, 100, 2, 2);
  const Eigen::Matrix<bool, 1, 100> seen = Eigen::Matrix<bool, 1, 100>::Constant(false);
  problem.options.tolerance = 1e-3;
  problem.options.mask = fastrope::view_of(seen);
  CHECK(support::max_error(problem.run<float>(Method::low_rank).output,
                           Eigen::MatrixXd::Zero(100, 2)) == 0);
}

TEST_CASE("low_rank takes a sink of any weight", "[approximate]") {
  support::Random random(6);
  int draw = 0;
  for (const double sink : {-30.0, 0.0, 6.5, 12.0}) {
    for (const double offset : {0.0, 64.0}) {
      CAPTURE(sink, offset);
      Problem problem(random, 700, 700, 4, 3);
      problem.v.array() += offset;
      problem.options = {++draw % 3 != 0, 1e-3};
      problem.options.sink_logits = {sink};
      problem.options.log_sum_exp = draw % 4 < 2;
      for (const bool in_float : {true, false}) check_expanded(problem, in_float);
    }
  }
}

TEST_CASE("low_rank takes off a huge term that every key shares", "[approximate]") {
  support::Random random(7);
  Problem problem(random, 600, 600, 4, 3);
  problem.options = {true, 1e-3};
  const support::Expected expected = problem.expected();
  CHECK(expected.averaging_error > 0.1);
  const Eigen::RowVectorXf terms =
      Eigen::RowVectorXf::Constant(600, std::numeric_limits<float>::lowest());
  problem.options.additive_mask = fastrope::view_of(terms);
  const auto result = problem.run<float>(Method::low_rank);
  support::check_guarantee(result, expected, 1e-3);
  CHECK((result.report.degree > 0 && result.report.exact_rows < 60));
}

}  // namespace test_low_rank

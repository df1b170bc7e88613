// Method::quantized: error ≤ bound ≤ tolerance, on input that is made to break it.
#include "fastrope/methods/quantized/processor.hpp"
#include "fastrope/position/ready_made.hpp"
#include "support/guarantee.hpp"

namespace test_quantized {

using fastrope::Index;
using fastrope::Method;
using fastrope::view_of;
using support::check_guarantee;
using support::Problem;

struct Outcome {
  double least_of_bound = 1;  // the error over the bound
  double kept_share = 0;      // the largest, as is the next
  Index exact_rows = 0;
};

/// On every instruction set, with and without the log-sum-exp.
Outcome attack(Problem problem, double tolerance) {
  problem.round_to_float();
  problem.options.tolerance = tolerance;
  const support::Expected expected = problem.expected(support::some_rows(problem.q.rows(), 4));
  Outcome outcome;
  for (const auto set : support::instruction_sets()) {
    for (const bool log_sum_exp : {false, true}) {
      CAPTURE(to_string(set), log_sum_exp, problem.q.rows());
      problem.options.instruction_set = set;
      problem.options.log_sum_exp = log_sum_exp;
      const auto result = problem.run<float>(Method::quantized);
      const fastrope::Report& report = result.report;
      CHECK(report.method == Method::quantized);
      const double error = check_guarantee(result, expected, tolerance);
      outcome.least_of_bound = std::min(outcome.least_of_bound, error / report.error_bound);
      outcome.kept_share = std::max(outcome.kept_share, report.kept_share);
      outcome.exact_rows = std::max(outcome.exact_rows, report.exact_rows);
    }
  }
  CHECK(expected.averaging_error > 2 * tolerance);
  return outcome;
}

/// No rotation and no scale, so a logit is q · k. All entries are 0.
Problem plain(Index m, Index n, Index d, Index dv) {
  support::Random random(1);
  Problem problem(random, m, n, d, dv, 0);
  problem.rope = fastrope::Rotary::none();
  problem.options.scale = 1;
  problem.v.setZero();
  return problem;
}

TEST_CASE("quantized keeps the tolerance on flat rows and on peaked ones", "[kernels]") {
  support::Random random(2);
  for (const Index m : {1, 7, 70}) {
    for (const Index d : {5, 64}) {
      CAPTURE(m, d);
      Problem flat(random, m, 1100, d, d + 7, 1.5);
      flat.options.causal = true;
      const Outcome dense = attack(flat, 1e-2);
      CHECK((dense.exact_rows == 0 && dense.kept_share > 0.9));
      const Outcome dropping = attack(Problem(random, m, 2100, d, 40, 4), 1e-1);
      CHECK((dropping.exact_rows == 0 && dropping.kept_share < 0.6));
    }
  }
}

TEST_CASE("quantized holds with one huge coordinate, value or query", "[kernels]") {
  support::Random random(3);
  const Problem usual(random, 30, 900, 16, 16, 2);
  for (const double size : {30.0, 1000.0}) {
    CAPTURE(size);
    Problem problem = usual;
    problem.k(437, 3) = size;
    attack(problem, 5e-2);
    problem.k.col(3) = random.uniform(900, 1, size);
    problem.q.col(3).setZero();
    problem.rope = fastrope::Rotary::none();
    problem.follow_keys();
    CHECK(attack(problem, 2e-2).exact_rows == (size > 100 ? 30 : 0));

    problem = usual;
    problem.v(437, 3) = size;
    attack(problem, 2e-1);
  }
  Problem problem = usual;
  problem.q.row(1) *= 40;
  CHECK(attack(problem, 1e-2).exact_rows == 1);
  problem.q.row(1) *= 100;  // Its logits may be off by more than 1.
  problem.v *= 1e-3;
  problem.options.tolerance = 0.5;
  const auto result = problem.run<float>(Method::quantized);
  check_guarantee(result, problem.expected(), 0.5);
  CHECK(result.report.exact_rows == 30);
}

TEST_CASE("offsets in K and V cost quantized no exact row", "[kernels]") {
  support::Random random(4);
  Problem problem(random, 30, 900, 16, 16, 2);
  problem.rope = fastrope::Rotary::none();
  problem.follow_keys();
  Problem shifted = problem;
  shifted.k.array() += 100;
  CHECK(attack(shifted, 2e-2).exact_rows == 0);
  shifted = problem;
  shifted.v.array() += 100;
  CHECK(attack(shifted, 5e-2).exact_rows == 0);
  shifted.options.sink_logits = {7};  // whose value of 0 is now far from the others
  attack(shifted, 5e-2);
}

TEST_CASE("padding among values with an offset does not loosen the bound", "[kernels]") {
  support::Random random(4);
  Problem problem(random, 30, 900, 16, 16, 2);
  problem.rope = fastrope::Rotary::none();
  problem.follow_keys();
  problem.v.array() += 100;
  problem.options.tolerance = 5e-2;
  const auto account = [&] {
    const fastrope::Report report = problem.run<float>(Method::quantized).report;
    CHECK(report.exact_rows == 0);
    return report.error_bound - report.rounding_bound;
  };
  const double unpadded = account();
  problem.masks.setZero(30, 900);
  for (Index j = 50; j < 900; j += 100) problem.masks.col(j).setConstant(-support::infinity);
  problem.options.additive_mask = view_of(problem.masks);
  CHECK(account() < 1.5 * unpadded);
  attack(problem, 5e-2);
}

TEST_CASE("a million equal weights on the largest values overflow no sum", "[long]") {
  constexpr Index n = 1000000;
  Problem problem = plain(2, n, 1, 2);
  problem.q.setOnes();
  problem.k.topRows(n / 2).setConstant(-30);
  problem.v.topRows(n / 2).setConstant(-1);
  problem.v.bottomRows(n / 2).setOnes();
  problem.v.col(1) *= -1;
  CHECK(attack(problem, 1e-2).exact_rows == 0);
}

TEST_CASE("parallel tokens of the greatest length overflow no logit", "[kernels]") {
  support::Random random(5);
  for (const Index d : {1, 2, 3, 2000}) {
    CAPTURE(d);
    Problem problem = plain(3, 100, d, 1);
    problem.v = random.uniform(100, 1).array().sign();
    problem.k = problem.v.replicate(1, d);
    problem.q.setConstant(2 / static_cast<double>(d));
    CHECK(attack(problem, 2e-2).exact_rows == 0);
  }
}

TEST_CASE("residuals that all point one way come close to the bound", "[kernels]") {
  // Coordinate 0 sets the keys' unit, and coordinate 1 keeps attention far from the plain mean.
  // The others are 0.4 units with the sign of the value, and all round to 0.
  constexpr double unit = 1.0 / 4096;
  Problem problem = plain(4, 48, 64, 2);
  problem.q.rightCols(63).setOnes();
  for (Index j = 0; j < 48; ++j) {
    const auto sign = [j](Index bit) { return (j >> bit & 1) == 0 ? 1.0 : -1.0; };
    problem.k.row(j).setConstant(0.4 * unit * sign(0));
    problem.k(j, 0) = 32767 * unit * sign(1);
    problem.k(j, 1) = sign(2);
    problem.v.row(j) << sign(0), sign(2);
  }
  const Outcome keys = attack(problem, 2e-2);
  CHECK((keys.least_of_bound > 0.4 && keys.exact_rows == 0));
  CHECK(attack(problem, 4e-3).exact_rows == 4);

  // Each block has one heavy key, beside which the weights of all others round to 0.
  Problem weights = plain(4, 8192, 1, 1);
  weights.q.setOnes();
  weights.k.setConstant(std::log(0.49 / 32767));
  weights.v = Eigen::VectorXd::NullaryExpr(8192, [](Index j) { return j < 4096 ? 1.0 : -1.0; });
  for (Index j = 4096; j < 8192; ++j) weights.k(j) = -40;
  for (Index j = 100; j < 4096; j += 256) {
    weights.k(j) = 0;
    weights.v(j) = -1;
  }
  CHECK(attack(weights, 2e-3).exact_rows == 4);
  const Outcome rounded = attack(weights, 6e-3);
  CHECK((rounded.least_of_bound > 0.4 && rounded.exact_rows == 0));
}

TEST_CASE("quantized takes values of any size that float can hold", "[kernels]") {
  support::Random random(6);
  for (const double size : {1e-30, 1e17}) {
    Problem problem(random, 20, 900, 16, 16, 1.5);
    problem.v *= size;
    problem.options.relative_tolerance = 1e-2;
    const auto result = problem.run<float>(Method::quantized);
    const support::Expected expected = problem.expected();
    check_guarantee(result, expected, 1e-2 * size);
    CHECK(expected.averaging_error > 0.1 * size);
  }
}

TEST_CASE("quantized takes every combination of options", "[kernels]") {
  support::Random random(7);
  int in_integers = 0;
  for (int draw = 0; draw < 32; ++draw) {
    CAPTURE(draw);
    const Index m = draw % 2 == 0 ? random.integer(1, 8) : random.integer(9, 140);
    const Index n = draw % 8 == 0 ? 5000 : random.integer(700, 1300);
    Problem problem(random, m, n, 8, random.integer(1, 70), draw % 4 < 2 ? 2 : 5);
    fastrope::Options& options = problem.options;
    const auto draws = [&] { return random.unit() < 0.35; };
    if (draws()) problem.use_general(random, support::blocks(8), n + 200);
    options.causal = draws();
    options.log_sum_exp = true;
    options.relative_tolerance = draws() ? 1e-2 : 1e-1;
    options.threads = 3;
    if (draws()) options.value_bound = 1;
    if (draws()) options.query_offset = random.integer(-20, n);
    if (draws()) options.left_window = random.integer(300, n);
    if (draws()) options.soft_cap = 30;
    if (draws()) options.sink_logits = {10 * random.unit()};
    if (draws()) options.lag_bias = fastrope::LagBias::alibi_with_slopes({0.02});
    if (draws()) options.key_lengths = {n - 100};
    if (draws()) {
      problem.masks = random.uniform(m, n, 3);
      problem.masks.middleCols(200, 150).setConstant(-support::infinity);
      problem.k.middleRows(200, 150).setConstant(support::not_a_number);
      problem.v.middleRows(200, 150).setConstant(support::not_a_number);
      options.additive_mask = view_of(problem.masks);
    }
    const support::Expected expected = problem.expected();
    const auto result = problem.run(Method::quantized, draw % 3 != 0);
    check_guarantee(result, expected, options.relative_tolerance);
    in_integers += result.report.exact_rows == 0 && expected.averaging_error > 0.3 ? 1 : 0;
  }
  CHECK(in_integers > 24);

  Problem in_pieces(random, 300, 300, 8, 8, 3);
  in_pieces.general = fastrope::rerope_weights<double>(in_pieces.rope, 8, -300, 300, 40);
  CHECK(attack(in_pieces, 2e-2).exact_rows == 0);
}

TEST_CASE("quantized takes heads without queries, keys or coordinates", "[kernels]") {
  for (int empty = 0; empty < 5; ++empty) {
    CAPTURE(empty);
    Problem problem = plain(empty == 0 ? 0 : 9, empty == 1 ? 0 : 400, 4, empty == 2 ? 0 : 3);
    problem.v.topRows(problem.v.rows() / 4).setOnes();
    if (empty == 3) problem.q = Eigen::MatrixXd(9, 0);
    if (empty == 3) problem.k = Eigen::MatrixXd(400, 0);
    if (empty == 4) problem.masks.setConstant(9, 400, -support::infinity);
    if (empty == 4) problem.options.additive_mask = view_of(problem.masks);
    problem.options.tolerance = 1e-2;
    check_guarantee(problem.run<float>(Method::quantized), problem.expected(), 1e-2);
  }
}

TEST_CASE("automatic quantizes only where that pays", "[planner]") {
  using fastrope::detail::IntegerUnits;
  support::Random random(8);
  Problem problem(random, 1000, 2500, 64, 64, 1.5);
  const auto plan = [&] {
    return fastrope::plan_attention(problem.q.cast<float>(), problem.k.cast<float>(),
                                    problem.v.cast<float>(), problem.rope, problem.options);
  };
  const support::Expected expected = problem.expected(support::some_rows(1000, 5));
  CHECK(expected.averaging_error > 0.05);
  for (const auto set : support::instruction_sets()) {
    problem.options.instruction_set = set;
    problem.options.relative_tolerance = 1e-2;
    const fastrope::Plan planned = plan();
    const bool pays = fastrope::detail::integer_units(set) != IntegerUnits::shared;
    CHECK((planned.method == Method::quantized) == pays);
    if (pays) {
      const auto result = problem.run<float>(Method::automatic);
      check_guarantee(result, expected, planned.error_bound);
      CHECK((result.report.method == planned.method && result.report.reason == planned.reason));
    }
    problem.options.relative_tolerance = 3e-4;  // Its rows would miss this.
    CHECK(plan().method == Method::tiled);
  }
  problem.options.relative_tolerance = 1e-2;
  problem.q = problem.q.bottomRows(8).eval();
  CHECK(plan().method == Method::tiled);
}

TEST_CASE("quantized refuses what it cannot prove", "[errors]") {
  support::Random random(9);
  Problem problem(random, 60, 900, 16, 16, 4);
  const auto refused = [&](std::initializer_list<const char*> phrases) {
    support::check_throws<fastrope::MethodUnavailable>(
        [&] { problem.run<double>(Method::quantized); }, phrases);
  };
  refused({"quantized", "tolerance is 0"});
  problem.options.tolerance = 1e-5;
  refused({"rounding", "1e-05"});
  problem.options.relative_tolerance = 0.1;
  problem.v *= 1e30;
  refused({"1e18", "float"});
}

}  // namespace test_quantized

// The naive backward pass against central differences, and the tiled one against the naive one.
#include <functional>

#include "fastrope/position/ready_made.hpp"
#include "support/catch.hpp"
#include "support/gradients.hpp"

namespace exact_backward {

using Eigen::MatrixXd;
using fastrope::Index;
using fastrope::Method;
using support::Gradients;
using support::Problem;
using support::Random;

/// A problem with one of the options that change the gradients, and the masks that it refers to.
struct Variant {
  static constexpr int count = 13;

  Variant(int number, Index m, Index n, Index d, Index dv)
      : random(static_cast<std::uint64_t>(number)), problem(random, m, n, d, dv, 1.5) {
    fastrope::Options& options = problem.options;
    const bool all = number >= 11;
    if (number == 1 || number == 10 || all) options.causal = true;
    if (number == 2) options.left_window = n / 3;
    if (number == 2) options.right_window = n / 5;
    if (number == 3 || all) options.soft_cap = 1.5;
    if (number == 4 || all) options.lag_bias = fastrope::LagBias::alibi(1);
    if (number == 5 || all) options.sink_logits = {std::log(static_cast<double>(n))};
    if (number == 6 || all) add_masks();
    if (number == 7) use_positions();
    if (number == 8) options.keys_rotated = true;
    if (number == 8) options.scale = -0.4;
    if (number == 10) options.query_offset = -2;
    if (number == 9 || number == 10 || number == 12) {
      fastrope::Support entries = support::blocks(d / 2 * 2);
      entries.emplace_back(0, d - 1);
      problem.use_general(random, entries, m + n);
    }
    upstream = support::upstream_of(problem);
  }

  /// Query 1 sees no key, and no query sees key 2.
  void add_masks() {
    problem.masks = additive =
        random.uniform<float>(problem.q.rows(), problem.k.rows()).cast<double>();
    seen.resize(additive.rows(), additive.cols());
    for (Index j = 0; j < seen.cols(); ++j) {
      for (Index i = 0; i < seen.rows(); ++i) {
        seen(i, j) = random.unit() < 0.8 && i != 1 && j != 2 && (i < 16 || j / 64 != 1);
        if (!seen(i, j)) problem.masks(i, j) = -support::infinity;
      }
    }
    problem.options.mask = fastrope::view_of(seen);
    problem.options.additive_mask = fastrope::view_of(additive);
  }

  /// With a partial rotation in halves, and an attention factor.
  void use_positions() {
    problem.rope =
        fastrope::Rotary::from_frequencies({0.9, 0.05}, fastrope::Pairing::half_split, 1.2);
    for (Index i = 0; i < problem.q.rows(); ++i)
      problem.options.query_positions.push_back(random.integer(-50, 9000));
    for (Index j = 0; j < problem.k.rows(); ++j)
      problem.options.key_positions.push_back(random.integer(-50, 9000));
  }

  Random random;
  Problem problem;
  MatrixXd upstream;
  MatrixXd additive;
  support::Matrix<bool> seen;
};

TEST_CASE("the gradients are the central differences of the definition") {
  const int number = GENERATE(range(0, Variant::count));
  CAPTURE(number);
  Variant variant(number, 6, 8, 5, 3);
  Problem& problem = variant.problem;
  const bool through_log_sum_exp = GENERATE(false, true);
  CAPTURE(through_log_sum_exp);
  if (through_log_sum_exp) variant.upstream = support::with_d_log_sum_exp(variant.upstream);
  const auto differences = [&](Eigen::Ref<MatrixXd> input, const std::function<void()>& changed) {
    constexpr double step = 1e-5;
    MatrixXd slopes = MatrixXd::Zero(input.rows(), input.cols());
    for (Index at = 0; at < input.size(); ++at) {
      double& entry = input.data()[at];
      const double kept = entry;
      for (const double side : {1.0, -1.0, 0.0}) {
        entry = kept + side * step;
        changed();
        if (side == 0) continue;
        const support::Expected results = problem.expected();
        const Index outputs = results.output.size();
        for (Index e = 0; e < variant.upstream.size(); ++e) {
          const double result = e < outputs ? results.output(e) : results.log_sum_exp(e - outputs);
          if (std::isfinite(result)) slopes(at) += side * result * variant.upstream(e) / (2 * step);
        }
      }
    }
    return slopes;
  };
  Gradients expected;
  expected.dQ = differences(problem.q, [] {});
  expected.dK = differences(problem.k, [] {});
  expected.dV = differences(problem.v, [] {});
  if (problem.general) {
    const auto weights = *problem.general;
    MatrixXd table = weights.table();
    expected.d_table = differences(
        table, [&] { problem.general.emplace(5, weights.support(), weights.first_lag(), table); });
    CHECK(support::largest_of(expected.d_table) > 0.05);
  }
  CHECK(support::averaging_error(problem, variant.upstream, expected) > 0.02);
  for (const Method method : {Method::naive, Method::tiled}) {
    const Gradients found = support::gradients_of(problem, variant.upstream, method);
    CHECK(found.report.method == method);
    CHECK(found.report.error_bound == 0);
    CHECK(support::distance(found, expected) < 1e-8);
    CHECK(support::max_error(found.d_table, expected.d_table) < 1e-8);
    if (problem.options.sink_logits.empty()) continue;
    MatrixXd sink = MatrixXd::Constant(1, 1, problem.options.sink_logits[0]);
    const double slope = differences(sink, [&] { problem.options.sink_logits[0] = sink(0); })(0);
    CHECK(std::abs(slope) > 0.01);
    CHECK(std::abs(found.d_sink_logits.at(0) - slope) < 1e-8);
  }
}

void check_tiled(Problem& problem, const MatrixXd& upstream) {
  const Gradients expected = support::gradients_of(problem, upstream, Method::naive);
  const double size = std::max({support::largest_of(expected.dQ), support::largest_of(expected.dK),
                                support::largest_of(expected.dV)});
  CHECK(support::averaging_error(problem, upstream, expected) > 1e-3 * size);
  for (const fastrope::InstructionSet set : support::instruction_sets()) {
    for (const bool in_float : {true, false}) {
      problem.options.instruction_set = set;
      problem.options.threads = in_float ? 3 : 1;
      CAPTURE(to_string(set), in_float);
      const Gradients found = support::gradients_of(problem, upstream, Method::tiled, in_float);
      const double tolerance = (in_float ? 1e-5 : 1e-12) * size;
      CHECK(support::distance(found, expected) < tolerance);
      CHECK(support::max_error(found.d_table, expected.d_table) < 4 * tolerance);
    }
  }
}

TEST_CASE("the tiled backward pass takes every option on every instruction set") {
  const int number = GENERATE(range(0, Variant::count));
  CAPTURE(number);
  Variant variant(number, 101, 281, 7, 5);
  check_tiled(variant.problem, variant.upstream);
}

TEST_CASE("the tiled backward pass takes shapes on both sides of its tiles") {
  const Index shapes[][4] = {{1, 300, 64, 64}, {7, 70, 16, 3},  {13, 65, 130, 67}, {73, 2, 2, 1},
                             {1200, 9, 4, 17}, {9, 8500, 2, 2}, {90, 140, 96, 80}};
  for (const auto& [m, n, d, dv] : shapes) {
    CAPTURE(m, n, d, dv);
    Random random(5);
    Problem problem(random, m, n, d, dv, 2);
    problem.options.causal = m < n;
    const MatrixXd upstream = support::upstream_of(problem) * (n > 1000 ? 256 : 1);
    check_tiled(problem, upstream);
  }
}

TEST_CASE("a row that sees no key and a key that no row sees have zero gradient") {
  const int number = GENERATE(6, 12);
  const Method method = GENERATE(Method::naive, Method::tiled);
  Variant variant(number, 40, 90, 6, 4);
  Problem& problem = variant.problem;
  problem.options.causal = true;
  problem.options.query_offset = -1;  // hides query 0, and the keys from 39 on
  const Gradients clean = support::gradients_of(problem, variant.upstream, method, true);
  for (const Index i : {0, 1}) {
    problem.q.row(i).setConstant(support::not_a_number);
    variant.upstream.row(i).setConstant(support::infinity);
  }
  for (const Index j : {2, 39, 89}) {
    problem.k.row(j).setConstant(support::infinity);
    problem.v.row(j).setConstant(support::not_a_number);
  }
  const Gradients found = support::gradients_of(problem, variant.upstream, method, true);
  CHECK(support::distance(found, clean) == 0);
  CHECK(support::max_error(found.d_table, clean.d_table) == 0);
  CHECK(found.d_sink_logits == clean.d_sink_logits);
  CHECK(support::largest_of(found.dQ) > 0.05);
  CHECK(support::largest_of(found.dQ.topRows(2)) == 0);
  for (const Index j : {2, 39, 89})
    CHECK(support::largest_of(found.dK.row(j)) + support::largest_of(found.dV.row(j)) == 0);
}

TEST_CASE("the backward pass keeps its accuracy at the ends of float's range") {
  Variant variant(6, 30, 50, 8, 4);
  Problem& problem = variant.problem;
  double tolerance = 1e-5;
  SECTION("a mask far below the logits") {
    variant.additive.topRows(9).setConstant(-std::numeric_limits<float>::max());
  }
  SECTION("large logits") {
    problem.options.scale = 30;
    tolerance = 3e-4;
  }
  SECTION("a huge upstream gradient") {
    variant.upstream *= 0x1p110;
  }
  SECTION("a tiny upstream gradient") {
    variant.upstream *= 0x1p-110;
  }
  SECTION("a sink that takes nearly everything") {
    problem.options.sink_logits = {30};
  }
  const Gradients expected = support::gradients_of(problem, variant.upstream, Method::naive);
  const Gradients found = support::gradients_of(problem, variant.upstream, Method::tiled, true);
  CHECK(support::distance(found, expected) < tolerance * support::largest_of(expected.dK));
}

TEST_CASE("ready-made weights have the gradients of their table") {
  Random random(4);
  Problem problem(random, 60, 60, 4, 3, 2);
  problem.options.causal = true;
  problem.general = fastrope::rerope_weights<double>(problem.rope, 4, 0, 59, 9);
  const MatrixXd upstream = support::upstream_of(problem);
  const Gradients found = support::gradients_of(problem, upstream, Method::automatic);
  const Gradients expected = support::gradients_of(problem, upstream, Method::naive);
  CHECK(support::largest_of(expected.d_table) > 0.1);
  CHECK(support::distance(found, expected) < 1e-12);
  CHECK(support::max_error(found.d_table, expected.d_table) < 1e-12);
}

TEST_CASE("the backward pass after a sparse or quantized forward pass is exact") {
  Random random(3);
  Problem problem(random, 100, 1500, 32, 32, 3);
  const MatrixXd upstream = support::upstream_of(problem);
  const Gradients expected = support::gradients_of(problem, upstream, Method::tiled);
  problem.options.tolerance = 0.3;
  REQUIRE(problem.run<float>(Method::sparse).report.kept_share < 0.9);
  const Method method = GENERATE(Method::sparse, Method::quantized);
  const Gradients found = support::gradients_of(problem, upstream, method, true);
  CHECK(found.report.method == Method::tiled);
  CHECK(found.report.error_bound == 0);
  CHECK(support::distance(found, expected) < 1e-5 * support::largest_of(expected.dK));
}

}  // namespace exact_backward

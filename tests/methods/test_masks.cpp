// Masks whose tiles are hidden, clear or mixed, and the queries and keys that they leave unused.
#include "support/catch.hpp"
#include "support/problem.hpp"

namespace test_masks {

using fastrope::Index;
using fastrope::Method;
using fastrope::view_of;
using support::Problem;

using Visibility = bool (*)(Index i, Index j);

const Visibility patterns[] = {
    [](Index i, Index j) { return j <= i + 100; },
    [](Index i, Index j) { return j <= 2 * i && 2 * i - j < 90; },
    [](Index i, Index j) { return i / 37 == j / 131; },
    [](Index, Index j) { return j >= 130 && j < 333; },
    [](Index i, Index j) { return j < 4 || (j >= 320 && (i + j) % 7 != 0); },
    [](Index i, Index j) { return i % 50 != 3 && j % 200 < 128; },
};

void check_on_every_set(Problem& problem, const support::Expected& expected) {
  problem.options.log_sum_exp = true;
  for (const auto set : support::instruction_sets()) {
    problem.options.instruction_set = set;
    const auto result = problem.run<float>(Method::tiled);
    CAPTURE(to_string(set));
    CHECK(expected.error_of(result.output) < 1e-5);
    CHECK(expected.log_error_of(result.log_sum_exp) < 1e-5);
  }
}

/// Fills with NaN the queries that see no key, and the keys that no query sees.
void poison_unused(Problem& problem) {
  const auto hidden = (problem.masks.array() == -support::infinity).eval();
  for (Index i = 0; i < hidden.rows(); ++i) {
    if (hidden.row(i).all()) problem.q.row(i).setConstant(support::not_a_number);
  }
  for (Index j = 0; j < hidden.cols(); ++j) {
    if (!hidden.col(j).all()) continue;
    problem.k.row(j).setConstant(support::not_a_number);
    problem.v.row(j).setConstant(support::not_a_number);
  }
}

TEST_CASE("masks of every pattern, type and order give the definition", "[kernels]") {
  support::Random random(1);
  for (const Index m : {4, 150}) {
    for (const Visibility& sees : patterns) {
      CAPTURE(m, &sees - patterns);
      Problem problem(random, m, 600, 8, 16, 2);
      problem.options.causal = (&sees - patterns) % 2 == 1;
      problem.masks.resize(m, 600);
      for (Index at = 0; at < problem.masks.size(); ++at)
        problem.masks(at) = sees(at % m, at / m) ? 0 : -support::infinity;
      poison_unused(problem);
      const support::Expected expected = problem.expected();
      CHECK(expected.averaging_error > 0.05);

      using ByRows = Eigen::Matrix<Eigen::half, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
      const ByRows half = problem.masks.cast<Eigen::half>();
      const Eigen::MatrixXf by_columns = problem.masks.cast<float>();
      for (const auto& mask : {view_of(half), view_of(by_columns)}) {
        problem.options.additive_mask = mask;
        check_on_every_set(problem, expected);
      }
      const Eigen::Matrix<bool, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor> boolean =
          problem.masks.array() == 0;
      problem.options.mask = view_of(boolean);
      check_on_every_set(problem, expected);
      problem.options.additive_mask.reset();
      check_on_every_set(problem, expected);
    }
  }
}

TEST_CASE("a finite mask skips a tile only if no logit could make up for it", "[kernels]") {
  support::Random random(2);
  Problem problem(random, 200, 400, 4, 4);
  problem.rope = fastrope::Rotary::none();
  problem.q.col(0).setConstant(64);
  problem.k.col(0).setZero();
  problem.k.col(0).tail(200).setConstant(32);  // These logits are 1,024 higher.
  problem.masks.setZero(200, 400);
  problem.masks.rightCols(200).setConstant(-1024);
  problem.options.additive_mask = view_of(problem.masks);
  problem.follow_keys();
  const support::Expected expected = problem.expected();
  CHECK(expected.error_of(problem.run<double>(Method::tiled).output) < 1e-10);
  problem.masks.rightCols(200).setConstant(std::numeric_limits<float>::lowest());
  const support::Expected without = problem.expected();
  CHECK(without.error_of(problem.run<double>(Method::tiled).output) < 1e-10);
  CHECK(expected.error_of(without.output) > 0.01);
  CHECK(without.averaging_error > 0.05);
}

TEST_CASE("left padding under the lowest float leaves each row its own largest term", "[kernels]") {
  support::Random random(3);
  Problem problem(random, 200, 200, 8, 8, 2);
  problem.options.causal = true;
  Eigen::RowVectorXf padding = Eigen::RowVectorXf::Zero(200);
  padding.head(70).setConstant(std::numeric_limits<float>::lowest());
  problem.masks.setZero(200, 200);  // A padded query sees only padding, all under the same term.
  problem.masks.bottomLeftCorner(130, 70).setConstant(-support::infinity);
  problem.options.additive_mask = view_of(padding);
  const support::Expected expected = problem.expected();
  CHECK(expected.error_of(problem.run<float>(Method::tiled).output) < 1e-5);
  CHECK(expected.averaging_error > 0.05);
}

TEST_CASE("a query that sees no key may hold anything, by every method", "[exact]") {
  support::Random random(4);
  for (const Index m : {5, 300}) {
    Problem problem(random, m, m - 2, 4, 4, 0.5);
    problem.options = {true, 1e-3};
    problem.options.log_sum_exp = true;
    problem.q.row(0).setConstant(support::not_a_number);
    problem.q(1, 2) = support::infinity;
    const support::Expected expected = problem.expected();
    CHECK(expected.averaging_error > 0.01);
    for (const Method method : {Method::naive, Method::tiled, Method::sparse, Method::quantized,
                                Method::fft, Method::low_rank}) {
      CAPTURE(m, to_string(method));
      const auto result = problem.run<float>(method);
      CHECK(result.output.topRows(2).isZero(0));
      CHECK(expected.error_of(result.output) <= 1e-3);
      CHECK(expected.log_error_of(result.log_sum_exp) <= 1e-3);
    }
    problem.q(2, 1) = support::not_a_number;
    support::check_throws([&] { problem.run<float>(Method::tiled); }, {"Q(2, 1)"});
  }
}

TEST_CASE("the positions of a trimmed cache are never ignored", "[exact]") {
  const fastrope::Rotary rope(2, fastrope::Pairing::interleaved);
  Eigen::Matrix2d keys;
  keys << 1, 0, 1, 0;
  const Eigen::MatrixXd cache = fastrope::rotate(keys, rope, 2);
  fastrope::Options options{true};
  options.keys_rotated = true;
  options.key_positions = {2, 3};
  const auto attend = [&] {
    return fastrope::rope_attention(Eigen::RowVector2d(3, 0), cache, Eigen::Vector2d(0, 1), rope,
                                    options)
        .output(0);
  };
  support::check_throws(attend, {"options.key_positions", "3", "options.query_positions"});
  options.query_starts = {0, 0};  // A sequence without queries has none to misplace.
  options.key_starts = {0, 2};
  CHECK(fastrope::rope_attention(Eigen::MatrixXd(0, 2), cache, Eigen::Vector2d(0, 1), rope, options)
            .output.rows() == 0);
  options.query_starts = options.key_starts = {};
  const double right = 1 / (1 + std::exp(3 * (std::cos(1.0) - 1) / std::sqrt(2.0)));
  options.query_positions = {3};
  CHECK(std::abs(attend() - right) < 1e-14);
  options.query_positions.clear();
  options.query_offset = 3;
  CHECK(std::abs(attend() - right) < 1e-14);
}

TEST_CASE("decoding takes a transposed V, scattered positions and a soft cap of 0", "[kernels]") {
  support::Random random(5);
  for (const Index m : {1, 7, 30}) {
    Problem problem(random, m, 1100, 32, 48, 2);  // Eigen's default order is the transposed one.
    for (Index j = 0; j < 1100; ++j)
      problem.options.key_positions.push_back(random.integer(-9000, 5000000));
    const support::Expected expected = problem.expected();
    CHECK(expected.averaging_error > 0.05);
    problem.options.soft_cap = 0;
    check_on_every_set(problem, expected);
  }
}

}  // namespace test_masks

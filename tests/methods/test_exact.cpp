// naive, tiled and the decoding path against the definition, on every instruction set.
#include <cfenv>
#include <memory>

#include "support/catch.hpp"
#include "support/problem.hpp"

namespace test_exact {

using fastrope::Index;
using fastrope::Method;
using support::Problem;

/// Returns how far off plain averaging is.
double check_exact(Problem& problem, double float_error = 2e-5, double double_error = 1e-12) {
  problem.options.log_sum_exp = true;
  const support::Expected expected = problem.expected();
  const auto check = [&](Method method, bool in_float) {
    CAPTURE(to_string(method), in_float, to_string(problem.options.instruction_set));
    const auto result = problem.run(method, in_float);
    const double allowed = in_float ? float_error : double_error;
    CHECK(expected.error_of(result.output) <= allowed);
    CHECK(expected.log_error_of(result.log_sum_exp) <= allowed);
    CHECK((result.report.method == method && result.report.error_bound == 0));
  };
  check(Method::naive, false);
  for (const auto set : support::instruction_sets()) {
    problem.options.instruction_set = set;
    for (const bool in_float : {true, false}) check(Method::tiled, in_float);
  }
  return expected.averaging_error;
}

TEST_CASE("exact methods match the definition on both sides of every block size", "[kernels]") {
  support::Random random(1);
  const Index shapes[][4] = {{1, 1, 2, 1},      {1, 401, 64, 64}, {3, 97, 8, 5},
                             {16, 211, 16, 32}, {17, 193, 7, 3},  {61, 61, 2, 13},
                             {211, 53, 10, 8},  {199, 389, 6, 9}, {33, 67, 128, 80},
                             {19, 3301, 4, 2},  {2, 3301, 8, 8}};
  for (const auto& [m, n, d, dv] : shapes) {
    for (const bool causal : {false, true}) {
      CAPTURE(m, n, d, dv, causal);
      Problem problem(random, m, n, d, dv, 2);
      if (causal) problem.rope = fastrope::Rotary(d / 4 * 2, fastrope::Pairing::half_split, 500);
      problem.follow_keys();
      problem.options.causal = causal;
      const double averaging = check_exact(problem);
      CHECK((n == 1 || averaging > 0.05));
    }
  }
}

TEST_CASE("exact methods take general weights on any support", "[kernels]") {
  support::Random random(2);
  for (const auto& [d, entries] :
       {std::pair{4, support::blocks(4)}, {3, support::chain()}, {5, {{4, 4}, {0, 3}}}}) {
    for (const auto& [m, n] : {std::pair{2, 131}, {67, 211}, {101, 37}}) {
      for (const bool causal : {false, true}) {
        CAPTURE(d, m, n, causal);
        Problem problem(random, m, n, d, 5, 3);
        problem.use_general(random, entries, 211);
        problem.options.causal = causal;
        CHECK(check_exact(problem) > 0.05);
      }
    }
  }
}

/// Draws each option with even odds, and fills the keys that nobody sees with NaN.
struct Drawn {
  Problem problem;
  Eigen::Matrix<bool, Eigen::Dynamic, Eigen::Dynamic> mask;
  Eigen::MatrixXf additive;

  Drawn(support::Random& random, Index m, Index n) : problem(random, m, n, 8, 8, 2) {
    fastrope::Options& options = problem.options;
    const auto draws = [&] { return random.unit() < 0.4; };
    if (draws()) problem.use_general(random, support::blocks(8), 400);
    options.causal = draws();
    if (draws()) options.scale = random.unit() - 0.7;
    if (draws()) options.query_offset = random.integer(-20, n);
    if (draws()) options.left_window = random.integer(0, n);
    if (draws()) options.right_window = random.integer(0, 40);
    if (draws()) options.soft_cap = 0.5 + 3 * random.unit();
    if (draws()) options.sink_logits = {3 * random.unit()};
    if (draws()) options.lag_bias = fastrope::LagBias(-400, random.uniform(801, 1, 2));
    if (draws()) options.key_lengths = {random.integer(0, n)};
    for (Index j = options.key_lengths.empty() ? n : options.key_lengths[0]; j < n; ++j) poison(j);
    if (!problem.general && draws()) {
      for (Index i = 0; i < m; ++i) options.query_positions.push_back(random.integer(-5000, 5000));
      for (Index j = 0; j < n; ++j) options.key_positions.push_back(j / 7 * 1000 + j);
    }
    options.keys_rotated = !problem.general && draws();
    problem.masks.setZero(m, n);
    if (draws()) {
      additive = random.uniform<float>(m, n, 2);
      additive.col(n / 3).setConstant(-std::numeric_limits<float>::infinity());
      poison(n / 3);
      problem.masks = additive.cast<double>();
      options.additive_mask = fastrope::view_of(additive);
    }
    if (draws()) {
      mask = random.uniform(m, n).array() > -0.3;
      mask.col(n / 2).setConstant(false);
      mask.row(m / 2).setConstant(m == 1);
      mask(0, n / 2) = false;
      poison(n / 2);
      problem.masks = mask.select(problem.masks, -support::infinity);
      options.mask = fastrope::view_of(mask);
    }
  }

  void poison(Index key) {
    problem.k.row(key).setConstant(support::not_a_number);
    problem.v.row(key).setConstant(key % 2 == 0 ? support::infinity : support::not_a_number);
  }
};

TEST_CASE("exact methods take every combination of options, and ignore hidden NaNs", "[kernels]") {
  support::Random random(3);
  int telling = 0;
  for (int draw = 0; draw < 80; ++draw) {
    CAPTURE(draw);
    Drawn drawn(random, draw % 2 == 0 ? random.integer(1, 16) : random.integer(17, 70),
                random.integer(30, 260));
    telling += check_exact(drawn.problem) > 0.05 ? 1 : 0;
  }
  CHECK(telling > 70);
}

TEST_CASE("windows include their bounds, and a row without keys is zeros", "[kernels]") {
  const Index n = 40;
  const Eigen::MatrixXf zeros = Eigen::MatrixXf::Zero(n, 2);
  const Eigen::MatrixXf identity = Eigen::MatrixXf::Identity(n, n);
  const fastrope::Rotary rope(2, fastrope::Pairing::interleaved);
  for (const Method method : {Method::naive, Method::tiled}) {
    fastrope::Options options;
    options.method = method;
    options.left_window = 2;
    options.right_window = 1;
    Eigen::RowVectorXf seen = Eigen::RowVectorXf::Zero(n);
    seen.segment(18, 4).setConstant(0.25F);
    CHECK(fastrope::rope_attention(zeros, zeros, identity, rope, options).output.row(20) == seen);
    options.query_offset = n + 1;
    options.log_sum_exp = true;
    const auto past = fastrope::rope_attention(zeros, zeros, identity, rope, options);
    CHECK(past.output.row(0) == identity.row(n - 1));
    CHECK(past.output.bottomRows(n - 1).isZero(0));
    CHECK(past.log_sum_exp(1) == -support::infinity);
  }
}

TEST_CASE("peaked logits stay exact and leave the floating-point mode alone", "[kernels]") {
  support::Random random(4);
  for (const Index m : {5, 150}) {
    for (const double size : {4.0, 6.0, 10.0, 40.0}) {
      CAPTURE(m, size);
      Problem problem(random, m, 450, 8, 8, size);
      problem.options.causal = true;
      CHECK(check_exact(problem, 3e-6 * size * size, 1e-13 * size * size) > 0.5);
    }
  }
  volatile float tiny = std::numeric_limits<float>::min();
  tiny = tiny / 4;
  CHECK(tiny * 4 == std::numeric_limits<float>::min());
  CHECK(std::fegetround() == FE_TONEAREST);
}

TEST_CASE("exact methods keep their relative accuracy on very large and very small values",
          "[kernels]") {
  support::Random random(5);
  for (const Index m : {4, 70}) {
    for (const double size : {1.0, 4.0}) {
      for (const double gain : {0x1p-100, 0x1p-40, 0x1p40, 0x1p58, 0x1p120}) {
        CAPTURE(m, size, gain);
        Problem problem(random, m, 300, 8, 8, size);
        const support::Expected expected = problem.expected();
        problem.v *= gain;
        CHECK(expected.error_of(problem.run<float>(Method::tiled).output / gain) < 2e-5);
        CHECK(expected.averaging_error > 0.05);
      }
    }
  }
}

TEST_CASE("a row whose logits are all very negative is as exact as any other", "[kernels]") {
  support::Random random(6);
  for (const double shift : {4.0, 8.0, 12.0, 30.0}) {
    CAPTURE(shift);
    Problem problem(random, 40, 300, 9, 4, 2);
    problem.q.col(8).setConstant(-shift);
    problem.k.col(8).setConstant(shift);
    CHECK(check_exact(problem, 1e-6 * shift * shift, 1e-13 * shift * shift) > 0.05);
  }
}

TEST_CASE("angles are right at distant positions", "[kernels]") {
  support::Random random(7);
  for (const Index offset : {Index{1000000}, Index{1} << 31, -(Index{1} << 33)}) {
    Problem problem(random, 40, 50, 16, 4, 2);
    problem.options.query_offset = offset;
    CHECK(check_exact(problem, 2e-5, 1e-8) > 0.05);
  }
}

TEST_CASE("a float sum over many keys does not drift", "[exact][long]") {
  support::Random random(8);
  for (const Index m : {1, 20}) {
    Problem problem(random, m, 300000, 2, 2);
    problem.v.array() += 100;
    const support::Expected expected = problem.expected();
    CHECK(expected.error_of(problem.run<float>(Method::tiled).output) < 1e-4);
    CHECK(expected.averaging_error > 0.05);
  }
}

}  // namespace test_exact

// What the exact methods promise of their rounding, and terms that dwarf the logits.
#include "support/catch.hpp"
#include "support/problem.hpp"

namespace test_rounding {

using fastrope::Index;
using fastrope::Method;
using fastrope::Options;
using fastrope::view_of;
using support::Problem;

constexpr float lowest = std::numeric_limits<float>::lowest();

/// Runs `check` with few and with many queries, by each exact method on each instruction set.
void on_every_path(const std::function<void(Index, Options)>& check) {
  for (const Index m : {1, 12, 150}) {
    CAPTURE(m);
    check(m, {false, 0, Method::naive});
    for (const auto set : support::instruction_sets()) {
      CAPTURE(to_string(set));
      Options options;
      options.instruction_set = set;
      check(m, options);
    }
  }
}

TEMPLATE_TEST_CASE("equal values, which all round the same way, meet any tolerance of the type",
                   "[kernels]", float, double) {
  using Matrix = support::Matrix<TestType>;
  const auto value = static_cast<TestType>(100.1);
  const double last_place = 64 * std::numeric_limits<TestType>::epsilon();
  on_every_path([&](Index m, Options options) {
    for (const Index n : {192, 256, 1000}) {
      for (const double tolerance : {1e-3, 1e-4, 13 * last_place, last_place}) {
        options.tolerance = tolerance;
        const auto result = fastrope::rope_attention(Matrix::Zero(m, 2), Matrix::Zero(n, 2),
                                                     Matrix::Constant(n, 16, value),
                                                     fastrope::Rotary::none(), options);
        const double error = support::max_error(result.output, Matrix::Constant(m, 16, value));
        CAPTURE(n, tolerance, result.report.reason);
        CHECK(error <= tolerance);
        CHECK(error <= result.report.rounding_bound + result.report.error_bound);
      }
    }
  });
}

TEST_CASE("equal products in a logit stay within the proved bound and the tolerance", "[kernels]") {
  support::Random random(1);
  on_every_path([&](Index m, Options options) {
    Problem problem(random, m, 2, 128, 1);
    problem.rope = fastrope::Rotary::none();
    problem.q.setConstant(3.3F);
    problem.k.row(0).setConstant(3.3F);
    problem.k.row(1).setConstant(3.33F);
    problem.v << 1, -1;
    options.log_sum_exp = true;
    problem.options = options;
    const support::Expected expected = problem.expected();
    CHECK(expected.averaging_error > 0.3);
    for (const double tolerance : {0.0, 2e-3, 1e-4, 1e-6}) {
      problem.options.tolerance = tolerance;
      const auto result = problem.run<float>(options.method);
      const double error =
          std::max(expected.error_of(result.output), expected.log_error_of(result.log_sum_exp));
      CHECK(error <= result.report.rounding_bound + 1e-12);  // The definition here is in double.
      CHECK((tolerance == 0 || result.report.rounding_bound <= tolerance));
    }
  });
}

TEST_CASE("logits too large for double's digits meet the tolerance, or say that they may not",
          "[exact]") {
  Eigen::Matrix2f keys;
  keys << 0x1p25F, 0.3F, 0x1p25F, 0;
  Options options{false, 1e-3};
  options.scale = 1;
  const auto result =
      fastrope::rope_attention(Eigen::RowVector2f(0x1p25F, 1), keys, Eigen::Vector2f(1, 0),
                               fastrope::Rotary::none(), options);
  CHECK(std::abs(result.output(0) - 1 / (1 + std::exp(-0.3))) <= 1e-3);

  options.log_sum_exp = true;
  const auto one = [](double entry) { return Eigen::MatrixXd::Constant(1, 1, entry); };
  const auto huge = fastrope::rope_attention(one(3.14159e12), one(2.71828e12), one(1),
                                             fastrope::Rotary::none(), options);
  const double lost = std::fma(3.14159e12, 2.71828e12, -huge.log_sum_exp(0));
  CHECK(std::abs(lost - huge.log_sum_exp_residual(0)) <= huge.report.rounding_bound);
  CHECK(huge.report.reason.find("may exceed the tolerance") != std::string::npos);
}

TEST_CASE("ordinary input at a tolerance of 1e-3 is computed just as at 0", "[exact]") {
  support::Random random(2);
  for (const Index m : {1, 200}) {
    for (const double deviation : {1.0, 2.0}) {
      Problem problem(random, m, 400, 128, 16);
      problem.q = random.normal(m, 128, deviation);
      problem.k = random.normal(400, 128, deviation);
      problem.v = random.normal(400, 16);
      const Eigen::MatrixXd exact = problem.run<float>(Method::automatic).output;
      problem.options.tolerance = 1e-3;
      const auto result = problem.run<float>(Method::automatic);
      CHECK(result.output == exact);
      CHECK((result.report.reason.find("estimate") != std::string::npos) ==
            (result.report.rounding_bound > 1e-3));
    }
  }
}

TEST_CASE("a mask near the lowest float is a number like any other", "[kernels]") {
  on_every_path([](Index m, Options options) {
    const Eigen::MatrixXf zeros = Eigen::MatrixXf::Zero(m, 2);
    const Eigen::RowVector2f mask(lowest / 2, lowest);
    options.additive_mask = view_of(mask);
    options.log_sum_exp = true;
    const auto result = fastrope::rope_attention(
        zeros, Eigen::Matrix2f::Zero(), Eigen::Vector2f(1, 0), fastrope::Rotary::none(), options);
    CHECK((result.output.array() == 1).all());
    CHECK((result.log_sum_exp.array() == lowest / 2).all());

    const auto under_lowest = [&](Index n, float value) {
      const Eigen::MatrixXf all = Eigen::MatrixXf::Constant(m, n, lowest);
      options.additive_mask = view_of(all);
      return fastrope::rope_attention(zeros, Eigen::MatrixXf::Zero(n, 2),
                                      Eigen::VectorXf::Constant(n, value), fastrope::Rotary::none(),
                                      options);
    };
    CHECK((merge_attention(under_lowest(3, 0), under_lowest(1, 1)).output.array() == 0.25F).all());
  });
}

TEST_CASE("a huge term that a whole row shares changes nothing", "[kernels]") {
  support::Random random(3);
  on_every_path([&](Index m, const Options& options) {
    Problem problem(random, m, 300, 8, 8, 2);
    problem.options = options;
    problem.options.causal = true;
    const support::Expected expected = problem.expected();
    CHECK(expected.averaging_error > 0.05);
    const auto check = [&](const Problem& changed) {
      CHECK(expected.error_of(changed.run<float>(options.method).output) < 1e-5);
    };
    Eigen::MatrixXd by_row(m, 300);
    for (Index i = 0; i < m; ++i) by_row.row(i).setConstant(i % 2 == 0 ? -1e300 : 1e9 + 0.5);
    Problem masked = problem;
    masked.options.additive_mask = view_of(by_row);
    check(masked);
    Problem biased = problem;
    biased.options.lag_bias = fastrope::LagBias(0, Eigen::VectorXd::Constant(300, lowest));
    check(biased);

    // A bias and a mask that favour different keys, and whose sum is the same for all.
    for (const double size : {1e6, 1e30}) {
      Eigen::VectorXd bias(300);
      for (Index lag = 0; lag < 300; ++lag) bias(lag) = lag % 2 == 0 ? 0 : -size;
      for (Index i = 0; i < m; ++i) {
        for (Index j = 0; j < 300; ++j) by_row(i, j) = (i + 300 - m - j) % 2 == 0 ? -size : 0;
      }
      masked.options.lag_bias = fastrope::LagBias(0, bias);
      check(masked);
    }
  });
}

TEST_CASE("a sink competes with keys under the lowest float", "[kernels]") {
  on_every_path([](Index m, Options options) {
    const Eigen::RowVector3f mask = Eigen::RowVector3f::Constant(lowest);
    options.additive_mask = view_of(mask);
    options.sink_logits = {lowest};
    const auto result =
        fastrope::rope_attention(Eigen::MatrixXf::Zero(m, 2), Eigen::MatrixXf::Zero(3, 2),
                                 Eigen::Vector3f::Ones(), fastrope::Rotary::none(), options);
    CHECK(support::max_error(result.output, Eigen::MatrixXf::Constant(m, 1, 0.75F)) < 1e-6);
  });
}

TEST_CASE("subnormal values keep their digits, also beside blocks of ordinary ones", "[kernels]") {
  support::Random random(4);
  on_every_path([&](Index m, const Options& options) {
    Problem problem(random, m, 700, 8, 16, 2);
    problem.options = options;
    const support::Expected ordinary = problem.expected();
    CHECK(ordinary.averaging_error > 0.05);
    constexpr double tiny = 0x1p-130;
    problem.v *= tiny;
    CHECK(ordinary.error_of(problem.run<float>(options.method).output / tiny) < 1e-5);
    problem.v.middleRows(300, 200) /= tiny;
    CHECK(problem.expected().error_of(problem.run<float>(options.method).output) < 1e-5);
  });
}

TEST_CASE("outputs round to the nearest half and bfloat16", "[kernels]") {
  support::Random random(5);
  Eigen::RowVectorXf values(4001);
  for (Index c = 0; c < values.size(); ++c) {  // Every third is a tie in half.
    const double digits = c % 3 == 0
                              ? static_cast<double>(2 * random.integer(1024, 2046) + 1) / 2048
                              : 1 + 0.99 * random.unit();
    values(c) = static_cast<float>(
        std::ldexp(c % 2 == 0 ? digits : -digits, static_cast<int>(random.integer(-27, 15))));
  }
  const Eigen::RowVector2f token(1, 1);
  for (const auto set : support::instruction_sets()) {
    Options options;
    options.instruction_set = set;
    const auto check = [&](auto scalar) {
      using Narrow = decltype(scalar);
      const auto output = fastrope::rope_attention(token.cast<Narrow>(), token, values,
                                                   fastrope::Rotary::none(), options)
                              .output;
      CHECK(support::max_error(output, values.cast<Narrow>()) == 0);
    };
    check(Eigen::half());
    check(Eigen::bfloat16());
  }
}

}  // namespace test_rounding

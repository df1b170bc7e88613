// fft and low_rank on ordinary input: error ≤ bound ≤ tolerance, over shapes and tolerances.
#include "fastrope/fastrope.hpp"
#include "support/guarantee.hpp"

namespace test_approximate {

using fastrope::Index;
using fastrope::Method;
using support::check_guarantee;
using support::Problem;

TEST_CASE("both expansions keep the tolerance on any shape and instruction set", "[kernels]") {
  support::Random random(1);
  const Index shapes[][4] = {{1, 97, 2, 1}, {331, 331, 4, 3}, {101, 631, 5, 9}, {577, 263, 2, 2}};
  for (const auto& [m, n, d, dv] : shapes) {
    for (const bool causal : {false, true}) {
      Problem problem(random, m, n, d, dv);
      problem.options = {causal, 2e-3};
      problem.options.log_sum_exp = causal;
      const support::Expected expected = problem.expected();
      CHECK(expected.averaging_error > 0.02);
      for (const auto set : support::instruction_sets()) {
        problem.options.instruction_set = set;
        for (const Method method : {Method::low_rank, Method::fft}) {
          for (const bool in_float : {true, false}) {
            CAPTURE(m, n, d, dv, causal, to_string(set), in_float);
            const auto result = problem.run(method, in_float);
            check_guarantee(result, expected, 2e-3);
            CHECK((result.report.method == method && result.report.exact_rows <= m / 2));
            CHECK(result.report.terms == fastrope::monomial_count(d, result.report.degree));
          }
        }
      }
    }
  }
}

TEST_CASE("the guarantee holds at every tolerance", "[approximate]") {
  support::Random random(2);
  for (const int kind : {0, 1, 2}) {
    for (const bool causal : {false, true}) {
      Problem problem(random, 769, 769, kind == 2 ? 3 : 4, 2, kind == 2 ? 0.6 : 0.8);
      if (kind == 2) problem.use_general(random, support::chain(), 769);
      problem.options.causal = causal;
      const support::Expected expected = problem.expected();
      CHECK(expected.averaging_error > 0.04);
      for (const bool in_float : {true, false}) {
        int degree = 0;
        for (int digits = 1; digits <= (in_float ? 5 : 11); ++digits) {
          CAPTURE(kind, causal, in_float);
          problem.options.tolerance = std::pow(10.0, -digits);
          const auto result = problem.run(kind == 0 ? Method::low_rank : Method::fft, in_float);
          check_guarantee(result, expected, problem.options.tolerance);
          CHECK(result.report.degree >= std::exchange(degree, result.report.degree));
          // With general weights, a row that misses takes its whole panel with it.
          CHECK(result.report.exact_rows < (kind == 2 ? 700 : 200));
        }
      }
    }
  }
}

TEST_CASE("fft reaches 1e-11 with thousands of terms", "[approximate][long]") {
  support::Random random(10);
  Problem problem(random, 2000, 2000, 4, 1, 0.5);
  problem.use_general(random, support::blocks(4), 2000);
  problem.options.tolerance = 1e-11;
  const auto result = problem.run<double>(Method::fft);
  const support::Expected expected = problem.expected(support::some_rows(2000, 50));
  check_guarantee(result, expected, 1e-11);
  CHECK((result.report.terms > 3000 && result.report.exact_rows < 1000));
  CHECK(expected.averaging_error > 0.02);
}

TEST_CASE("a wide head spends its top degree on the bound alone", "[kernels]") {
  support::Random random(9);
  for (const bool causal : {false, true}) {
    Problem problem(random, 700, 700, 32, 32, 0.28);
    problem.options = {causal, 1e-3};
    problem.options.log_sum_exp = true;
    const support::Expected expected = problem.expected(support::some_rows(700, 30));
    for (const bool in_float : {true, false}) {
      const auto result = problem.run(Method::low_rank, in_float);
      check_guarantee(result, expected, 1e-3);
      // With p of degree 1, the row sums lack the term in x², whose mean is 3e-4.
      CHECK((result.report.degree == 2 && expected.log_error_of(result.log_sum_exp) > 2e-4));
    }
    CHECK(expected.averaging_error > 1e-2);
  }
}

TEST_CASE("fft takes any support, windows, offsets and biases by lag", "[approximate]") {
  support::Random random(3);
  const std::pair<Index, fastrope::Support> supports[] = {
      {4, {}}, {4, support::blocks(4)}, {3, support::chain()}, {5, {{4, 4}, {0, 3}}}};
  for (int draw = 0; draw < 48; ++draw) {
    CAPTURE(draw);
    const auto& [d, entries] = supports[draw % 4];
    Problem problem(random, random.integer(50, 300), random.integer(150, 300), d, 5, 0.8);
    if (!entries.empty()) problem.use_general(random, entries, 600);
    fastrope::Options& options = problem.options;
    options = {random.unit() < 0.5, 1e-4};
    options.log_sum_exp = true;
    if (random.unit() < 0.5) options.query_offset = random.integer(-40, 100);
    if (random.unit() < 0.5) options.left_window = random.integer(10, 100);
    if (random.unit() < 0.5) options.right_window = random.integer(0, 50);
    if (random.unit() < 0.3) options.lag_bias = fastrope::LagBias::alibi_with_slopes({0.02});
    if (random.unit() < 0.3) options.lag_bias = fastrope::LagBias(-600, random.uniform(1201, 1));
    const support::Expected expected = problem.expected();
    check_guarantee(problem.run(Method::fft, draw % 8 < 4), expected, 1e-4);
    CHECK(expected.averaging_error > 0.01);
  }
}

TEST_CASE("fft keeps the tolerance in short segments under a window", "[approximate]") {
  support::Random random(11);
  Problem problem(random, 9000, 9000, 4, 2, 0.6);
  problem.use_general(random, support::blocks(4), 9000);
  problem.options = {true, 2e-3};
  problem.options.left_window = 150;
  problem.options.log_sum_exp = true;
  const support::Expected expected = problem.expected(support::some_rows(9000, 200));
  CHECK(expected.averaging_error > 0.02);
  // Two threads take segments of their own, and three share each one.
  for (const int threads : {2, 3}) {
    problem.options.threads = threads;
    for (const bool in_float : {true, false}) {
      const auto result = problem.run(Method::fft, in_float);
      check_guarantee(result, expected, 2e-3);
      CHECK(result.report.exact_rows < 300);
    }
  }
}

TEST_CASE("fft takes float where the bound allows, in less memory", "[approximate]") {
  support::Random random(12);
  Problem problem(random, 3000, 3000, 4, 2, 0.5);
  problem.use_general(random, support::blocks(4), 3000);
  problem.options = {false, 2e-3, Method::fft};
  const Eigen::MatrixXf q = problem.q.cast<float>();
  const Eigen::MatrixXf k = problem.k.cast<float>();
  const Eigen::MatrixXf v = problem.v.cast<float>();
  const auto narrow = fastrope::plan_attention(q, k, v, problem.general.value(), problem.options);
  const auto wide = fastrope::plan_attention(problem.q, problem.k, problem.v,
                                             problem.general.value(), problem.options);
  CHECK((narrow.degree == wide.degree && narrow.memory < wide.memory * 3 / 4));
  const support::Expected expected = problem.expected(support::some_rows(3000, 100));
  const auto result = problem.run<float>(Method::fft);
  check_guarantee(result, expected, 2e-3);
  CHECK((result.report.exact_rows < 30 && expected.averaging_error > 0.02));
}

TEST_CASE("both expansions take every way of rotating, and ignore padding", "[approximate]") {
  support::Random random(4);
  for (int draw = 0; draw < 12; ++draw) {
    CAPTURE(draw);
    Problem problem(random, 300, 700, 5, 3, 0.7);
    problem.rope =
        fastrope::Rotary::from_frequencies({0.3, 0.01}, fastrope::Pairing::half_split, 1.2);
    problem.follow_keys();
    fastrope::Options& options = problem.options;
    options = {draw % 2 == 0, 1e-3};
    options.key_lengths = {650};
    problem.k.bottomRows(50).setConstant(support::not_a_number);
    if (draw % 3 == 0) options.right_window = 17;
    if (draw % 3 == 1) options.query_offset = -30;
    for (Index i = 0; i < 300 && draw % 4 == 1; ++i) options.query_positions.push_back(3 * i);
    options.keys_rotated = draw % 4 == 2;
    if (options.keys_rotated) problem.k = support::turned(problem.k, problem.rope);
    problem.round_to_float();
    const support::Expected expected = problem.expected();
    for (const Method method : {Method::low_rank, Method::fft})
      check_guarantee(problem.run<float>(method), expected, 1e-3);
    CHECK(expected.averaging_error > 0.02);
  }
}

TEST_CASE("grouped fft agrees with the paper's algorithm term by term", "[approximate]") {
  support::Random random(5);
  Problem problem(random, 127, 211, 3, 2, 0.8);
  problem.use_general(random, support::chain(), 211);
  problem.options = {true, 1e-8};
  const auto grouped = problem.run<double>(Method::fft);
  const auto p = fastrope::minimax_exp_within(grouped.report.logit_bound, 1e-9);
  const auto weights = hadamard(
      fastrope::apply_entrywise(
          p.coefficients,
          fastrope::logit_operator(problem.q, problem.k, problem.general.value(), problem.options)),
      fastrope::mask_operator<double>(127, 211, problem.options));
  const Eigen::VectorXd sums = weights * Eigen::VectorXd::Ones(211);
  const Eigen::MatrixXd by_terms = sums.cwiseInverse().asDiagonal() * (weights * problem.v);
  CHECK(support::max_error(grouped.output, by_terms) <= grouped.report.error_bound + 1e-9);
  CHECK(problem.expected().averaging_error > 0.02);
}

TEST_CASE("fft works within a memory limit, and refuses one too small", "[approximate]") {
  support::Random random(6);
  Problem problem(random, 4000, 4000, 4, 4, 0.8);
  problem.use_general(random, support::blocks(4), 4000);
  fastrope::Options& options = problem.options;
  options = {false, 1e-3, Method::fft};
  options.threads = 2;
  const auto memory = [&] {
    return fastrope::plan_attention(problem.q, problem.k, problem.v, problem.general.value(),
                                    options)
        .memory;
  };
  const support::Expected expected = problem.expected(support::some_rows(4000, 50));
  CHECK(expected.averaging_error > 0.02);
  options.memory_limit = memory() * 6 / 10;
  CHECK(memory() <= options.memory_limit);
  check_guarantee(problem.run<double>(Method::fft), expected, 1e-3);
  options.memory_limit = 10000;
  support::check_throws<fastrope::LimitExceeded>(memory, {"memory_limit", "10000", "degree"});
}

TEST_CASE("centring and balancing shrink logits that no polynomial could cover", "[approximate]") {
  support::Random random(7);
  Problem problem(random, 2000, 2000, 4, 4, 0.8);
  problem.rope = fastrope::Rotary(0, fastrope::Pairing::interleaved);
  problem.follow_keys();
  problem.options.tolerance = 1e-3;
  const int plain = problem.run<float>(Method::low_rank).report.degree;
  problem.k.col(0).array() += 50;
  problem.q.col(1).array() += 8;
  problem.q.col(2) *= 64;
  problem.k.col(2) /= 64;
  problem.round_to_float();
  CHECK(problem.run<float>(Method::tiled).report.logit_bound > 1000);
  const support::Expected expected = problem.expected(support::some_rows(2000, 100));
  for (const Method method : {Method::low_rank, Method::fft}) {
    const auto result = problem.run<float>(method);
    check_guarantee(result, expected, 1e-3);
    CHECK((result.report.logit_bound < 2 && result.report.degree <= plain + 1));
  }
  CHECK(expected.averaging_error > 0.1);
}

TEST_CASE("outlying keys and queries are handled exactly, at the same degree", "[approximate]") {
  support::Random random(8);
  for (const int kind : {0, 1, 2}) {
    for (const bool causal : {false, true}) {
      CAPTURE(kind, causal);
      Problem problem(random, 1500, 1500, 4, 3, 0.8);
      if (kind == 2) problem.use_general(random, support::blocks(4), 1500);
      problem.options = {causal, 1e-3};
      const Method method = kind == 0 ? Method::low_rank : Method::fft;
      const int plain = problem.run<float>(method).report.degree;
      problem.k.row(0) *= 32;
      problem.k.row(700) *= 512;
      problem.q.row(1499) *= 64;
      const auto result = problem.run<float>(method);
      const support::Expected expected = problem.expected();
      check_guarantee(result, expected, 1e-3);
      CHECK((result.report.exact_keys == 2 && result.report.exact_rows > 0));
      CHECK(result.report.degree <= plain);
      CHECK(expected.averaging_error > 0.5);
    }
  }
}

}  // namespace test_approximate

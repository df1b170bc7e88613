// Weights that are rotary in pieces, against the definition by their table.
#include <thread>

#include "fastrope/fastrope.hpp"
#include "support/guarantee.hpp"

namespace test_pieces {

using fastrope::Index;
using fastrope::Method;
using fastrope::Pairing;
using fastrope::Rotary;
using fastrope::detail::WeightsAccess;
using support::check_guarantee;
using support::check_throws;
using support::Problem;

enum Variant { rerope, leaky, xpos };

template <class Scalar>
fastrope::RelativeWeights<Scalar> weights_of(int variant, const Rotary& rope, Index d, Index reach,
                                             Index window) {
  if (variant == rerope) return fastrope::rerope_weights<Scalar>(rope, d, -reach, reach, window);
  if (variant == leaky)
    return fastrope::leaky_rerope_weights<Scalar>(rope, d, -reach, reach, window, 3.7);
  return fastrope::xpos_weights<Scalar>(rope, d, -std::min<Index>(reach, 400), reach, 96);
}

bool ran_in_pieces(const fastrope::Report& report) {
  return report.reason.find("rotary in pieces") != std::string::npos;
}

/// Slow enough for the outputs under the variants to follow the keys.
Rotary slow_rope() {
  return Rotary::from_frequencies({0.02, 0.0001}, Pairing::interleaved);
}

TEST_CASE("pieces give the definition under every option, and build no table", "[pieces]") {
  support::Random random(1);
  const Rotary ropes[] = {
      Rotary(8, Pairing::interleaved), Rotary(4, Pairing::half_split, 30).starting_at(3),
      Rotary::from_frequencies({0.9, -0.2, 0.01}, Pairing::half_split, 1.25), Rotary::none()};
  const auto sets = support::instruction_sets();
  for (int draw = 0; draw < 60; ++draw) {
    CAPTURE(draw);
    const Index m = draw % 5 == 0 ? random.integer(1, 4) : random.integer(20, 150);
    const Index n = random.integer(100, 160);
    Problem problem(random, m, n, 8, 3, 1.5);
    fastrope::Options& options = problem.options;
    options.causal = draw % 3 == xpos ? draw % 4 != 0 : random.unit() < 0.5;
    options.log_sum_exp = random.unit() < 0.7;
    options.instruction_set = sets[static_cast<std::size_t>(draw / 3) % sets.size()];
    if (random.unit() < 0.3) options.query_offset = random.integer(-30, 200);
    if (random.unit() < 0.3) options.left_window = random.integer(40, 100);
    if (random.unit() < 0.3) options.right_window = random.integer(0, 60);
    if (random.unit() < 0.3) options.lag_bias = fastrope::LagBias::alibi_with_slopes({0.05});
    if (random.unit() < 0.3) options.soft_cap = 2;
    if (random.unit() < 0.3) options.sink_logits = {3};
    if (random.unit() < 0.3) {
      problem.masks = random.uniform(m, n);
      for (Index at = 0; at < m * n; ++at) {
        if (random.unit() < 0.3 || at % m == 7) problem.masks(at) = -support::infinity;
      }
      options.additive_mask = fastrope::view_of(problem.masks);
    }
    problem.general =
        weights_of<double>(draw % 3, ropes[draw / 2 % 4], 8, 400, draw % 7 == 0 ? 0 : 25);
    const auto wide = problem.run<double>(Method::automatic);
    const auto narrow = problem.run<float>(Method::tiled);
    CHECK(!WeightsAccess::source_of(*problem.general).has_table());
    const support::Expected expected = problem.expected();
    for (const auto* result : {&wide, &narrow}) {
      const fastrope::Report& report = result->report;
      CHECK((ran_in_pieces(report) && report.method == Method::tiled && report.error_bound == 0));
      CHECK(expected.error_of(result->output) <= report.rounding_bound);
      CHECK(report.rounding_bound < (result == &wide ? 1e-9 : 1e-2));
      if (options.log_sum_exp)
        CHECK(expected.log_error_of(result->log_sum_exp) <= report.rounding_bound);
    }
    CHECK(expected.averaging_error > 0.03);
  }
}

TEST_CASE("merged expansions keep the tolerance, whatever the size of the values", "[pieces]") {
  support::Random random(2);
  for (const int variant : {rerope, leaky}) {
    for (const double size : {1.0, 300.0}) {
      CAPTURE(variant, size);
      Problem problem(random, 1500, 1500, 4, 2, 0.8);
      problem.rope = Rotary::none();
      problem.follow_keys();
      problem.v *= size;
      problem.v.bottomRows(700).array() += 2 * size;  // so that the pieces disagree
      problem.general = weights_of<double>(variant, slow_rope(), 4, 1500, 200);
      problem.options = {true, 1e-3 * size};
      problem.options.log_sum_exp = true;
      if (variant == leaky) problem.options.sink_logits = {4};
      const auto result = problem.run<float>(Method::low_rank);
      const support::Expected expected = problem.expected(support::some_rows(1500, 250));
      check_guarantee(result, expected, 1e-3 * size);
      CHECK((ran_in_pieces(result.report) && result.report.method == Method::low_rank));
      CHECK(expected.averaging_error > 0.05 * size);
    }
  }
}

TEST_CASE("pieces drop keys within the tolerance", "[pieces]") {
  support::Random random(3);
  for (const int variant : {rerope, leaky, xpos}) {
    CAPTURE(variant);
    Problem problem(random, 60, 3000, 8, 8, 4);
    problem.general = weights_of<double>(variant, Rotary(8, Pairing::half_split), 8, 3000, 900);
    problem.options = {true, 0.03};
    const auto result = problem.run<float>(Method::sparse);
    const support::Expected expected = problem.expected();
    check_guarantee(result, expected, 0.03);
    CHECK((ran_in_pieces(result.report) && result.report.kept_share < 1));
    CHECK(expected.averaging_error > 0.5);
  }
}

TEST_CASE("xPos holds far beyond where one origin would overflow", "[pieces]") {
  support::Random random(4);
  // 3.5^(30000 / 32) is past the range of a double.
  for (const Index m : {1, 100}) {
    Problem problem(random, m, 30000, 4, 2, 3);
    problem.general = fastrope::xpos_weights<double>(slow_rope(), 4, 0, 30000, 32);
    problem.options.causal = true;
    problem.options.lag_bias = fastrope::LagBias::alibi_with_slopes({1e-4});
    const auto result = problem.run<float>(Method::automatic);
    const support::Expected expected = problem.expected(support::some_rows(m, 2));
    CHECK((ran_in_pieces(result.report) && expected.error_of(result.output) < 1e-5));
    CHECK(expected.averaging_error > 1e-3);
  }
}

TEST_CASE("weights for billions of lags take no memory", "[pieces]") {
  support::Random random(5);
  Problem problem(random, 3, 200, 4, 2, 2);
  problem.options.causal = true;
  problem.options.query_offset = 300;
  problem.general = weights_of<double>(rerope, slow_rope(), 4, 400, 50);
  const support::Expected expected = problem.expected();
  // Every key is beyond the window, so a later offset changes nothing.
  problem.options.query_offset = Index{1} << 31;
  problem.general = weights_of<double>(rerope, slow_rope(), 4, Index{1} << 32, 50);
  CHECK(expected.error_of(problem.run<double>(Method::automatic).output) < 1e-13);
  CHECK(expected.averaging_error > 0.05);
  const fastrope::Plan plan =
      fastrope::plan_attention(problem.q, problem.k, problem.v, *problem.general, problem.options);
  CHECK((ran_in_pieces(plan) && plan.memory < 1 << 24));
}

TEST_CASE("the table serves where the pieces cannot", "[pieces]") {
  support::Random random(6);
  Problem problem(random, 90, 90, 4, 2, 0.8);
  const auto in_float = weights_of<float>(leaky, slow_rope(), 4, 90, 20);
  problem.general.emplace(4, in_float.support(), -90, in_float.table());
  const support::Expected expected = problem.expected();
  CHECK(expected.averaging_error > 0.03);
  // In double, the rounding of the float table shows.
  for (const auto& [method, tolerance] : {std::pair{Method::automatic, 0.0},
                                          {Method::automatic, 1e-11},
                                          {Method::naive, 0.0},
                                          {Method::fft, 1e-5}}) {
    const fastrope::Options options{false, tolerance, method};
    const auto result =
        fastrope::rope_attention(problem.q, problem.k, problem.v, in_float, options);
    CHECK(!ran_in_pieces(result.report));
    CHECK(!ran_in_pieces(
        fastrope::plan_attention(problem.q, problem.k, problem.v, in_float, options)));
    CHECK(expected.error_of(result.output) <= std::max(tolerance, 1e-14));
  }

  Problem wide(random, 20000, 20000, 2, 1, 0.5);
  const auto decaying = fastrope::xpos_weights<double>(Rotary(2, Pairing::half_split), 2, 0, 20000);
  CHECK(fastrope::plan_attention(wide.q, wide.k, wide.v, decaying, {true, 1e-3}).method ==
        Method::fft);
}

TEST_CASE("pieces refuse bad input by the caller's indices, and write nothing", "[pieces]") {
  support::Random random(7);
  for (const int variant : {rerope, xpos}) {
    Problem problem(random, 200, 200, 4, 2);
    const auto weights = weights_of<float>(variant, slow_rope(), 4, 200, 20);
    Eigen::MatrixXf q = problem.q.cast<float>();
    const Eigen::MatrixXf k = problem.k.cast<float>();
    Eigen::MatrixXf output = Eigen::MatrixXf::Constant(200, 2, 7);
    const Eigen::MatrixXf v = problem.v.cast<float>();
    fastrope::Options options{true};
    const auto attend = [&] {
      using fastrope::view_of;
      fastrope::batched_rope_attention(view_of(q), view_of(k), view_of(v), view_of(output), weights,
                                       options);
    };
    options.query_offset = 5;
    check_throws(attend, {"the weights' table", "204"});
    options.query_offset = 0;
    q(170, 1) = std::nanf("");
    check_throws(attend, {"Q(170, 1)"});
    CHECK((output.array() == 7).all());
  }
}

TEST_CASE("threads that ask for a table at once get the same one", "[pieces]") {
  const auto weights = weights_of<float>(leaky, slow_rope(), 4, 5000, 20);
  const float* from_other = nullptr;
  std::thread other([copy = weights, &from_other] { from_other = copy.table().data(); });
  const float* const own = weights.table().data();
  other.join();
  CHECK((own == from_other && weights.table().rows() == 10001));
}

TEST_CASE("a short call builds only its own lags of a very long table", "[pieces]") {
  support::Random random(9);
  support::Problem problem(random, 16, 16, 8, 2, 2);
  const auto weights = [&](fastrope::Index reach) {
    return fastrope::rerope_weights<double>(problem.rope, 8, -reach, reach, 4);
  };
  const auto results = [&](const fastrope::RelativeWeights<double>& with) {
    return std::vector<Eigen::MatrixXd>{
        rope_attention_backward(problem.q, problem.k, problem.v, problem.v, with).dK,
        rope_attention(problem.q, problem.k, problem.v, with, {false, 0, fastrope::Method::naive})
            .output,
        linear_rope_attention(problem.q, problem.k, problem.v, with).output,
        logit_operator(problem.q, problem.k, with).dense()};
  };
  const auto wide = weights(fastrope::Index{1} << 31);  // Its table would take 512 GiB.
  CHECK(results(wide) == results(weights(15)));
  CHECK(!fastrope::detail::WeightsAccess::source_of(wide).has_table());
}

}  // namespace test_pieces

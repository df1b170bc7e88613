// Method::sparse: error ≤ bound ≤ tolerance, on input that is made to break it.
#include "fastrope/attention/bound_values.hpp"
#include "support/guarantee.hpp"

namespace test_sparse {

using fastrope::Index;
using fastrope::Method;
using fastrope::view_of;
using support::check_guarantee;
using support::Problem;
using ByRows = Eigen::Matrix<float, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

/// In float and by rows, as an engine has its tensors.
fastrope::Result<double> run(const Problem& problem, Method method = Method::sparse) {
  fastrope::Options options = problem.options;
  options.method = method;
  const auto with = [&](const auto& weights) {
    return fastrope::rope_attention(ByRows(problem.q.cast<float>()),
                                    ByRows(problem.k.cast<float>()),
                                    ByRows(problem.v.cast<float>()), weights, options);
  };
  const auto result = problem.general ? with(*problem.general) : with(problem.rope);
  return {result.output.cast<double>(), result.report, result.log_sum_exp};
}

/// Every query gives key j the logit logits[j]. The values are 0.
Problem with_logits(Index m, const Eigen::VectorXd& logits, Index dv = 16) {
  support::Random random(1);
  Problem problem(random, m, logits.size(), 1, 1);
  problem.q.setOnes();
  problem.k = logits.cast<float>().cast<double>();
  problem.v.setZero(logits.size(), dv);
  problem.options.log_sum_exp = true;
  return problem;
}

struct Outcome {
  double error = 0;       // the largest, over the tolerance
  double kept_share = 0;  // the largest
};

/// On every instruction set, without a declaration about V and with each kind.
Outcome attack(Problem problem, double tolerance) {
  problem.round_to_float();
  problem.options.tolerance = tolerance;
  const support::Expected expected = problem.expected(support::some_rows(problem.q.rows(), 3));
  Eigen::VectorXf bounds(problem.v.rows());
  fastrope::bound_values(view_of(problem.v), view_of(bounds));
  Outcome outcome;
  for (const auto set : support::instruction_sets()) {
    for (int kind = 0; kind < (problem.q.rows() <= 8 ? 3 : 1); ++kind) {
      CAPTURE(to_string(set), kind, problem.q.rows());
      fastrope::Options& options = problem.options;
      options.instruction_set = set;
      options.value_bound = kind == 1 ? std::optional<double>(bounds.maxCoeff()) : std::nullopt;
      options.value_bounds.reset();
      if (kind == 2) options.value_bounds = view_of(bounds);
      const auto result = run(problem);
      CHECK(result.report.method == Method::sparse);
      outcome.error =
          std::max(outcome.error, check_guarantee(result, expected, tolerance) / tolerance);
      outcome.kept_share = std::max(outcome.kept_share, result.report.kept_share);
    }
  }
  CHECK(expected.averaging_error > 2 * tolerance);
  return outcome;
}

TEST_CASE("sparse drops most keys of peaked rows, and keeps the tolerance", "[kernels]") {
  support::Random random(2);
  for (const Index m : {1, 6, 70, 200}) {
    Problem problem(random, m, 2100, 16, 40, 4);
    problem.options.causal = true;
    problem.options.log_sum_exp = true;
    CHECK(attack(problem, 1e-1).kept_share < 0.5);
    attack(problem, 2e-3);
  }
}

TEST_CASE("a million faint keys with one far value add up to no more than the bound", "[long]") {
  for (const double share : {0.5, 0.95, 1.05, 3.0}) {  // of the tolerance, that all of them hold
    constexpr Index n = 1000000;
    Eigen::VectorXd logits = Eigen::VectorXd::Constant(n, std::log(share * 1e-2 / n));
    logits(0) = 0;
    Problem problem = with_logits(1, logits, 16);
    problem.v.bottomRows(n - 1).setOnes();
    problem.options.tolerance = 1e-2;
    problem.options.value_bound = 1;
    const support::Expected expected = problem.expected();
    const auto result = run(problem);
    CAPTURE(share);
    CHECK(check_guarantee(result, expected, 1e-2) > (share < 2 ? 3e-3 : 0));
    CHECK(expected.averaging_error > 0.9);
  }
}

TEST_CASE("sparse holds on rows that are made to mislead it", "[kernels]") {
  constexpr Index n = 5000;
  support::Random random(3);
  for (const Index m : {2, 50}) {
    const Eigen::VectorXd faint = random.uniform(n, 1).array() - 14;
    for (const Index heavy : {Index{0}, Index{70}, n / 2, n - 1}) {  // Key 70 is visited last.
      CAPTURE(heavy);
      Problem problem = with_logits(m, faint);
      problem.k(heavy) = 0;
      problem.v.setOnes();
      problem.v.row(heavy).setConstant(-1);
      attack(problem, 1e-2);
      problem.v.array() += 1000;
      attack(problem, 1e-1);
    }
    Problem huge_value = with_logits(m, faint);
    huge_value.k(0) = 0;
    huge_value.v(1234, 7) = 1e5;
    CHECK(attack(huge_value, 1e-2).error < 1);

    Problem no_sink = with_logits(m, random.uniform(n, 1, 3));
    no_sink.v = no_sink.k.array().sign().replicate(1, 16);
    attack(no_sink, 1e-1);
  }
}

TEST_CASE("rows of one tile that want different keys each get theirs", "[kernels]") {
  support::Random random(4);
  for (const Index m : {8, 48}) {
    Problem problem(random, m, 3000, 48, 48);
    problem.rope = fastrope::Rotary::none();
    problem.q = 10 * Eigen::MatrixXd::Identity(m, 48);
    problem.k.setZero();
    for (Index j = 0; j < 3000; j += 11) problem.k(j, j % 48) = 10;
    problem.v = problem.k / 10;
    CHECK(attack(problem, 1e-2).kept_share < 0.3);
  }
}

TEST_CASE("a declaration beyond the range of float is safe", "[sparse]") {
  Eigen::VectorXd logits = Eigen::VectorXd::Constant(1024, -9);
  logits(0) = 0;
  Eigen::VectorXd bounds = Eigen::VectorXd::Ones(1024);
  for (Index j = 100; j < 1024; j += 50) {
    logits(j) = -200;
    bounds(j) = 1e300;
  }
  Problem problem = with_logits(1, logits);
  problem.v.bottomRows(1023).setOnes();
  problem.options.tolerance = 1e-2;
  problem.options.value_bounds = view_of(bounds);
  const support::Expected expected = problem.expected();
  check_guarantee(run(problem), expected, 1e-2);
  CHECK(expected.averaging_error > 0.5);
}

TEST_CASE("values that only other heads see do not spoil a head through the centre", "[sparse]") {
  constexpr Index heads = 8;
  constexpr Index m = 128;
  constexpr Index n = 4096;
  const ByRows zeros = ByRows::Zero(n, 128);
  ByRows values = ByRows::Constant(n, 128, 1e5F);
  values.topRows(64).setConstant(0.3F);
  Eigen::Matrix<bool, heads, Eigen::Dynamic, Eigen::RowMajor> mask(heads, n);
  for (Index at = 0; at < mask.size(); ++at) mask(at) = (at / n < heads / 2) == (at % n < 64);
  fastrope::Options options{false, 1e-3};
  options.mask =
      fastrope::ConstTensorView(mask.data(), {1, heads, 1, n}, fastrope::Layout::heads_first);
  ByRows output(heads * m, 128);
  const fastrope::Shape shape{1, heads, m, 128};
  fastrope::batched_rope_attention(
      {zeros.data(), shape, fastrope::Layout::heads_first}, view_of(zeros), view_of(values),
      {output.data(), shape, fastrope::Layout::heads_first}, fastrope::Rotary::none(), options);
  CHECK(support::max_error(output.topRows(4 * m), ByRows::Constant(4 * m, 128, 0.3F)) <= 1e-3);
}

TEST_CASE("sparse takes every combination of options", "[kernels]") {
  support::Random random(5);
  int dropping = 0;
  for (int draw = 0; draw < 24; ++draw) {
    CAPTURE(draw);
    const Index m = draw % 2 == 0 ? random.integer(1, 8) : random.integer(9, 140);
    const Index n = random.integer(700, 1300);
    Problem problem(random, m, n, 8, 16, 5);
    fastrope::Options& options = problem.options;
    const auto draws = [&] { return random.unit() < 0.35; };
    if (draws()) problem.use_general(random, support::blocks(8), 1500);
    options.causal = draws();
    options.log_sum_exp = true;
    options.tolerance = draws() ? 1e-2 : 1e-1;
    options.threads = 3;
    if (draws()) options.value_bound = 1;
    if (draws()) options.query_offset = random.integer(-20, n);
    if (draws()) options.left_window = random.integer(300, n);
    if (draws()) options.soft_cap = 30;
    if (draws()) options.sink_logits = {20 * random.unit()};
    if (draws()) options.lag_bias = fastrope::LagBias::alibi_with_slopes({0.02});
    if (draws()) options.key_lengths = {n - 100};
    if (draws()) {
      problem.masks = random.uniform(m, n, 3);
      problem.masks.middleCols(200, 150).setConstant(-support::infinity);
      problem.v.middleRows(200, 150).setConstant(support::not_a_number);
      options.additive_mask = view_of(problem.masks);
    }
    const support::Expected expected = problem.expected();
    const auto result = draw % 3 == 0 ? problem.run<double>(Method::sparse) : run(problem);
    check_guarantee(result, expected, options.tolerance);
    dropping += result.report.kept_share < 0.8 && expected.averaging_error > 0.3 ? 1 : 0;
  }
  CHECK(dropping > 16);
}

TEST_CASE("automatic drops keys where it can, and stays exact elsewhere", "[planner]") {
  support::Random random(6);
  Problem peaked(random, 200, 1500, 32, 32, 4);
  const support::Expected expected = peaked.expected(support::some_rows(200, 5));
  const auto exact = run(peaked, Method::automatic);
  CHECK((exact.report.method == Method::tiled && exact.report.kept_share == 1));
  peaked.options.tolerance = 1e-2;
  const auto result = run(peaked, Method::automatic);
  check_guarantee(result, expected, 1e-2);
  CHECK((result.report.method == Method::sparse && result.report.kept_share < 0.7));
  CHECK(result.report.rounding_bound < result.report.error_bound);
  const fastrope::Plan plan =
      fastrope::plan_attention(peaked.q.cast<float>(), peaked.k.cast<float>(),
                               peaked.v.cast<float>(), peaked.rope, peaked.options);
  CHECK((plan.method == Method::sparse && plan.error_bound == 1e-2 &&
         plan.reason == result.report.reason));
  CHECK(run(peaked, Method::tiled).output == exact.output);

  Problem noise(random, 200, 1500, 32, 32, 1.7);
  noise.options.tolerance = 1e-2;
  CHECK(fastrope::plan_attention(noise.q, noise.k, noise.v, noise.rope, noise.options).method ==
        Method::tiled);
  const auto unsearched = run(noise, Method::sparse);
  check_guarantee(unsearched, noise.expected(support::some_rows(200, 5)), 1e-2);
  CHECK((unsearched.report.method == Method::sparse && unsearched.report.kept_share == 1));
  noise.k.row(0) *= 8;
  CHECK(fastrope::plan_attention(noise.q, noise.k, noise.v, noise.rope, noise.options).method ==
        Method::sparse);

  Problem step = peaked;
  step.q = peaked.q.bottomRows(1);
  CHECK(run(step, Method::automatic).report.method == Method::tiled);
  step.options.value_bound = 1;
  CHECK(run(step, Method::automatic).report.method == Method::sparse);

  Problem even(random, 200, 1500, 32, 32, 1.2);
  even.options.tolerance = 1e-3;
  const fastrope::Report report = run(even, Method::automatic).report;
  CHECK((report.method == Method::tiled && report.error_bound == 0));
}

TEST_CASE("with few queries, automatic searches only the heads that a sample finds promising",
          "[planner]") {
  support::Random random(8);
  constexpr Index m = 64;
  constexpr Index n = 4096;
  constexpr Index d = 32;
  // One worker takes heads of both kinds, in both orders.
  const Problem heads[] = {
      {random, m, n, d, d, 4.5}, {random, m, n, d, d, 1.7}, {random, m, n, d, d, 4.5}};
  ByRows q(3 * m, d);
  ByRows k(3 * n, d);
  ByRows v(3 * n, d);
  for (Index h = 0; h < 3; ++h) {
    q.middleRows(h * m, m) = heads[h].q.cast<float>();
    k.middleRows(h * n, n) = heads[h].k.cast<float>();
    v.middleRows(h * n, n) = heads[h].v.cast<float>();
  }
  ByRows output = q;
  const auto view = [](ByRows& all) {
    return fastrope::TensorView(all.data(), {1, 3, all.rows() / 3, all.cols()},
                                fastrope::Layout::heads_first);
  };
  fastrope::Options options;
  options.tolerance = 1e-2;
  options.threads = 1;
  const auto attend = [&] {
    return batched_rope_attention(view(q), view(k), view(v), view(output), heads[0].rope, options);
  };
  const fastrope::BatchResult result = attend();
  const auto plans = plan_batched_attention(view(q), view(k), view(v), heads[0].rope, options);
  for (const int h : {0, 1, 2}) {
    const fastrope::Report& report = result.reports[static_cast<std::size_t>(h)];
    const support::Expected expected = heads[h].expected(support::some_rows(m, 5));
    CHECK(report.method == (h == 1 ? Method::tiled : Method::sparse));
    CHECK(report.error_bound <= plans[static_cast<std::size_t>(h)].error_bound);
    CHECK(expected.averaging_error > 0.1);
    CHECK(expected.error_of(Eigen::MatrixXd(output.middleRows(h * m, m).cast<double>())) <=
          std::max(report.error_bound, report.rounding_bound));
  }
  k.col(0).setConstant(std::numeric_limits<float>::quiet_NaN());
  support::check_throws(attend, {"K", "nan"});
}

TEST_CASE("the plan of a step on grouped heads covers the keys that its run drops", "[planner]") {
  support::Random random(9);
  constexpr Index n = 8192;
  const Problem problem(random, 1, n, 32, 32, 4);
  const ByRows k = problem.k.cast<float>();
  const ByRows v = problem.v.cast<float>();
  // Four heads are read in place, on the declared bound. Sixty-four are packed.
  for (const Index heads : {4, 64}) {
    const ByRows q = problem.q.cast<float>().replicate(heads, 1);
    ByRows output = q;
    const fastrope::Shape shape{1, heads, 1, 32};
    const fastrope::ConstTensorView queries(q.data(), shape, fastrope::Layout::heads_first);
    fastrope::Options options;
    options.relative_tolerance = 1e-2;
    options.value_bound = 1;
    const fastrope::Report report =
        batched_rope_attention(queries, view_of(k), view_of(v),
                               {output.data(), shape, fastrope::Layout::heads_first}, problem.rope,
                               options)
            .reports[0];
    const fastrope::Plan plan =
        plan_batched_attention(queries, view_of(k), view_of(v), problem.rope, options)[0];
    CHECK((report.method == Method::sparse && plan.method == Method::sparse));
    CHECK(report.error_bound <= plan.error_bound);
  }
}

TEST_CASE("sparse refuses a tolerance that it cannot prove, and a false declaration", "[errors]") {
  support::Random random(7);
  for (const Index m : {1, 60}) {
    Problem problem(random, m, 900, 16, 16, 4);
    support::check_throws<fastrope::MethodUnavailable>([&] { run(problem); },
                                                       {"sparse", "tolerance is 0"});
    problem.options.tolerance = 1e-9;
    support::check_throws<fastrope::MethodUnavailable>([&] { run(problem); },
                                                       {"rounding", "1e-09"});
    problem.options.tolerance = 1e-2;
    problem.options.value_bound = 0.5;
    support::check_throws([&] { run(problem); }, {"V(0, 0)", "options.value_bound", "0.5"});
    Eigen::VectorXf bounds = Eigen::VectorXf::Ones(900);
    problem.options.value_bounds = view_of(bounds);
    support::check_throws([&] { run(problem); }, {"value_bound", "value_bounds", "only one"});
    problem.options.value_bound.reset();
    for (const float bad : {-1.0F, std::numeric_limits<float>::quiet_NaN()}) {
      bounds(300) = bad;
      support::check_throws([&] { run(problem); }, {"options.value_bounds(300, 0)", ">= 0"});
    }
  }
}

TEST_CASE("bound_values rounds up, and writes nothing for a value that it cannot bound",
          "[errors]") {
  support::Random random(8);
  Eigen::MatrixXf values = random.normal<float>(500, 5);
  Eigen::Matrix<Eigen::bfloat16, Eigen::Dynamic, 1> bounds(500);
  fastrope::bound_values(view_of(values), view_of(bounds));
  const Eigen::ArrayXf ratios =
      bounds.cast<float>().array() / values.cwiseAbs().rowwise().maxCoeff().array();
  CHECK((ratios.minCoeff() >= 1 && ratios.maxCoeff() < 1.01));
  const Eigen::VectorXf before = bounds.cast<float>();
  values *= 2;
  values(400, 3) = std::numeric_limits<float>::infinity();
  support::check_throws([&] { fastrope::bound_values(view_of(values), view_of(bounds)); },
                        {"V(400, 3)"});
  CHECK(bounds.cast<float>() == before);
}

}  // namespace test_sparse

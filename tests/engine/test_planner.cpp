// Which method runs and why, the plan without the run, and progress.
#include <thread>

#include "support/guarantee.hpp"

namespace test_planner {

using fastrope::Index;
using fastrope::Method;
using support::Problem;

bool mentions(const fastrope::Report& report, const char* phrase) {
  return report.reason.find(phrase) != std::string::npos;
}

fastrope::Plan plan_of(const Problem& problem) {
  const auto with = [&](const auto& weights) {
    return fastrope::plan_attention(problem.q.cast<float>(), problem.k.cast<float>(),
                                    problem.v.cast<float>(), weights, problem.options);
  };
  return problem.general ? with(*problem.general) : with(problem.rope);
}

TEST_CASE("automatic expands long bounded input, as its plan says", "[planner]") {
  support::Random random(1);
  for (const Method method : {Method::low_rank, Method::fft}) {
    Problem problem(random, 30000, 30000, 2, 2, 0.5);
    if (method == Method::fft) problem.use_general(random, support::blocks(2), 30000);
    problem.options.tolerance = 1e-3;
    const fastrope::Plan plan = plan_of(problem);
    const auto result = problem.run<float>(Method::automatic);
    const support::Expected expected = problem.expected(support::some_rows(30000, 8));
    support::check_guarantee(result, expected, plan.error_bound);
    CHECK(expected.averaging_error > 0.02);
    CHECK((plan.method == method && result.report.method == method));
    CHECK((plan.degree == result.report.degree && plan.terms == result.report.terms));
    CHECK((plan.error_bound <= 1e-3 && plan.memory > 0 && plan.reason == result.report.reason));
    CHECK(mentions(plan, "times the speed"));
  }
}

TEST_CASE("automatic goes exact where an expansion would not pay, and says why", "[planner]") {
  support::Random random(2);
  for (const auto& [m, n, size, tolerance, why] :
       {std::tuple{9000, 9000, 0.5, 0.0, "tolerance of 0"},
        {9000, 9000, 6, 1e-3, "cheaper"},
        {100, 100, 0.5, 1e-3, "cheaper"},
        {2, 9000, 0.5, 1e-3, "few queries"}}) {
    Problem problem(random, m, n, 8, 8, size);
    problem.options.tolerance = tolerance;
    const fastrope::Plan plan = plan_of(problem);
    CAPTURE(plan.reason);
    CHECK((plan.method == Method::tiled && plan.error_bound == 0 && plan.terms == 0));
    CHECK(mentions(plan, why));
  }
}

TEST_CASE("where an expansion does not apply, automatic avoids it and forcing it fails",
          "[planner]") {
  support::Random random(3);
  const Problem plain(random, 8000, 8000, 2, 2, 0.5);
  const support::Matrix<bool> mask = support::Matrix<bool>::Constant(400, 8000, true);
  const char* const causes[] = {"mask",        "soft cap", "sink",
                                "left window", "bias",     "general weights"};
  for (int kind = 0; kind < 6; ++kind) {
    Problem problem = plain;
    fastrope::Options& options = problem.options;
    options.tolerance = 1e-3;
    if (kind == 0) options.mask = fastrope::view_of(mask);
    if (kind == 0) problem.q = plain.q.topRows(400);
    if (kind == 1) options.soft_cap = 30;
    if (kind == 2) options.sink_logits = {0};
    if (kind == 3) options.left_window = 100;
    if (kind == 4) options.lag_bias = fastrope::LagBias::alibi(1);
    if (kind == 5) problem.use_general(random, support::blocks(2), 8000);
    const bool low_rank_applies = kind == 2 || kind == 3;
    if (!low_rank_applies) CHECK(plan_of(problem).method != Method::low_rank);
    if (kind < 2) CHECK(mentions(plan_of(problem), causes[kind]));
    for (const Method method : {Method::low_rank, Method::fft}) {
      options.method = method;
      if (method == Method::fft ? kind >= 3 : low_rank_applies) continue;
      support::check_throws<fastrope::MethodUnavailable>([&] { plan_of(problem); },
                                                         {to_string(method), causes[kind]});
    }
  }
}

TEST_CASE("a forced expansion that cannot meet the tolerance is refused at once", "[planner]") {
  support::Random random(4);
  for (const Method method : {Method::low_rank, Method::fft}) {
    Problem small(random, 200, 200, 4, 4);
    support::check_throws<fastrope::MethodUnavailable>([&] { small.run<float>(method); },
                                                       {"tolerance is 0"});
    small.options.tolerance = 1e-9;
    support::check_throws<fastrope::MethodUnavailable>([&] { small.run<float>(method); },
                                                       {"rounding", "1e-09"});
    Problem wide(random, 200, 200, 64, 4, 1.2);
    wide.options.tolerance = 1e-3;
    support::check_throws<fastrope::LimitExceeded>([&] { wide.run<float>(method); },
                                                   {"degree", "terms"});
    Problem peaked(random, 200, 200, 8, 4, 10);
    peaked.options.tolerance = 1e-3;
    support::check_throws<std::exception>([&] { peaked.run<float>(method); }, {"degree", "terms"});
  }
}

TEST_CASE("tiled widens its arithmetic for a tolerance near the rounding of float", "[planner]") {
  support::Random random(5);
  for (const Index m : {3, 100}) {
    Problem problem(random, m, 500, 8, 8, 8);
    const support::Expected expected = problem.expected();
    CHECK(expected.error_of(problem.run<float>(Method::automatic).output) > 2e-7);
    problem.options.tolerance = 2e-7;
    CHECK(expected.error_of(problem.run<float>(Method::automatic).output) <= 2e-7);
    problem.options.tolerance = 1e-9;
    CHECK(mentions(problem.run<float>(Method::automatic).report, "may round by more"));
  }
}

TEST_CASE("progress rises to 1 on the calling thread, and can cancel", "[planner][threads]") {
  support::Random random(6);
  for (const Method method : {Method::naive, Method::tiled, Method::fft, Method::low_rank}) {
    CAPTURE(to_string(method));
    const Index n = method == Method::naive ? 200 : 3000;
    Problem problem(random, n, n, 4, 4, 0.7);
    problem.options = {true, 1e-3};
    std::vector<double> shares;
    const auto caller = std::this_thread::get_id();
    bool on_caller = true;
    problem.options.progress = [&](double share) {
      on_caller = on_caller && std::this_thread::get_id() == caller;
      shares.push_back(share);
      return true;
    };
    for (const int threads : {3, 1}) {
      shares.clear();
      problem.options.threads = threads;
      problem.run<float>(method);
      CHECK((on_caller && std::is_sorted(shares.begin(), shares.end()) && shares.back() == 1));
    }
    CHECK((shares.size() > 4 && shares.front() == 0 && shares[shares.size() - 2] > 0.7));
    problem.options.progress = [](double share) { return share < 0.3; };
    support::check_throws<fastrope::Cancelled>([&] { problem.run<float>(method); }, {"cancelled"});
    problem.options.progress = [](double share) {
      return share < 0.3 ? true : throw std::domain_error("the host's own");
    };
    support::check_throws<std::domain_error>([&] { problem.run<float>(method); },
                                             {"the host's own"});
  }
}

}  // namespace test_planner

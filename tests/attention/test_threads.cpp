// Calls from many threads, inside a host's parallel region, and their repeatability.
#include <thread>

#include "fastrope/detail/threads.hpp"
#include "support/catch.hpp"
#include "support/problem.hpp"

namespace test_threads {

using fastrope::Method;
using support::Problem;

struct Case {
  Problem problem;
  Method method;

  Eigen::MatrixXd run() const { return problem.run<float>(method).output; }
};

/// Every path, each large enough to be shared between its three threads.
std::vector<Case> cases() {
  support::Random random(1);
  std::vector<Case> all;
  for (const Method method : {Method::tiled, Method::fft, Method::low_rank}) {
    for (const bool causal : {false, true}) {
      all.push_back({Problem(random, 2600, 2600, 4, 4, 0.6), method});
      all.back().problem.options = {causal, 1e-3};
      all.back().problem.k.row(5) *= 32;
      all.back().problem.q.row(77) *= 32;
    }
  }
  all.push_back({Problem(random, 2, 20000, 8, 8), Method::tiled});
  for (Case& each : all) each.problem.options.threads = 3;
  return all;
}

TEST_CASE("concurrent calls on shared inputs repeat bit for bit", "[threads]") {
  for (const Case& each : cases()) {
    CAPTURE(to_string(each.method), each.problem.options.causal);
    const Eigen::MatrixXd alone = each.run();
    Eigen::MatrixXd together[3];
    std::vector<std::thread> threads;
    for (Eigen::MatrixXd& output : together)
      threads.emplace_back([&each, out = &output] { *out = each.run(); });
    for (std::thread& thread : threads) thread.join();
    for (const Eigen::MatrixXd& output : together) CHECK(output == alone);
    const support::Expected expected = each.problem.expected(support::some_rows(alone.rows(), 20));
    CHECK(expected.error_of(alone) <= 1e-3);
    CHECK(expected.averaging_error > 0.02);
  }
}

#ifdef _OPENMP
TEST_CASE("a call inside the host's parallel region gives the same bits", "[threads]") {
  for (const Case& each : cases()) {
    Eigen::MatrixXd inside[2];
#pragma omp parallel for num_threads(2)
    for (int at = 0; at < 2; ++at) inside[at] = each.run();  // NOLINT(modernize-loop-convert)
    CHECK((inside[0] == each.run() && inside[1] == inside[0]));
  }
}
#endif

TEST_CASE("an exception in any worker reaches the caller", "[threads]") {
  for (const fastrope::Index failing : {0, 1, 40, 99}) {
    const auto task = [&](fastrope::Index index, int) {
      if (index == failing) throw std::domain_error("from a worker");
    };
    support::check_throws<std::domain_error>([&] { fastrope::detail::parallel_for(4, 100, task); },
                                             {"from a worker"});
  }
}

}  // namespace test_threads

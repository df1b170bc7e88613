// Calls from many threads, inside a host's parallel region and on a host's pool, and their
// repeatability.
#include <array>
#include <atomic>
#include <thread>

#include "fastrope/core/context.hpp"
#include "fastrope/detail/threads.hpp"
#include "support/catch.hpp"
#include "support/problem.hpp"
#include "support/stream.hpp"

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

using Job = std::function<void(int)>;

void in_reverse_on_this_thread(int count, const Job& job) {
  while (count-- > 0) job(count);
}

void each_on_a_new_thread(int count, const Job& job) {
  std::vector<std::thread> threads(static_cast<std::size_t>(count));
  for (std::thread& thread : threads) thread = std::thread(job, --count);
  for (std::thread& thread : threads) thread.join();
}

void in_sequence_on_another_thread(int count, const Job& job) {
  std::thread(in_reverse_on_this_thread, count, job).join();
}

TEST_CASE("a host's pool gives the same bits, and progress stays on the calling thread",
          "[threads]") {
  const std::array pools{in_reverse_on_this_thread, each_on_a_new_thread,
                         in_sequence_on_another_thread};
  std::size_t turn = 0;
  for (Case& each : cases()) {
    const Eigen::MatrixXd expected = each.run();
    const auto pool = pools[turn++ % pools.size()];
    CAPTURE(to_string(each.method), each.problem.options.causal);
    int most_jobs = 0;
    each.problem.options.parallel_for = [&](int count, const Job& job) {
      most_jobs = std::max(most_jobs, count);
      pool(count, job);
    };
    std::vector<double> shares;
    bool elsewhere = false;
    each.problem.options.progress = [&, caller = std::this_thread::get_id()](double share) {
      elsewhere = elsewhere || std::this_thread::get_id() != caller;
      shares.push_back(share);
      return true;
    };
    CHECK(each.run() == expected);
    CHECK((most_jobs >= 2 && most_jobs <= 3));
    CHECK(!elsewhere);
    CHECK((shares.size() > 2 && shares.back() == 1));
    CHECK(std::is_sorted(shares.begin(), shares.end()));
  }
}

TEST_CASE("progress cancels in the middle of a step on a host's pool", "[threads]") {
  support::Random random(2);
  Problem problem(random, 200, 200, 4, 4);  // naive takes its rows in one step
  problem.options.threads = 3;
  for (const auto pool : {in_reverse_on_this_thread, in_sequence_on_another_thread}) {
    double last = 0;
    problem.options.parallel_for = pool;
    problem.options.progress = [&](double share) { return (last = share) < 0.3; };
    CHECK_THROWS_AS(problem.run<float>(Method::naive), fastrope::Cancelled);
    CHECK((last >= 0.3 && last < 0.4));
  }
}

TEST_CASE("what stops a call reaches the other workers in the middle of their tasks", "[threads]") {
  fastrope::Options options;
  options.progress = [](double) -> bool { throw std::domain_error("interrupted"); };
  const fastrope::detail::Context context(options, fastrope::detail::row_tools());
  const auto other_worker_stops = [&] {
    bool stops = false;
    std::thread([&] {
      try {
        context.advance(0.1);
      } catch (const std::domain_error&) {
        stops = true;
      }
    }).join();
    return stops;
  };
  CHECK(!other_worker_stops());
  CHECK_THROWS_AS(context.advance(0.1), std::domain_error);
  CHECK(other_worker_stops());
}

TEST_CASE("a call can be cancelled while only another thread has work left", "[threads]") {
  fastrope::Options options;
  options.progress = [](double) { return false; };
  const fastrope::detail::Context context(options, fastrope::detail::row_tools());
  std::atomic<int> started{0};
  const auto task = [&, caller = std::this_thread::get_id()](fastrope::Index, int) {
    for (++started; started < 2;) std::this_thread::yield();
    for (; std::this_thread::get_id() != caller; std::this_thread::yield()) context.advance(0);
  };
  CHECK_THROWS_AS(context.parallel_for(2, 2, task), fastrope::Cancelled);
}

TEST_CASE("a host's pool that fails or drops jobs is reported", "[threads]") {
  Case call = cases().front();
  fastrope::ParallelFor& pool = call.problem.options.parallel_for;
  pool = [](int, const Job&) {};
  support::check_throws([&] { call.run(); }, {"parallel_for ran 0 jobs", "each one once"});
  pool = [](int count, const Job& job) { in_reverse_on_this_thread(count + 1, job); };
  support::check_throws([&] { call.run(); }, {"parallel_for ran", "each one once"});
  pool = [](int, const Job&) { throw std::domain_error("shutting down"); };
  support::check_throws<std::domain_error>([&] { call.run(); }, {"shutting down"});
}

TEST_CASE("a stream runs on the host's pool, also once copied and loaded", "[threads]") {
  support::Random random(3);
  const Problem problem(random, 3000, 3000, 4, 2);
  fastrope::StreamOptions options;
  options.query_norm = options.key_norm = 2;
  options.tolerance = 1e-4;
  options.threads = 3;
  fastrope::StreamingAttention own(4, 2, problem.rope, options);
  int steps = 0;
  options.parallel_for = [&](int count, const Job& job) {
    ++steps;
    each_on_a_new_thread(count, job);
  };
  const fastrope::StreamingAttention original(4, 2, problem.rope, options);
  auto hosted = original;
  support::load(hosted, support::saved(own));
  own.feed(problem.q, problem.k, problem.v);
  hosted.feed(problem.q, problem.k, problem.v);
  CHECK(steps > 0);
  CHECK((support::saved(hosted) == support::saved(own)));
}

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

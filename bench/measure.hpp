// Timing, memory and error, measured so that each figure can be a ratio within one run.
#pragma once

#include <benchmark/benchmark.h>

#include <algorithm>
#include <chrono>
#include <fstream>
#include <functional>
#include <limits>
#include <string>
#include <vector>

#include "workloads.hpp"

namespace bench {

using Job = std::function<void()>;

inline double seconds(const Job& job) {
  const auto start = std::chrono::steady_clock::now();
  job();
  return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

/// Runs the jobs in turn, for at least two rounds and `budget` seconds. Returns each one's best
/// time.
inline std::vector<double> race(const std::vector<Job>& jobs, double budget) {
  std::vector<double> best(jobs.size(), std::numeric_limits<double>::infinity());
  for (int round = 0; round < 2 || budget > 0; ++round) {
    for (std::size_t at = 0; at < jobs.size(); ++at) {
      const double time = seconds(jobs[at]);
      best[at] = std::min(best[at], time);
      budget -= time;
    }
  }
  return best;
}

/// Registers a measurement that does its own repeats, fills in counters and returns its time.
inline void add(const std::string& name,
                const std::function<double(benchmark::UserCounters&)>& measure) {
  const auto body = [measure](benchmark::State& state) {
    while (state.KeepRunning()) state.SetIterationTime(measure(state.counters));
  };
  benchmark::RegisterBenchmark(name.c_str(), body)
      ->UseManualTime()
      ->Iterations(1)
      ->Unit(benchmark::kMillisecond);
}

/// A line of /proc/self/status, in megabytes; 0 where there is none.
inline double status_megabytes(const std::string& key) {
  std::ifstream status("/proc/self/status");
  for (std::string line; std::getline(status, line);) {
    if (line.rfind(key, 0) == 0) return std::stod(line.substr(key.size() + 1)) * 1024 / 1e6;
  }
  return 0;
}

/// How far `job` raises resident memory, in megabytes. Linux only; the allocator must not be
/// holding freed memory, so run it in a process of its own.
inline double extra_megabytes(const Job& job) {
  std::ofstream("/proc/self/clear_refs") << "5";
  const double before = status_megabytes("VmRSS");
  job();
  return status_megabytes("VmHWM") - before;
}

/// Adds the error of `output` against the exact kernel in double, and that of plain averaging, on
/// 64 rows at each of the start, the middle and the end.
inline void count_errors(const Workload& workload, const Tokens& output,
                         benchmark::UserCounters& counters) {
  const Index count = std::min<Index>(64, workload.n());
  const Eigen::MatrixXd v = workload.v.cast<double>();
  fastrope::Options exact;
  exact.causal = workload.options.causal;
  exact.left_window = workload.options.left_window;
  double error = 0;
  double averaging = 0;
  for (const Index first : {Index{0}, (workload.n() - count) / 2, workload.n() - count}) {
    exact.query_offset = first;
    const Eigen::MatrixXd q = workload.q.middleRows(first, count).cast<double>();
    const auto attend = [&](const auto& weights) {
      return fastrope::rope_attention(q, workload.k, v, weights, exact).output;
    };
    const Eigen::MatrixXd expected =
        workload.general ? attend(*workload.general) : attend(workload.rope);
    error = std::max(error, support::max_error(output.middleRows(first, count), expected));
    const Eigen::RowVectorXd mean =
        v.topRows(exact.causal ? first + count : v.rows()).colwise().mean();
    if (first > 0 || !exact.causal)
      averaging = std::max(averaging, support::max_error(mean.replicate(count, 1), expected));
  }
  counters["error"] = error;
  counters["error_of_averaging"] = averaging;
}

void add_backward_benchmarks();
void add_exact_benchmarks();
void add_shape_benchmarks();
void add_fast_benchmarks();
void add_general_benchmarks();
void add_grid_benchmarks();
void add_planner_benchmarks();
void add_serving_benchmarks();
void add_stream_benchmarks();

}  // namespace bench

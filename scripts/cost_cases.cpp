// Times the methods on a grid of shapes, beside what the planner's cost model says of each.
//
// scripts/fit_costs.py builds this against a copy of the cost table whose constants can change, and
// writes constants.inc, which lists their addresses. Each line of output has a group of the table,
// the measured seconds of all threads, the model's cycles, and the part of those that is in
// proportion to each constant.
#include <chrono>
#include <cstdio>
#include <functional>

#include "../bench/workloads.hpp"

namespace bench {
namespace {

namespace detail = fastrope::detail;

double* const constants[] = {
#include "constants.inc"
};

/// The best of several runs, times the threads.
double thread_seconds(const Workload& w, const std::function<void()>& job) {
  double best = detail::infinity;
  double total = 0;
  for (int round = 0; round < 4 || total < 0.04; ++round) {
    const auto start = std::chrono::steady_clock::now();
    job();
    const std::chrono::duration<double> time = std::chrono::steady_clock::now() - start;
    best = std::min(best, time.count());
    total += time.count();
  }
  return best * detail::Context(w.options, detail::row_tools()).threads();
}

void print_case(const char* group, double seconds, const std::function<double()>& model) {
  constexpr double step = 1e-6;
  const double cycles = model();
  std::printf("%s %g %g", group, seconds, cycles);
  for (double* const constant : constants) {
    const double before = std::exchange(*constant, *constant * (1 + step));
    std::printf(" %g", (model() - cycles) / step);
    *constant = before;
  }
  std::printf("\n");
}

/// The survey, which every method needs and the model leaves out, is taken off the times.
void measure(Workload w, Method method) {
  using fastrope::view_of;
  w.options.query_offset = 0;
  const fastrope::WeightsRef weights =
      w.general ? fastrope::WeightsRef(*w.general) : fastrope::WeightsRef(w.rope);
  const detail::Tools tools = detail::engine_tools<fastrope::WeightsRef, 0>();
  const detail::Context context(w.options, tools);
  const fastrope::ConstTensorView q = view_of(w.q);
  const fastrope::ConstTensorView k = view_of(w.k);
  const fastrope::ConstTensorView v = view_of(w.v);
  const detail::Problem problem(tools, q, k, v, weights, w.options);
  const Index only_sequence = 0;
  const detail::Bundle bundle{{&only_sequence, 1}, context, 0, true};
  fastrope::Report report;
  detail::BundleHeads own(problem, bundle, &report);
  const auto planned_cycles = [&] {
    own.solve_for(detail::Goal::plan);
    return own.assignments[0].choice.cycles;
  };
  w.options.method = Method::tiled;
  const double survey = thread_seconds(w, planned_cycles);
  w.options.method = method;
  const double plan = thread_seconds(w, planned_cycles);
  Tokens output;
  const double run = thread_seconds(w, [&] { w.run(method, 0, w.q.rows(), output); });
  print_case(method == Method::tiled ? "exact" : to_string(method), run - plan, planned_cycles);
  if (method != Method::tiled)
    print_case("analysis", plan - survey,
               [&] { return detail::FftCosts(own.heads[0], context).analysis(); });
}

void measure_exact() {
  for (const Index n : {384, 1024, 3072}) {
    for (const Index d : {4, 8, 16, 32, 64, 128}) {
      Workload w(n, d, 0.5, false, d % 3 == n % 3);
      measure(w, Method::tiled);
      w.options.tolerance = 2e-7;  // takes double
      if (n == 1024) measure(w, Method::tiled);
    }
    measure(workload("general4", n), Method::tiled);
    Workload biased(n, 16, 0.5, false, true);
    biased.options.lag_bias = fastrope::LagBias::alibi_with_slopes({1e-4});
    measure(biased, Method::tiled);
  }
}

void measure_expansions() {
  for (const Index n : {1024, 4096, 16384}) {
    for (const auto& [d, size] :
         {std::pair{4, 0.5}, {4, 1.2}, {8, 0.5}, {8, 1.0}, {16, 0.5}, {32, 0.25}, {64, 0.25}}) {
      for (const bool causal : {false, true})
        measure(Workload(n, d, size, false, causal), Method::low_rank);
    }
    for (const char* const name : {"bounded8", "normal16"}) {
      Workload few_queries = workload(name, 4 * n);
      Workload few_keys = few_queries;
      few_queries.q.conservativeResize(n / 4, Eigen::NoChange);
      few_keys.k.conservativeResize(n / 4, Eigen::NoChange);
      few_keys.v.conservativeResize(n / 4, Eigen::NoChange);
      measure(few_queries, Method::low_rank);
      measure(few_keys, Method::low_rank);
      measure(workload(name, 4 * n, true), Method::low_rank);
    }
    Workload windowed = workload("bounded8", n, true);
    windowed.options.left_window = n / 2;
    measure(windowed, Method::low_rank);
    Workload with_outliers = workload("bounded8", n);
    with_outliers.k.topRows(n / 1024) *= 30;
    measure(with_outliers, Method::low_rank);
    measure(workload("general4", n), Method::fft);
    measure(Workload(n, 2, 1, false), Method::fft);
  }
}

}  // namespace
}  // namespace bench

int main() {
  bench::measure_exact();
  bench::measure_expansions();
}

// Method::automatic against the best forced method, and what choosing costs when tiled wins.
#include <sstream>

#include "measure.hpp"

namespace bench {
namespace {

/// A forced method runs unless it is refused, or takes so long that it is cancelled.
double over_best(Workload w, benchmark::UserCounters& counters) {
  Tokens output;
  fastrope::Report report;
  const double first = seconds([&] { report = w.run(Method::automatic, output); });
  std::vector<Job> jobs{[&] { w.run(Method::automatic, output); }};
  std::vector<std::string> names{""};
  for (const Method method : {Method::tiled, Method::low_rank, Method::fft}) {
    const auto deadline =
        std::chrono::steady_clock::now() + std::chrono::duration<double>(3 * first + 0.005);
    w.options.progress = [=](double) { return std::chrono::steady_clock::now() < deadline; };
    try {
      w.run(method, output);
    } catch (const std::exception&) {
      continue;
    }
    jobs.emplace_back([&w, &output, method] { w.run(method, output); });
    names.emplace_back(to_string(method));
  }
  w.options.progress = nullptr;
  const auto times = race(jobs, 0.4);
  for (std::size_t at = 1; at < times.size(); ++at) counters[names[at] + "_ms"] = 1e3 * times[at];
  counters["over_best"] =
      times.size() > 1 ? times[0] / *std::min_element(times.begin() + 1, times.end()) : 0;
  counters["degree"] = report.degree;
  counters["exact_rows"] = static_cast<double>(report.exact_rows);
  return times[0];
}

/// The difference of two runs is below the noise of timing, so the decision is timed by itself.
double overhead(const Workload& w, benchmark::UserCounters& counters) {
  Tokens output;
  fastrope::Options forced = w.options;
  forced.method = Method::tiled;
  const auto plan = [&](const fastrope::Options& options) {
    return fastrope::plan_attention(w.q, w.k, w.v, w.rope, options);
  };
  counters["chose_tiled"] = plan(w.options).method == Method::tiled ? 1 : 0;
  const auto times =
      race({[&] { w.run(Method::tiled, output); }, [&] { plan(w.options); }, [&] { plan(forced); }},
           0.2);
  counters["percent"] = 100 * (times[1] - times[2]) / times[0];
  return times[0];
}

/// What a tolerance costs on logits that leave nothing to drop.
double nothing_to_drop(Method method, double tolerance, benchmark::UserCounters& counters) {
  Workload w = workload("llm64", 4096, true);
  w.options.tolerance = tolerance;
  Tokens output;
  const auto times = race({[&] { counters["kept_share"] = w.run(method, output).kept_share; },
                           [&] { w.run(Method::tiled, output); }},
                          2);
  counters["time_over_tiled"] = times[0] / times[1];
  return times[0];
}

}  // namespace

void add_planner_benchmarks() {
  for (const Method method : {Method::automatic, Method::sparse}) {
    const std::string name = std::string("nothing_to_drop/") + to_string(method);
    add(name + "/0.01", [=](auto& counters) { return nothing_to_drop(method, 0.01, counters); });
    add(name + "/0.1", [=](auto& counters) { return nothing_to_drop(method, 0.1, counters); });
  }
  for (const Index n : {2048, 8192, 32768}) {
    for (const Index d : {4, 8, 16, 64}) {
      // The logits' deviation is the square of the coordinates'.
      for (const double deviation : {0.02, 0.1, 0.3, 1.0}) {
        for (const bool causal : {false, true}) {
          if (d == 64 && n > 8192 && deviation > 0.1) continue;
          std::ostringstream name;
          name << "n:" << n << "/d:" << d << "/deviation:" << deviation
               << (causal ? "/causal" : "");
          const auto make = [=] { return Workload(n, d, std::sqrt(deviation), true, causal); };
          add("planner/" + name.str(), [=](auto& counters) { return over_best(make(), counters); });
          if (n <= 8192)
            add("overhead/" + name.str(),
                [=](auto& counters) { return overhead(make(), counters); });
        }
      }
    }
    add("planner/general4/n:" + std::to_string(n),
        [=](auto& counters) { return over_best(workload("general4", n), counters); });
  }
}

}  // namespace bench

// General weights: where fft overtakes the exact kernel, and what a window saves it.
#include <cmath>

#include "measure.hpp"

namespace bench {
namespace {

/// The time of `tiled` over that of `fft`, on whole calls.
double fft_over_tiled(const Workload& w, double budget) {
  Tokens output;
  const auto times =
      race({[&] { w.run(Method::fft, output); }, [&] { w.run(Method::tiled, output); }}, budget);
  return times[1] / times[0];
}

/// Doubles the length until fft wins, and interpolates between the last two ratios.
double crossover(const std::string& name, benchmark::UserCounters& counters) {
  return seconds([&] {
    Index n = 256;
    double before = fft_over_tiled(workload(name, n / 2), 0.1);
    double ratio = fft_over_tiled(workload(name, n), 0.1);
    while (ratio < 1) before = std::exchange(ratio, fft_over_tiled(workload(name, n *= 2), 0.3));
    counters["tokens"] =
        static_cast<double>(n) * std::exp2(std::log(ratio) / std::log(before / ratio));
  });
}

double under_a_window(benchmark::UserCounters& counters) {
  const Workload causal = workload("general4", Index{1} << 18, true);
  Workload windowed = causal;
  windowed.options.left_window = 4096;
  Tokens output;
  const auto times =
      race({[&] { windowed.run(Method::fft, output); }, [&] { causal.run(Method::fft, output); },
            [&] { windowed.run(Method::tiled, output); }},
           3);
  counters["time_over_causal"] = times[0] / times[1];
  counters["speedup"] = times[2] / times[0];
  return times[0];
}

}  // namespace

void add_general_benchmarks() {
  for (const std::string name : {"general2", "general4", "general8"})
    add("crossover/" + name, [=](auto& counters) { return crossover(name, counters); });
  add("window/general4", under_a_window);
}

}  // namespace bench

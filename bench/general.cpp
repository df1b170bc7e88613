// General weights: where fft overtakes the exact kernel, what a window saves it, and what weights
// that are rotary in pieces cost beside plain RoPE.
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

/// The time under a variant of RoPE, over that under RoPE itself, for the last `queries` rows.
double over_rope(const std::string& variant, const Workload& plain, Index queries,
                 benchmark::UserCounters& counters) {
  const Index n = plain.n();
  const Index d = plain.k.cols();
  const Index first_lag = plain.options.causal ? 0 : 1 - n;
  constexpr Index window = 1024;
  Workload w = plain;
  if (variant == "rerope")
    w.general = fastrope::rerope_weights<float>(w.rope, d, first_lag, n - 1, window);
  if (variant == "leaky")
    w.general = fastrope::leaky_rerope_weights<float>(w.rope, d, first_lag, n - 1, window, 16);
  if (variant == "xpos") w.general = fastrope::xpos_weights<float>(w.rope, d, first_lag, n - 1);
  Tokens output;
  fastrope::Report report;
  const auto times =
      race({[&] { plain.run(Method::automatic, n - queries, queries, output); },
            [&] { report = w.run(Method::automatic, n - queries, queries, output); }},
           queries == n ? 1.5 : 0.2);
  counters["time_ratio"] = times[1] / times[0];
  counters["degree"] = report.degree;
  counters["bound"] = report.error_bound;
  return times[1];
}

}  // namespace

void add_general_benchmarks() {
  for (const std::string name : {"general2", "general4", "general8"})
    add("crossover/" + name, [=](auto& counters) { return crossover(name, counters); });
  add("window/general4", under_a_window);
  for (const std::string variant : {"rerope", "leaky", "xpos"}) {
    const std::string group = "pieces/" + variant + "/";
    const auto add_case = [&](const std::string& label, const std::string& name, Index n,
                              bool causal, Index queries) {
      add(group + label, [=](auto& counters) {
        return over_rope(variant, workload(name, n, causal), queries, counters);
      });
    };
    add_case("llm64_causal", "llm64", 8192, true, 8192);
    add_case("llm64_step", "llm64", 32768, true, 1);
    if (variant == "xpos") continue;
    add_case("llm64", "llm64", 8192, false, 8192);
    add_case("bounded8_causal", "bounded8", 131072, true, 131072);
    add_case("bounded8", "bounded8", 131072, false, 131072);
  }
}

}  // namespace bench

// Every method against naive attention, and the exact kernel against the machine's peak.
#include <cstdlib>

#include "../examples/support/npy.hpp"
#include "fma_peak.hpp"
#include "measure.hpp"

namespace bench {
namespace {

void add_against_naive(const std::string& name, Method method) {
  add("naive/" + name + "/" + to_string(method), [=](benchmark::UserCounters& counters) {
    const Workload w = workload(name, 1024);
    Tokens output;
    Tokens reference;
    const auto times = race({[&] { counters["bound"] = w.run(method, output).error_bound; },
                             [&] { w.run(Method::naive, reference); }},
                            0);
    counters["speedup"] = times[1] / times[0];
    count_errors(w, output, counters);
    return times[0];
  });
}

double against_peak(const std::string& name, benchmark::UserCounters& counters) {
  const Workload full = workload(name, 16384);
  const Workload causal = workload(name, 16384, true);
  Tokens output;
  double peak_operations = 0;
  const auto times =
      race({[&] { full.run(Method::tiled, output); }, [&] { causal.run(Method::tiled, output); },
            [&] { peak_operations = run_fma_peak(64); }},
           10);
  const double rate = 4 * 16384.0 * 16384 * static_cast<double>(full.q.cols()) / times[0];
  counters["GFLOPs"] = rate / 1e9;
  counters["peak_GFLOPs"] = peak_operations / times[2] / 1e9;
  counters["share_of_peak"] = rate / (peak_operations / times[2]);
  counters["causal_over_full"] = times[1] / times[0];
  return times[0];
}

double peaked_normal(benchmark::UserCounters& counters) {
  const Workload normal(4096, 64, 1, true);
  const Workload peaked(4096, 64, 6, true);
  Tokens output;
  const auto times = race(
      {[&] { peaked.run(Method::tiled, output); }, [&] { normal.run(Method::tiled, output); }}, 2);
  counters["time_over_normal"] = times[0] / times[1];
  return times[0];
}

/// A trained model's heads against normal data of the same shape.
double peaked_model(const std::string& prefix, benchmark::UserCounters& counters) {
  std::vector<Tokens> data[2];
  std::vector<fastrope::ConstTensorView> views[2];
  support::Random random(1);
  for (const char* name : {"_q.npy", "_k.npy", "_v.npy"}) {
    const example::NpyArray array = example::read_npy(prefix + name);
    const fastrope::Shape shape = array.view().shape();
    const std::vector<double> values = array.values();
    data[0].emplace_back(
        Eigen::Map<const Eigen::RowVectorXd>(values.data(), static_cast<Index>(values.size()))
            .cast<float>());
    data[1].emplace_back(random.normal<float>(1, data[0].back().size()));
    for (const int kind : {0, 1})
      views[kind].emplace_back(data[kind].back().data(), shape, fastrope::Layout::heads_first);
  }
  Tokens output = data[0][0];
  const fastrope::Rotary rope(8, fastrope::Pairing::interleaved);
  const fastrope::TensorView out(output.data(), views[0][0].shape(), fastrope::Layout::heads_first);
  const auto run = [&](int kind) {
    fastrope::batched_rope_attention(views[kind][0], views[kind][1], views[kind][2], out, rope,
                                     {true});
  };
  const auto times = race({[&] { run(0); }, [&] { run(1); }}, 1);
  counters["time_over_normal"] = times[0] / times[1];
  return times[0];
}

}  // namespace

void add_exact_benchmarks() {
  for (const Method method : {Method::tiled, Method::fft, Method::low_rank})
    add_against_naive("bounded8", method);
  for (const Method method : {Method::tiled, Method::fft}) add_against_naive("general4", method);
  add_against_naive("llm64", Method::tiled);
  for (const std::string name : {"llm64", "llm128"})
    add("peak/" + name, [=](auto& counters) { return against_peak(name, counters); });
  add("peaked/normal_sigma_6", peaked_normal);
  const char* const folder = std::getenv("FASTROPE_STORIES_DIR");
  for (const std::string layer : {"layer1", "layer4"}) {
    if (folder != nullptr)
      add("peaked/stories260K_" + layer,
          [=](auto& counters) { return peaked_model(folder + ("/" + layer), counters); });
  }
}

}  // namespace bench

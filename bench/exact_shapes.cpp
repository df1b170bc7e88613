// The exact kernel on the shapes that inference engines send: few queries, masks, biases and odd
// layouts. Each figure is against the machine's limit, or against the same work said simply.
#include <algorithm>
#include <cstring>
#include <numeric>

#include "fma_peak.hpp"
#include "layer.hpp"
#include "measure.hpp"

namespace bench {
namespace {

using fastrope::InstructionSet;
using fastrope::Options;
using HalfLayer = Layer<Eigen::half>;

std::vector<InstructionSet> wide_sets() {
  std::vector<InstructionSet> sets;
  for (const auto set : {InstructionSet::avx2, InstructionSet::avx512}) {
    if (is_supported(set)) sets.push_back(set);
  }
  return sets;
}

/// Sets `time_ratio`, the time of `asked` over that of `simple`.
double over(const Job& asked, const Job& simple, benchmark::UserCounters& counters) {
  const auto times = race({asked, simple}, 0.6);
  counters["time_ratio"] = times[0] / times[1];
  return times[0];
}

/// A counter for each number of queries: its share of the FMA peak.
double few_queries(const std::vector<Index>& counts, benchmark::UserCounters& counters) {
  const HalfLayer layer({32, 8, counts.back(), 8192, 128});
  const Options options = causal_options(true);
  double peak_operations = 0;
  std::vector<Job> jobs{[&] { peak_operations = run_fma_peak(4); }};
  for (const Index m : counts) jobs.emplace_back([&, m] { layer.run(options, m); });
  const auto times = race(jobs, 1);
  for (std::size_t at = 0; at < counts.size(); ++at) {
    const double operations = 4.0 * 32 * 8192 * 128 * static_cast<double>(counts[at]);
    counters[(counts[at] < 10 ? "m0" : "m") + std::to_string(counts[at])] =
        operations / times[at + 1] / (peak_operations / times[0]);
  }
  return times[1];
}

/// Reads a word of each cache line, on every thread, from this many places at a time.
void read_lines(const HalfLayer& layer, Index streams) {
  const int threads = fastrope::detail::available_threads();
  fastrope::detail::parallel_for(threads, 2 * Index{threads}, [&](Index task, int) {
    const Index part = static_cast<Index>(layer.k.size()) / threads / streams;
    const Eigen::half* const start =
        (task % 2 == 0 ? layer.k : layer.v).data() + task / 2 * part * streams;
    std::uint64_t sum = 0;
    for (Index at = 0; at + 32 <= part; at += 32) {
      for (Index stream = 0; stream < streams; ++stream) {
        std::uint64_t word = 0;
        std::memcpy(&word, start + stream * part + at, sizeof word);
        sum += word;
      }
    }
    benchmark::DoNotOptimize(sum);
  });
}

/// A counter for each instruction set: its share of the best read bandwidth.
double one_query(benchmark::UserCounters& counters) {
  const HalfLayer layer({32, 8, 1, 32768, 128});
  std::vector<Job> jobs;
  for (const Index streams : {1, 2, 4, 8})
    jobs.emplace_back([&, streams] { read_lines(layer, streams); });
  const auto sets = wide_sets();
  for (const InstructionSet set : sets) {
    Options options = causal_options(true);
    options.instruction_set = set;
    jobs.emplace_back([&, options] { layer.run(options); });
  }
  const auto times = race(jobs, 1);
  const double reading = *std::min_element(times.begin(), times.begin() + 4);
  counters["read_GBs"] = layer.cache_bytes() / reading / 1e9;
  for (std::size_t at = 0; at < sets.size(); ++at)
    counters[to_string(sets[at])] = reading / times[4 + at];
  return times.back();
}

double short_cache(benchmark::UserCounters& counters) {
  const HalfLayer few({9, 3, 1, 16, 64});
  const HalfLayer more({9, 3, 1, 512, 64});
  const Options options = causal_options(true);
  const auto hundred_of = [&](const HalfLayer& layer) {
    return [&] {
      for (int call = 0; call < 100; ++call) layer.run(options);
    };
  };
  const double time = over(hundred_of(few), hundred_of(more), counters);
  counters["microseconds"] = 1e4 * time;
  return time;
}

using Visibility = std::function<bool(Index, Index)>;

/// The time with a mask of this type, over that of `simple`.
template <class Entry, class Stored>
double masked(const Layer<Stored>& layer, const Visibility& sees, Entry hidden, const Job& simple,
              benchmark::UserCounters& counters) {
  constexpr bool boolean = std::is_same_v<Entry, bool>;
  Eigen::Matrix<Entry, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor> mask(layer.shape.m,
                                                                             layer.shape.n);
  for (Index i = 0; i < mask.rows(); ++i) {
    for (Index j = 0; j < mask.cols(); ++j)
      mask(i, j) = sees(i, j) ? Entry(boolean ? 1.0F : 0.0F) : hidden;
  }
  Options options;
  options.keys_rotated = layer.shape.m == 1;
  (boolean ? options.mask : options.additive_mask) = fastrope::view_of(mask);
  return over([&] { layer.run(options); }, simple, counters);
}

constexpr LayerShape prefill{8, 2, 2048, 2048, 64};
constexpr float minus_infinity = -std::numeric_limits<float>::infinity();

template <class Entry>
void add_masks(const std::string& type, Entry hidden) {
  add("shapes/mask/causal/" + type, [=](auto& counters) {
    const Layer<float> layer(prefill);
    return masked(
        layer, [](Index i, Index j) { return j <= i; }, hidden,
        [&] { layer.run(causal_options()); }, counters);
  });
  add("shapes/mask/band/" + type, [=](auto& counters) {
    const Layer<float> layer(prefill);
    Options window = causal_options();
    window.left_window = 255;
    return masked(
        layer, [](Index i, Index j) { return j <= i && i - j <= 255; }, hidden,
        [&] { layer.run(window); }, counters);
  });
  add("shapes/mask/packed/" + type, [=](auto& counters) {
    const Layer<float> layer(prefill);
    const Layer<float> apart({16 * prefill.heads, 16 * prefill.key_heads, 128, 128, 64});
    return masked(
        layer, [](Index i, Index j) { return j <= i && i / 128 == j / 128; }, hidden,
        [&] { apart.run(causal_options()); }, counters);
  });
  add("shapes/mask/live_slots/" + type, [=](auto& counters) {
    const HalfLayer layer({32, 8, 1, 8192, 128});
    Options length = causal_options(true);
    length.key_lengths = {256};
    return masked(
        layer, [](Index, Index j) { return j < 256; }, hidden, [&] { layer.run(length); },
        counters);
  });
}

template <class Stored>
void add_bias(const std::string& name, const LayerShape& shape, const fastrope::LagBias& bias) {
  add("shapes/bias/" + name, [=](auto& counters) {
    const Layer<Stored> layer(shape);
    const Options plain = causal_options(shape.m == 1);
    Options biased = plain;
    biased.lag_bias = bias;
    return over([&] { layer.run(biased); }, [&] { layer.run(plain); }, counters);
  });
}

constexpr LayerShape decoding{32, 8, 1, 8192, 128};

double transposed_values(benchmark::UserCounters& counters) {
  const HalfLayer layer(decoding);
  const Options options = causal_options(true);
  return over([&] { layer.run(options, 1, true); }, [&] { layer.run(options); }, counters);
}

double shuffled_positions(benchmark::UserCounters& counters) {
  const HalfLayer layer(decoding);
  Options shuffled = causal_options();
  shuffled.key_positions.resize(8192);
  std::iota(shuffled.key_positions.begin(), shuffled.key_positions.end(), 0);
  support::Random random(4);
  for (Index j = 8191; j > 0; --j)
    std::swap(shuffled.key_positions[static_cast<std::size_t>(j)],
              shuffled.key_positions[static_cast<std::size_t>(random.integer(0, j))]);
  return over([&] { layer.run(shuffled); }, [&] { layer.run(causal_options()); }, counters);
}

void add_tiny_values(const std::string& name, double logit_deviation, double value_deviation) {
  for (const LayerShape& shape : {prefill, decoding}) {
    add("shapes/tiny/" + name + (shape.m == 1 ? "/decoding" : "/prefill"), [=](auto& counters) {
      const Layer<float> tiny(shape, std::sqrt(logit_deviation), value_deviation);
      const Layer<float> normal(shape);
      const Options options = causal_options(shape.m == 1);
      return over([&] { tiny.run(options); }, [&] { normal.run(options); }, counters);
    });
  }
}

double square(Index d, InstructionSet set, benchmark::UserCounters& counters) {
  const Layer<float> layer({2, 2, 4096, 4096, d});
  Options options;
  options.instruction_set = set;
  double peak_operations = 0;
  const auto times =
      race({[&] { layer.run(options); }, [&] { peak_operations = run_fma_peak(12, set); }}, 1.5);
  const double rate = 4.0 * 2 * 4096 * 4096 * static_cast<double>(d) / times[0];
  counters["GFLOPs"] = rate / 1e9;
  counters["share_of_peak"] = rate / (peak_operations / times[1]);
  return times[0];
}

}  // namespace

void add_shape_benchmarks() {
  add("shapes/queries/speculative", [](auto& counters) {
    return few_queries({2, 3, 4, 5, 6, 8, 11, 15}, counters);
  });
  add("shapes/queries/chunked", [](auto& counters) {
    return few_queries({16, 17, 24, 32, 48, 63, 64}, counters);
  });
  add("shapes/decoding/bandwidth", one_query);
  add("shapes/decoding/short_cache", short_cache);
  add("shapes/decoding/transposed_v", transposed_values);
  add("shapes/decoding/shuffled_positions", shuffled_positions);
  add_masks("bool", false);
  add_masks("float", minus_infinity);
  add_masks("half", Eigen::half(minus_infinity));
  add_masks("lowest_float", std::numeric_limits<float>::lowest());
  const auto t5 = [](Index heads) {
    return fastrope::LagBias::t5(support::Random(5).normal(32, heads), false);
  };
  add_bias<float>("alibi/prefill", prefill, fastrope::LagBias::alibi(8));
  add_bias<float>("t5/prefill", prefill, t5(8));
  add_bias<Eigen::half>("alibi/decoding", decoding, fastrope::LagBias::alibi(32));
  add_bias<Eigen::half>("t5/decoding", decoding, t5(32));
  add_tiny_values("peaked", 6, 1e-9);
  add_tiny_values("subnormal", 1, 1e-40);
  for (const InstructionSet set : wide_sets()) {
    for (const Index d : {64, 128}) {
      add("shapes/square/" + std::to_string(d) + "/" + to_string(set),
          [=](auto& counters) { return square(d, set, counters); });
    }
  }
}

}  // namespace bench

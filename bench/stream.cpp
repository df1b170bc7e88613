// The streaming state on bounded8: one step against the exact step, and a very long stream.
#include <cmath>
#include <numeric>

#include "measure.hpp"

namespace bench {
namespace {

fastrope::StreamingAttention bounded8_state(const fastrope::Rotary& rope) {
  return {8, 8, rope, {std::sqrt(8.0), std::sqrt(8.0), 1e-3}};
}

/// The mean of 1,024 steps, which includes four additions to the sums, against a rotated cache.
double step(benchmark::UserCounters& counters) {
  constexpr Index position = Index{1} << 20;
  constexpr Index steps = 1024;
  const Workload w = workload("bounded8", position + steps);
  fastrope::StreamingAttention start = bounded8_state(w.rope);
  start.absorb(w.k.topRows(position), w.v.topRows(position));
  const Tokens cache = fastrope::rotate(w.k.topRows(position + 1), w.rope);
  fastrope::Options options;
  options.keys_rotated = true;
  fastrope::Result<float> streamed;
  fastrope::Result<float> exact;
  const auto times =
      race({[&] {
              fastrope::StreamingAttention state = start;
              streamed = state.feed(w.q.row(position), w.k.row(position), w.v.row(position));
              for (Index i = position + 1; i < position + steps; ++i)
                state.feed(w.q.row(i), w.k.row(i), w.v.row(i));
            },
            [&] {
              exact = fastrope::rope_attention(w.q.row(position), cache, w.v.topRows(position + 1),
                                               w.rope, options);
            }},
           2);
  counters["exact_ms"] = 1e3 * times[1];
  counters["speedup"] = times[1] / (times[0] / steps);
  counters["bound"] = streamed.report.error_bound;
  counters["error"] = support::max_error(streamed.output, exact.output);
  counters["terms"] = static_cast<double>(start.terms());
  return times[0] / steps;
}

/// The same tokens through a stream and through the causal batch call.
double over_batch(benchmark::UserCounters& counters) {
  const Workload w = workload("bounded8", Index{1} << 18, true);
  Tokens streamed;
  Tokens batch;
  const auto times = race({[&] { streamed = bounded8_state(w.rope).feed(w.q, w.k, w.v).output; },
                           [&] { w.run(Method::low_rank, batch); }},
                          3);
  counters["time_ratio"] = times[0] / times[1];
  count_errors(w, streamed, counters);
  return times[0];
}

/// The last 16 queries are drawn first, so that their exact result can be merged chunk by chunk.
double long_stream(Index tokens, benchmark::UserCounters& counters) {
  constexpr Index chunk = 50000;
  constexpr Index late = 16;
  const fastrope::Rotary rope(8, fastrope::Pairing::interleaved);
  fastrope::StreamingAttention state = bounded8_state(rope);
  support::Random random(8);
  const Tokens last_queries = random.uniform<float>(late, 8);
  fastrope::Options options{true};
  options.log_sum_exp = true;
  fastrope::Result<float> streamed;
  fastrope::Result<double> exact;
  std::vector<double> tenths(10);
  Eigen::RowVectorXd mean = Eigen::RowVectorXd::Zero(8);
  for (Index first = 0; first < tokens; first += chunk) {
    Tokens q = random.uniform<float>(chunk, 8);
    const Tokens k = random.uniform<float>(chunk, 8);
    const Tokens v = signs(fastrope::rotate(k, rope, first));
    if (first + chunk == tokens) q.bottomRows(late) = last_queries;
    tenths[static_cast<std::size_t>(10 * first / tokens)] +=
        seconds([&] { streamed = state.feed(q, k, v); });
    options.query_offset = tokens - late - first;
    const auto part = fastrope::rope_attention(last_queries.cast<double>(), k, v, rope, options);
    exact = first == 0 ? part : fastrope::merge_attention(exact, part);
    mean += v.cast<double>().colwise().sum() / static_cast<double>(tokens);
    if (first + chunk <= tokens / 10) counters["MB_after_a_tenth"] = status_megabytes("VmHWM");
  }
  const double microseconds = 1e7 / static_cast<double>(tokens);
  counters["MB_at_the_end"] = status_megabytes("VmHWM");
  counters["us_per_token_first_tenth"] = microseconds * tenths.front();
  counters["us_per_token_last_tenth"] = microseconds * tenths.back();
  counters["bound"] = streamed.report.error_bound;
  counters["error"] = support::max_error(streamed.output.bottomRows(late), exact.output);
  counters["error_of_averaging"] = support::max_error(mean.replicate(late, 1), exact.output);
  return std::accumulate(tenths.begin(), tenths.end(), 0.0);
}

}  // namespace

void add_stream_benchmarks() {
  add("stream/step", step);
  add("stream/over_batch", over_batch);
  add("stream/million", [](auto& counters) { return long_stream(1000000, counters); });
  add("stream/hundred_million", [](auto& counters) { return long_stream(100000000, counters); });
}

}  // namespace bench

// fft and low_rank against the exact kernel, and how their time and memory grow.
#include <fastrope/detail/threads.hpp>

#include "measure.hpp"

namespace bench {
namespace {

void count_report(const fastrope::Report& report, benchmark::UserCounters& counters) {
  counters["bound"] = report.error_bound;
  counters["degree"] = report.degree;
  counters["terms"] = static_cast<double>(report.terms);
  counters["exact_rows"] = static_cast<double>(report.exact_rows);
}

/// The exact kernel runs on the middle queries only, whose mean cost is that of all, causal or not.
/// Its time is scaled from the difference of two such slices, which leaves out the packing of keys.
double over_tiled(const Workload& w, Method method, benchmark::UserCounters& counters) {
  constexpr Index slice = 1536;
  Tokens output;
  Tokens rows;
  const auto exact = [&](Index count) { w.run(Method::tiled, (w.n() - count) / 2, count, rows); };
  const auto times = race({[&] { count_report(w.run(method, output), counters); },
                           [&] { exact(slice); }, [&] { exact(3 * slice); }},
                          8);
  const double tiled = (times[2] - times[1]) * static_cast<double>(w.n()) / (2 * slice);
  counters["tiled_seconds_scaled"] = tiled;
  counters["speedup"] = tiled / times[0];
  count_errors(w, output, counters);
  return times[0];
}

/// The paper's algorithm on the public operators, in double, with the terms shared between threads.
void term_by_term(const Workload& w, const fastrope::ExpPolynomial& p, Tokens& output) {
  const Eigen::MatrixXd q = w.q.cast<double>();
  const auto logits = fastrope::logit_operator(q, w.k.cast<double>(), w.general.value());
  Eigen::MatrixXd columns = Eigen::MatrixXd::Ones(w.n(), w.v.cols() + 1);
  columns.leftCols(w.v.cols()) = w.v.cast<double>();
  std::vector<fastrope::RescaledToeplitz<double>> terms;
  const int threads = fastrope::detail::available_threads();
  std::vector<Eigen::MatrixXd> sums(static_cast<std::size_t>(threads),
                                    Eigen::MatrixXd::Zero(w.n(), columns.cols()));
  const auto flush = [&] {
    fastrope::detail::parallel_for(
        threads, static_cast<Index>(terms.size()), [&](Index term, int worker) {
          sums[static_cast<std::size_t>(worker)] += terms[static_cast<std::size_t>(term)] * columns;
        });
    terms.clear();
  };
  fastrope::for_each_entrywise_term(p.coefficients, logits, [&](const auto& term) {
    terms.push_back(term);
    if (terms.size() == 4 * sums.size()) flush();
  });
  flush();
  for (std::size_t worker = 1; worker < sums.size(); ++worker) sums[0] += sums[worker];
  output = (sums[0].leftCols(w.v.cols()).array().colwise() / sums[0].col(w.v.cols()).array())
               .cast<float>();
}

double over_term_by_term(benchmark::UserCounters& counters) {
  const Workload w = workload("general4", Index{1} << 18);
  Tokens output;
  const fastrope::Report report = w.run(Method::fft, output);
  // Without the per-row bound, the tolerance takes the degree that holds before the run.
  const auto same = fastrope::minimax_exp(report.logit_bound, report.degree);
  const auto proven = fastrope::minimax_exp_within(report.logit_bound,
                                                   w.options.tolerance / (1 + w.options.tolerance));
  const auto times =
      race({[&] { w.run(Method::fft, output); }, [&] { term_by_term(w, same, output); },
            [&] { term_by_term(w, proven, output); }},
           0);
  counters["speedup_same_degree"] = times[1] / times[0];
  counters["speedup_same_guarantee"] = times[2] / times[0];
  counters["degree"] = report.degree;
  counters["degree_term_by_term"] = proven.degree();
  count_errors(w, output, counters);
  return times[0];
}

/// The time on `second`, over that on `first`.
double ratio(const Workload& first, const Workload& second, Method method,
             benchmark::UserCounters& counters) {
  Tokens outputs[2];
  const auto times = race({[&] { first.run(method, outputs[0]); },
                           [&] { count_report(second.run(method, outputs[1]), counters); }},
                          4);
  counters["time_ratio"] = times[1] / times[0];
  count_errors(second, outputs[1], counters);
  return times[1];
}

double with_sink(const std::string& name, bool causal, Method method,
                 benchmark::UserCounters& counters) {
  const Workload plain = workload(name, Index{1} << 17, causal);
  Workload sink = plain;
  sink.k.row(0) *= 30;
  return ratio(plain, sink, method, counters);
}

double with_window(Index window, benchmark::UserCounters& counters) {
  const Workload causal = workload("bounded8", Index{1} << 18, true);
  Workload windowed = causal;
  windowed.options.left_window = window;
  return ratio(causal, windowed, Method::low_rank, counters);
}

/// Whole calls of both methods, at lengths where they are close.
double break_even(Index n, benchmark::UserCounters& counters) {
  const Workload w = workload("bounded8", n);
  Tokens outputs[2];
  const auto times = race({[&] { count_report(w.run(Method::low_rank, outputs[0]), counters); },
                           [&] { w.run(Method::tiled, outputs[1]); }},
                          0.3);
  counters["speedup"] = times[1] / times[0];
  count_errors(w, outputs[0], counters);
  return times[0];
}

double memory(bool causal, benchmark::UserCounters& counters) {
  const Workload w = workload("bounded8", Index{1} << 20, causal);
  Tokens output = Tokens::Ones(w.n(), w.v.cols());
  return seconds([&] {
    counters["extra_MB"] =
        extra_megabytes([&] { count_report(w.run(Method::low_rank, output), counters); });
  });
}

}  // namespace

void add_fast_benchmarks() {
  const auto add_speedup = [](const std::string& name, int log_n, bool causal, Method method) {
    add("speedup/" + name + (causal ? "_causal" : ""), [=](auto& counters) {
      return over_tiled(workload(name, Index{1} << log_n, causal), method, counters);
    });
  };
  add_speedup("bounded8", 20, false, Method::low_rank);
  add_speedup("bounded8", 20, true, Method::low_rank);
  add_speedup("normal16", 18, false, Method::low_rank);
  add_speedup("bounded64", 16, false, Method::low_rank);
  add_speedup("general4", 18, false, Method::fft);
  add_speedup("general8", 18, false, Method::fft);
  add("term_by_term/general4", over_term_by_term);
  for (const Index n : {800, 1000, 1200, 1600, 2000})
    add("break_even/bounded8/n:" + std::to_string(n),
        [=](auto& counters) { return break_even(n, counters); });
  for (const Index window : {4096, 65536})
    add("window/bounded8/left:" + std::to_string(window),
        [=](auto& counters) { return with_window(window, counters); });
  const auto add_growth = [](const std::string& name, Index n, bool causal, Method method) {
    add("tenfold/" + name + (causal ? "_causal" : ""), [=](auto& counters) {
      return ratio(workload(name, n, causal), workload(name, 10 * n, causal), method, counters);
    });
  };
  add_growth("general4", 26214, false, Method::fft);
  add("sink/general4",
      [](auto& counters) { return with_sink("general4", false, Method::fft, counters); });
  for (const bool causal : {false, true}) {
    const std::string name = causal ? "bounded8_causal" : "bounded8";
    add_growth("bounded8", 104857, causal, Method::low_rank);
    add("sink/" + name,
        [=](auto& counters) { return with_sink("bounded8", causal, Method::low_rank, counters); });
    add("memory/" + name, [=](auto& counters) { return memory(causal, counters); });
  }
}

}  // namespace bench

// Attention over a long sequence: its time, its bound, and its error against the definition.
#include <chrono>
#include <cstdio>
#include <fastrope/fastrope.hpp>

#include "support/bounded_tokens.hpp"
#include "support/command_line.hpp"
#include "support/progress_bar.hpp"

namespace {

using fastrope::Index;
using Clock = std::chrono::steady_clock;

double seconds_since(Clock::time_point start) {
  return std::chrono::duration<double>(Clock::now() - start).count();
}

void demo(Index n, fastrope::Options options) {
  const fastrope::Rotary rope(8, fastrope::Pairing::interleaved);
  const example::BoundedTokens tokens(n, rope);
  std::printf("%td tokens, d = 8, Q and K in [-1, 1], %s, tolerance %g\n\n", n,
              options.causal ? "causal" : "not causal", options.tolerance);

  options.progress = example::ProgressBar("attention");
  Clock::time_point start = Clock::now();
  const auto result = fastrope::rope_attention(tokens.q, tokens.k, tokens.v, rope, options);
  const double seconds = seconds_since(start);
  const fastrope::Report& report = result.report;
  std::printf("method          %s: %s\n", to_string(report.method), report.reason.c_str());
  std::printf("time            %.3g s\n", seconds);

  // The queries in the middle cost the mean of all, causal or not.
  const auto middle = [&](Index count, fastrope::Method method) {
    options.method = method;
    options.query_offset = (n - count) / 2;
    return fastrope::rope_attention(tokens.q.middleRows((n - count) / 2, count), tokens.k, tokens.v,
                                    rope, options)
        .output;
  };
  if (report.method != fastrope::Method::tiled) {
    const Index slice = std::min<Index>(n, 4096);
    start = Clock::now();
    middle(slice, fastrope::Method::tiled);
    const double exact = seconds_since(start) * static_cast<double>(n) / static_cast<double>(slice);
    std::printf("exact kernel    %.3g s, scaled from %td queries: %.3g times as long\n", exact,
                slice, exact / seconds);
  }

  const Index rows = std::min<Index>(n, 16);
  const Eigen::MatrixXf reference = middle(rows, fastrope::Method::naive);
  const double error =
      (result.output.middleRows((n - rows) / 2, rows) - reference).cwiseAbs().maxCoeff();
  const Eigen::RowVectorXf mean =
      tokens.v.topRows(options.causal ? (n + 1) / 2 : n).colwise().mean();
  std::printf("bound           %.2e%s\n", report.error_bound,
              report.error_bound > 0 ? "" : " (exact up to rounding)");
  std::printf("measured error  %.2e against the definition, on %td rows\n", error, rows);
  std::printf("plain averaging %.2e on the same rows\n",
              static_cast<double>((reference.rowwise() - mean).cwiseAbs().maxCoeff()));
  if (report.error_bound > 0 && error > report.error_bound)
    throw std::runtime_error("the error is past the bound");
}

}  // namespace

int main(int argc, char** argv) {
  using example::Value;
  Index tokens = Index{1} << 20;
  fastrope::Options options;
  options.tolerance = 1e-3;
  const example::Command command{
      "demo",
      "Usage: demo [options]\n\nRuns attention on a long made-up sequence and checks the result.\n",
      {{"--tokens", "N", "length of the sequence (1048576)",
        [&](const Value& value) { tokens = value.integer(1, Index{1} << 26); }},
       {"--tolerance", "X", "largest error in any output entry (1e-3); 0 is exact",
        [&](const Value& value) { options.tolerance = value.real(); }},
       {"--causal", "", "a query sees no later key", [&](const Value&) { options.causal = true; }}},
      [&](const example::Words& operands) {
        if (!operands.empty()) throw example::UsageError("unexpected argument " + operands.front());
        demo(tokens, options);
      }};
  return command.execute({argv + 1, argv + argc});
}

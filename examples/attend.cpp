// attend: RoPE attention on Q, K and V from .npy files, with a report on each head.
#include <unistd.h>

#include <algorithm>
#include <csignal>
#include <cstdio>
#include <fastrope/fastrope.hpp>
#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "support/command_line.hpp"
#include "support/npy.hpp"
#include "support/progress_bar.hpp"
#include "support/row_check.hpp"

namespace {

using example::AttentionArrays;
using example::Index;
using example::NpyArray;
using example::refuse;
using example::UsageError;
using fastrope::Layout;
using fastrope::Method;
using fastrope::Pairing;

constexpr const char* usage = R"(Usage: attend --pairing P [options] Q.npy K.npy V.npy OUTPUT.npy

Rotates Q and K, attends, writes the output, and prints the shapes as it read
them and a line for each head. With --rotary-size 0 it needs no --pairing.
The arrays hold float16, float32 or float64, with the axes (token, coordinate),
(head, token, coordinate) or (batch, head, token, coordinate). K and V may have
fewer heads than Q. Exits with 2 for a bad command line and 1 for any other
failure, a failed check included; OUTPUT.npy is then left as it was.
)";

struct Settings {
  std::optional<Pairing> pairing;
  std::optional<Index> rotary_size;
  double base = 10000;
  fastrope::Options options;
  Layout layout = Layout::heads_first;
  std::optional<Index> output_bytes;
  Index check_rows = 0;
  std::optional<double> check_limit;
};

std::vector<example::Option> options_for(Settings& s) {
  namespace limits = fastrope::limits;
  using Value = const example::Value&;
  return {
      {"--pairing", "P", "interleaved (2p, 2p+1) or half_split (p, p+R/2)",
       [&](Value v) {
         s.pairing = v.choice<Pairing>(
             {{"interleaved", Pairing::interleaved}, {"half_split", Pairing::half_split}});
       }},
      {"--rotary-size", "R", "leading coordinates that rotate; 0 for none [all]",
       [&](Value v) { s.rotary_size = v.integer(0, limits::coordinates); }},
      {"--base", "X", "base of the frequencies [10000]", [&](Value v) { s.base = v.real(); }},
      {"--keys-rotated", "", "K is rotated already, as in a cache",
       [&](Value) { s.options.keys_rotated = true; }},
      {"--causal", "", "a query sees no later key", [&](Value) { s.options.causal = true; }},
      {"--left-window", "N", "a query sees at most N earlier positions",
       [&](Value v) { s.options.left_window = v.integer(0, limits::position); }},
      {"--right-window", "N", "a query sees at most N later positions",
       [&](Value v) { s.options.right_window = v.integer(0, limits::position); }},
      {"--offset", "N", "position of the first query [keys - queries]",
       [&](Value v) { s.options.query_offset = v.integer(-limits::position, limits::position); }},
      {"--scale", "X", "factor on the logits [1/sqrt(coordinates)]",
       [&](Value v) { s.options.scale = v.real(); }},
      {"--soft-cap", "X", "turns a logit x into X tanh(x/X)",
       [&](Value v) { s.options.soft_cap = v.real(); }},
      {"--tolerance", "X", "largest error in any output entry [0: exact]",
       [&](Value v) { s.options.tolerance = v.real(); }},
      {"--method", "M", "automatic, naive, tiled, sparse, quantized, fft or low_rank [automatic]",
       [&](Value v) {
         s.options.method = v.choice<Method>({{"automatic", Method::automatic},
                                              {"naive", Method::naive},
                                              {"tiled", Method::tiled},
                                              {"sparse", Method::sparse},
                                              {"quantized", Method::quantized},
                                              {"fft", Method::fft},
                                              {"low_rank", Method::low_rank}});
       }},
      {"--layout", "L", "heads_first, or tokens_first: head and token swap places",
       [&](Value v) {
         s.layout = v.choice<Layout>(
             {{"heads_first", Layout::heads_first}, {"tokens_first", Layout::tokens_first}});
       }},
      {"--output-type", "T", "float16, float32 or float64 [the widest input's]",
       [&](Value v) {
         s.output_bytes = v.choice<Index>({{"float16", 2}, {"float32", 4}, {"float64", 8}});
       }},
      example::threads_option(s.options.threads),
      {"--check", "N", "compare N rows of each head with the naive method",
       [&](Value v) { s.check_rows = v.integer(1, limits::tokens); }},
      {"--check-limit", "X", "error that fails the check [the bound, or rounding]",
       [&](Value v) {
         s.check_limit = v.real();
         if (*s.check_limit < 0) v.reject(">= 0");
       }},
  };
}

NpyArray read_input(const std::string& path, const std::string& output_path) {
  std::error_code absent;
  if (std::filesystem::equivalent(path, output_path, absent)) {
    refuse<UsageError>("the output would replace the input ", path);
  }
  return example::parse_file(path, [](std::string_view bytes) {
    NpyArray array = example::parse_npy(bytes);
    array.view();  // Throws for a number of axes that attention has no meaning for.
    // No bytes back the other extents of an empty array, so they must not size the output.
    if (array.size() == 0)
      refuse("the shape is ", example::python_tuple(array.shape), "; it has no elements");
    return array;
  });
}

/// Q's shape with V's last extent. The library checks how the other extents fit together.
NpyArray make_output(const AttentionArrays& arrays, std::optional<Index> element_bytes) {
  const auto& [Q, K, V, unused, layout] = arrays;
  if (K.shape.size() != Q.shape.size() || V.shape.size() != Q.shape.size()) {
    refuse("Q, K and V have ", Q.shape.size(), ", ", K.shape.size(), " and ", V.shape.size(),
           " axes; they must have the same number");
  }
  NpyArray output{Q.shape, {}};
  output.shape.back() = V.shape.back();
  const Index rows = Q.size() / Q.shape.back();
  const Index bytes =
      element_bytes.value_or(std::max({Q.element_bytes(), K.element_bytes(), V.element_bytes()}));
  const Index memory = sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE);
  if (rows > memory / bytes / V.shape.back()) {
    refuse<std::length_error>("an output of shape ", example::python_tuple(output.shape),
                              " does not fit in this machine's ", memory, " bytes of memory");
  }
  const std::size_t size = example::to_size(rows * V.shape.back());
  if (bytes == 2) output.elements = std::vector<Eigen::half>(size);
  if (bytes == 4) output.elements = std::vector<float>(size);
  if (bytes == 8) output.elements = std::vector<double>(size);
  return output;
}

/// Shows which axis was taken for which, since the wrong --layout often fits too.
void print_shape(const char* name, const NpyArray& array, Layout layout) {
  const fastrope::Shape shape = array.view(layout).shape();
  std::printf("%s: float%td %s read as batch %td, heads %td, tokens %td, coordinates %td\n", name,
              8 * array.element_bytes(), example::python_tuple(array.shape).c_str(), shape.batch,
              shape.heads, shape.tokens, shape.coordinates);
}

/// Prints a line for each head, with the result of the check if one is asked for.
/// Returns the number of heads that fail it.
Index check_and_report(const AttentionArrays& arrays, const fastrope::Rotary& rope,
                       const Settings& settings, const std::vector<fastrope::Report>& reports) {
  const fastrope::Shape shape = arrays.output.view(arrays.layout).shape();
  const std::vector<Index> rows = example::sample_rows(shape.tokens, settings.check_rows);
  std::vector<double> errors;
  std::vector<double> allowed;
  if (!rows.empty()) {
    fastrope::Options options = settings.options;
    options.progress = example::ProgressBar("check");
    errors = example::measure_errors(arrays, rope, options, rows);
    allowed = settings.check_limit ? std::vector<double>(errors.size(), *settings.check_limit)
                                   : example::allowed_errors(arrays, reports, options.tolerance);
  }
  Index failures = 0;
  std::printf("batch head method   error_bound logit_bound degree   terms exact_rows %sreason\n",
              rows.empty() ? "" : "measured  allowed check ");
  for (std::size_t at = 0; at < reports.size(); ++at) {
    const fastrope::Report& report = reports[at];
    const auto head = static_cast<Index>(at);
    std::printf("%5td %4td %-8s %11.3g %11.4g %6d %7td %10td ", head / shape.heads,
                head % shape.heads, to_string(report.method), report.error_bound,
                report.logit_bound, report.degree, report.terms, report.exact_rows);
    if (!rows.empty()) {
      const bool passed = errors[at] <= allowed[at];
      failures += passed ? 0 : 1;
      std::printf("%8.2g %8.2g %-5s ", errors[at], allowed[at], passed ? "ok" : "FAIL");
    }
    std::printf("%s", report.reason.c_str());
    if (report.kept_share < 1) std::printf("; kept %.1f%% of the pairs", 100 * report.kept_share);
    std::printf("\n");
  }
  return failures;
}

void attend(const example::Words& paths, const Settings& settings) {
  if (paths.size() != 4) {
    refuse<UsageError>("expected 4 paths (Q, K, V and the output) and got ", paths.size());
  }
  if (!settings.pairing && settings.rotary_size != 0) {
    refuse<UsageError>(
        "--pairing is required, because the wrong one gives a wrong output and no error: "
        "half_split for Hugging Face's Llama, interleaved for Meta's and for GPT-J; "
        "or --rotary-size 0 for no rotation");
  }
  if (settings.check_limit && settings.check_rows == 0) {
    refuse<UsageError>("--check-limit needs --check");
  }
  const std::string& output_path = paths[3];
  const Layout layout = settings.layout;
  AttentionArrays arrays{read_input(paths[0], output_path),
                         read_input(paths[1], output_path),
                         read_input(paths[2], output_path),
                         {},
                         layout};
  print_shape("Q", arrays.Q, layout);
  print_shape("K", arrays.K, layout);
  print_shape("V", arrays.V, layout);
  example::flush_standard_output();
  arrays.output = make_output(arrays, settings.output_bytes);
  example::OutputFile::probe(output_path);

  const fastrope::Rotary rope(settings.rotary_size.value_or(arrays.Q.shape.back()),
                              settings.pairing.value_or(Pairing::half_split), settings.base);
  fastrope::Options options = settings.options;
  options.progress = example::ProgressBar("attention");
  const fastrope::BatchResult result = fastrope::batched_rope_attention(
      arrays.Q.view(layout), arrays.K.view(layout), arrays.V.view(layout),
      arrays.output.writable_view(layout), rope, options);

  if (const Index failures = check_and_report(arrays, rope, settings, result.reports)) {
    refuse<std::runtime_error>("the check failed on ", failures, " of ", result.reports.size(),
                               " heads, so nothing was written");
  }
  example::flush_standard_output();
  // From here a signal would strand the temporary file, so the write runs to its end or its error.
  for (const int signal : {SIGHUP, SIGINT, SIGTERM, SIGXFSZ}) std::signal(signal, SIG_IGN);
  example::write_npy(output_path, arrays.output);
}

}  // namespace

int main(int argc, char** argv) {
  Settings settings;
  const example::Command command{"attend", usage, options_for(settings),
                                 [&](const example::Words& paths) { attend(paths, settings); }};
  return command.execute({argv + 1, argv + argc});
}

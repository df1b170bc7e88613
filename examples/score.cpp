// score: the bits per byte of a text, read as one context by the model that scripts/train makes.
// support/byte_model.hpp holds the model; this file checks and times its attention.
#include <unistd.h>

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <fastrope/fastrope.hpp>
#include <optional>
#include <string>
#include <vector>

#include "support/byte_model.hpp"
#include "support/command_line.hpp"
#include "support/progress_bar.hpp"
#include "support/row_check.hpp"
#include "support/timing.hpp"

namespace {

using example::GlobalAttention;
using example::Index;
using example::length;
using example::refuse;
using example::time_of;
using example::to_size;

constexpr const char* score_usage = R"(Usage: score [options] CHECKPOINT TEXT

Prints the bits per byte of a file under a byte-level language model, such as
examples/byte_model/bible.bin. The whole file is one context: the model's global
heads see all of it, in almost linear time. Exits with 2 for a bad command line
and 1 for any other failure, an error past its bound included.
)";

struct ScoreSettings {
  fastrope::Options options;
  std::optional<Index> bytes;
  Index checked_rows = 64;
};

std::vector<example::Option> score_options(ScoreSettings& s) {
  namespace limits = fastrope::limits;
  using Value = const example::Value&;
  return {
      {"--tolerance", "X", "largest error in a global head's output; 0 is exact [1e-2]",
       [&](Value v) {
         s.options.tolerance = v.real();
         if (s.options.tolerance < 0) v.reject("0 or more");
       }},
      {"--bytes", "N", "score no more than the first N bytes [all]",
       [&](Value v) { s.bytes = v.integer(1, limits::tokens); }},
      {"--check", "N", "rows of each global head to compute again exactly, in double [64]",
       [&](Value v) { s.checked_rows = v.integer(1, limits::tokens); }},
      example::threads_option(s.options.threads),
  };
}

/// The number of queries that exact attention is timed on.
Index timed_queries(Index tokens) {
  return tokens <= 16384 ? tokens : 2048;
}

/// The queries in the middle cost the mean of all.
double exact_seconds(const GlobalAttention& call) {
  const example::AttentionArrays& a = call.arrays;
  const Index tokens = a.Q.shape[0];
  const Index count = timed_queries(tokens);
  const Index first = (tokens - count) / 2;
  example::NpyArray output{{count, a.V.shape[1], a.V.shape[2]},
                           std::vector<float>(to_size(a.V.size() / tokens * count))};
  fastrope::Options exact = call.options;
  exact.tolerance = 0;
  const double seconds = time_of([&] {
    fastrope::batched_rope_attention(example::tokens_of(a.Q, a.layout, first, count),
                                     example::tokens_of(a.K, a.layout, 0, first + count),
                                     example::tokens_of(a.V, a.layout, 0, first + count),
                                     output.writable_view(a.layout), call.rope, exact);
  });
  return seconds * static_cast<double>(tokens) / static_cast<double>(count);
}

/// For each head, how far the mean of the values so far is from the output in these rising rows.
std::vector<double> averaging_errors(const example::AttentionArrays& a,
                                     const std::vector<Index>& rows) {
  const Index value_size = a.V.shape[2];
  const Index columns = a.V.shape[1] * value_size;
  std::vector<double> errors(to_size(a.V.shape[1]));
  std::vector<double> sums(to_size(columns));
  Index summed = 0;
  for (const Index row : rows) {
    for (; summed < (row + 1) * columns; ++summed) {
      sums[to_size(summed % columns)] += a.V.element(summed);
    }
    for (Index column = 0; column < columns; ++column) {
      const double mean = sums[to_size(column)] / static_cast<double>(row + 1);
      double& error = errors[to_size(column / value_size)];
      error = std::max(error, std::abs(mean - a.output.element(row * columns + column)));
    }
  }
  return errors;
}

/// Prints a line for each head, and sums the layers' times.
struct HeadTable {
  Index checked_rows = 0;
  int layers = 0;
  double seconds = 0;
  double exact = 0;
  double checking = 0;
  bool within_bounds = true;

  void add(const GlobalAttention& global, const std::vector<fastrope::Report>& window) {
    const std::vector<Index> rows = example::sample_rows(global.arrays.Q.shape[0], checked_rows);
    const auto errors = example::measure_errors(global.arrays, global.rope, global.options, rows,
                                                fastrope::Method::tiled);
    const auto averaging = averaging_errors(global.arrays, rows);
    seconds += global.seconds;
    if (global.options.tolerance > 0) exact += exact_seconds(global);

    if (layers == 0) {
      std::puts(
          "layer  head      method    degree  terms  exact rows  logits  bound    error    "
          "averaging");
    }
    for (std::size_t head = 0; head < window.size(); ++head) {
      print_report("window", head, window[head]);
      std::putchar('\n');
    }
    for (std::size_t head = 0; head < errors.size(); ++head) {
      print_report("global", head, global.reports[head]);
      std::printf("  %.1e  %.1e\n", errors[head], averaging[head]);
      within_bounds = within_bounds && errors[head] <= bound_of(global.reports[head]);
    }
    example::flush_standard_output();
    ++layers;
  }

  static double bound_of(const fastrope::Report& report) {
    return std::max(report.error_bound, report.rounding_bound);
  }

  void print_report(const char* kind, std::size_t head, const fastrope::Report& report) const {
    std::printf("%5d  %s %-2zu %-8s  %6d %6td  %10td  %6.1f  %.1e", layers, kind, head,
                to_string(report.method), report.degree, report.terms, report.exact_rows,
                report.logit_bound, bound_of(report));
  }
};

void print_times(const HeadTable& table, double total, Index tokens) {
  std::printf("global heads     %.3g s\n", table.seconds);
  if (table.exact > 0) {
    std::printf("exact attention  %.3g s", table.exact);
    if (timed_queries(tokens) < tokens) {
      std::printf(", scaled from %td queries", timed_queries(tokens));
    }
    std::printf(": %.3g times as long\n", table.exact / table.seconds);
  }
  std::printf("other parts      %.3g s\n", total - table.seconds - table.checking);
}

/// A byte-order mark, UTF-16, carriage returns and binary data all show up here.
void note_unknown_bytes(std::string_view bytes, const std::string& known) {
  const auto is_unknown = [&](char byte) { return known[static_cast<unsigned char>(byte)] == 0; };
  const Index first = std::find_if(bytes.begin(), bytes.end(), is_unknown) - bytes.begin();
  if (first == length(bytes)) return;
  std::printf(
      "Note: %td of the bytes have values that the training text lacked, and cost many bits. The\n"
      "first is %s at offset %td. Encodings and line ends are scored as they are.\n",
      std::count_if(bytes.begin(), bytes.end(), is_unknown),
      example::quote(bytes.substr(to_size(first), 1)).c_str(), first);
}

std::string read_text(const std::string& path, std::optional<Index> wanted, Index memory_per_byte) {
  const Index room = sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE) / memory_per_byte;
  const Index most = room > 1 ? room : fastrope::limits::tokens;
  std::string bytes =
      example::read_file(path, to_size(std::min(wanted.value_or(most + 1), most + 1)));
  if (bytes.empty()) refuse<std::runtime_error>(path, " is empty, so it has no bits per byte");
  if (length(bytes) > most) {
    refuse<std::runtime_error>("scoring ", path, " takes ", memory_per_byte,
                               " bytes of memory for each of its own, and this machine has ",
                               "room for at most ", most, "; --bytes takes fewer");
  }
  return bytes;
}

void score(const example::Words& paths, ScoreSettings settings) {
  if (paths.size() != 2) {
    refuse<example::UsageError>("expected 2 paths (the checkpoint and the text) and got ",
                                paths.size());
  }
  const auto checkpoint = example::parse_file(paths[0], example::parse_byte_checkpoint);
  const example::ProgressBar bar("scoring");
  settings.options.progress = bar;
  Eigen::setNbThreads(settings.options.threads);
  example::ByteModel model(checkpoint, settings.options);
  const std::string bytes = read_text(paths[1], settings.bytes, model.memory_per_byte());

  HeadTable table{settings.checked_rows};
  const auto observe = [&](const GlobalAttention& global, const auto& window) {
    bar(1);  // Erases it, to make room for the table.
    table.checking += time_of([&] { table.add(global, window); });
  };
  double bits = 0;
  const double total = time_of([&] { bits = model.bits(bytes, observe).cast<double>().mean(); });
  bar(1);
  if (!std::isfinite(bits)) refuse<std::runtime_error>("the model's logits overflowed");

  std::printf(
      "\nerror and averaging: how far the output and plain averaging are off, on %td rows\n",
      std::min(settings.checked_rows, length(bytes)));
  std::printf("\nbytes            %zu, as one context\n", bytes.size());
  std::printf("bits per byte    %.5f\n", bits);
  print_times(table, total, length(bytes));
  note_unknown_bytes(bytes, checkpoint.known_bytes);
  if (!table.within_bounds) refuse<std::runtime_error>("an error is past its bound");
}

}  // namespace

int main(int argc, char** argv) {
  ScoreSettings settings;
  settings.options.tolerance = 1e-2;
  const example::Command command{"score", score_usage, score_options(settings),
                                 [&](const example::Words& paths) { score(paths, settings); }};
  return command.execute({argv + 1, argv + argc});
}

// Prints one table of each method's time and error, beside those of textbook attention.
//
// Every time is that of a whole call on one thread. The program fails if an error passes its bound.
#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdio>
#include <exception>
#include <functional>
#include <string>

#include "workloads.hpp"

namespace bench::versus_naive {

/// Attention as one would first write it, in float: all the logits, a softmax, and a product.
class Textbook {
 public:
  explicit Textbook(const Workload& workload) : workload_(workload) {}

  /// Later runs reuse the n × n matrix, so only the first pays for getting its memory.
  void run(Tokens& output) {
    if (workload_.general) {
      form_general_logits(*workload_.general);
    } else {
      const Tokens q = scale() * fastrope::rotate(workload_.q, workload_.rope);
      const Tokens k = fastrope::rotate(workload_.k, workload_.rope);
      weights_.noalias() = q * k.transpose();
    }
    for (Index i = 0; i < weights_.rows(); ++i) {
      auto row = weights_.row(i).array();
      row = (row - row.maxCoeff()).exp();
      row *= 1 / row.sum();
    }
    output.noalias() = weights_ * workload_.v;
  }

 private:
  float scale() const { return 1 / std::sqrt(static_cast<float>(workload_.q.cols())); }

  /// General weights differ from lag to lag, so no one matrix product gives their logits. Each
  /// entry of the support adds a vectorised term to each row.
  void form_general_logits(const fastrope::RelativeWeights<float>& general) {
    const Index n = workload_.n();
    const Tokens keys = workload_.k.transpose();
    const Tokens by_falling_lag = general.table().colwise().reverse().transpose();
    weights_.resize(n, n);
    for (Index i = 0; i < n; ++i) {
      weights_.row(i).setZero();
      Index entry = 0;
      for (const auto& [a, b] : general.support()) {
        const auto at_each_key = by_falling_lag.row(entry++).segment(general.last_lag() - i, n);
        weights_.row(i) += scale() * workload_.q(i, a) * at_each_key.cwiseProduct(keys.row(b));
      }
    }
  }

  const Workload& workload_;
  Tokens weights_;
};

struct Case {
  const char* name;
  Index tokens;
  Workload (*make)(Index tokens);
  Method approximate;  // This is the method that suits the case, beside the exact ones.
};

const Case cases[] = {
    {"Large logits", 4096, [](Index n) { return Workload(n, 64, 2.5, true); }, Method::sparse},
    {"Small logits", 8192, [](Index n) { return workload("bounded8", n); }, Method::low_rank},
    {"General weights", 8192, [](Index n) { return workload("general4", n); }, Method::fft}};

double best_seconds(int runs, const std::function<void()>& run) {
  double best = HUGE_VAL;
  for (int at = 0; at < runs; ++at) {
    const auto start = std::chrono::steady_clock::now();
    run();
    const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - start;
    best = std::min(best, taken.count());
  }
  return best;
}

Workload on_one_thread(const Case& which, Index tokens) {
  Workload made = which.make(tokens);
  made.options.threads = 1;
  return made;
}

/// Halves the tokens of a case until Method::naive, by far the slowest, should take at most 25 s.
Index affordable_tokens(const Case& which) {
  constexpr Index few = 256;
  const Workload trial = on_one_thread(which, few);
  Tokens output;
  const double per_pair = best_seconds(2, [&] { trial.run(Method::naive, output); }) / (few * few);
  Index tokens = which.tokens;
  while (tokens > few && per_pair * static_cast<double>(tokens * tokens) > 25) tokens /= 2;
  return tokens;
}

std::string formatted(const char* format, double number) {
  char text[32];
  std::snprintf(text, sizeof text, format, number);
  return text;
}

void print_row(const std::string& name, const std::string& time, const std::string& speed_up,
               const std::string& error, const std::string& bound) {
  std::printf("  %-24s%12s%12s%12s%12s\n", name.c_str(), time.c_str(), speed_up.c_str(),
              error.c_str(), bound.c_str());
  std::fflush(stdout);
}

/// Prints the rows of one case, and returns whether every error is within its bound.
bool measure(const Case& which) {
  const Workload workload = on_one_thread(which, affordable_tokens(which));
  std::printf("\n%s: %td tokens, d = %td, tolerance %g\n", which.name, workload.n(),
              workload.q.cols(), workload.options.tolerance);
  std::fflush(stdout);

  Tokens truth;
  fastrope::Report of_truth;
  const double naive_seconds =
      best_seconds(1, [&] { of_truth = workload.run(Method::naive, truth); });
  Tokens output;
  Textbook textbook(workload);
  const double textbook_seconds = best_seconds(3, [&] { textbook.run(output); });
  const auto print_timed = [&](const std::string& name, double seconds, const std::string& error,
                               const std::string& bound) {
    const double speed_up = textbook_seconds / seconds;
    print_row(name, formatted("%.1f", 1000 * seconds),
              formatted(speed_up < 1 ? "%.3fx" : "%.1fx", speed_up), error, bound);
  };
  const auto scientific = [](double number) { return formatted("%.1e", number); };
  print_timed("textbook", textbook_seconds, scientific(support::max_error(output, truth)), "none");
  print_timed("naive", naive_seconds, "reference", scientific(of_truth.rounding_bound));

  bool within_bounds = true;
  for (const Method method : {Method::tiled, which.approximate, Method::automatic}) {
    fastrope::Report report;
    const double seconds = best_seconds(3, [&] { report = workload.run(method, output); });
    const double error = support::max_error(output, truth);
    const double bound = std::max(report.error_bound, report.rounding_bound);
    std::string name = to_string(method);
    if (method == Method::automatic) name += std::string(" (") + to_string(report.method) + ")";
    print_timed(name, seconds, scientific(error), scientific(bound));
    within_bounds = within_bounds && error <= bound + of_truth.rounding_bound;
  }
  output = workload.v.colwise().mean().replicate(workload.n(), 1);
  print_row("plain averaging", "", "", scientific(support::max_error(output, truth)), "");
  return within_bounds;
}

}  // namespace bench::versus_naive

int main() try {
  using namespace bench::versus_naive;
  Eigen::setNbThreads(1);
  std::printf(
      "One head of attention in float, without a mask, on one thread, with the %s kernels.\n"
      "  textbook         Two Eigen products and a softmax over the whole matrix, in float.\n"
      "                   Speed-ups are against this.\n"
      "  naive            Method::naive, in long double. An error is the largest difference\n"
      "                   from its output, and a bound is what the call itself reported.\n"
      "  plain averaging  Ignores Q and K, which shows that the inputs are not too easy.\n"
      "Each time is the best of three whole calls, but naive runs once.\n\n",
      to_string(fastrope::best_instruction_set()));
  print_row("method", "time (ms)", "speed-up", "error", "bound");
  bool within_bounds = true;
  for (const Case& which : cases) within_bounds &= measure(which);
  if (!within_bounds) std::fputs("An error is past its bound.\n", stderr);
  return within_bounds ? 0 : 1;
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s\n", error.what());
  return 1;
}

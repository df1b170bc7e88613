// The backward pass: its time over the forward pass's, and the expansions beside the exact kernel.
#include "measure.hpp"

namespace bench {
namespace {

/// A forward and a backward call on some of a workload's queries. dO is the sign of the turned Q,
/// so that every gradient depends on the logits.
template <class Scalar>
struct TrainingStep {
  using Matrix = Eigen::Matrix<Scalar, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

  /// The `rows` queries from `first_row` on, against the `keys` keys from `first_key` on.
  TrainingStep(const Workload& workload, Method method, Index first_row, Index rows,
               Index first_key, Index keys)
      : weights(workload.general ? fastrope::WeightsRef(*workload.general) : workload.rope),
        options(workload.options),
        q(workload.q.middleRows(first_row, rows)),
        k(workload.k.middleRows(first_key, keys)),
        v(workload.v.middleRows(first_key, keys)),
        upstream(
            signs(workload.general ? q : Tokens(fastrope::rotate(q, workload.rope, first_row)))),
        output(rows, v.cols()),
        dq(rows, q.cols()),
        dk(keys, k.cols()),
        dv(keys, v.cols()) {
    options.method = method;
    options.query_offset = first_row - first_key;
    options.log_sum_exp = true;
    if (method == Method::tiled) options.tolerance = 0;
  }

  void attend() {
    using fastrope::view_of;
    forward = batched_rope_attention(view_of(q), view_of(k), view_of(v), view_of(output), weights,
                                     options);
  }

  fastrope::Report backward(const fastrope::GradientRequest& request = {}) {
    using fastrope::view_of;
    return batched_rope_attention_backward(
               view_of(q), view_of(k), view_of(v), view_of(output), forward, view_of(upstream),
               {view_of(dq), view_of(dk), view_of(dv)}, weights, options, request)
        .reports.front();
  }

  fastrope::WeightsRef weights;
  fastrope::Options options;
  Tokens q, k, v, upstream;
  Matrix output, dq, dk, dv;
  fastrope::BatchResult forward;
};

constexpr Index sampled_tokens = 32;

/// Adds the errors at the start, the middle and the end, against the exact kernel in double. A
/// key's exact gradient would take the exact forward pass of every row. So that is replaced by the
/// same expansion in double, at a hundredth of the tolerance.
void count_gradient_errors(const Workload& workload, const TrainingStep<float>& step,
                           benchmark::UserCounters& counters) {
  const Index n = workload.n();
  TrainingStep<double> precise(workload, step.options.method, 0, n, 0, n);
  precise.options.tolerance /= 100;
  precise.attend();
  precise.forward.reports.front().error_bound = 0;
  double error = 0;
  double largest = 0;
  const auto compare = [&](const Tokens& found, Index first,
                           const TrainingStep<double>::Matrix& exact) {
    error = std::max(error, support::max_error(found.middleRows(first, sampled_tokens), exact));
  };
  for (const Index first : {Index{0}, n / 2, n - sampled_tokens}) {
    TrainingStep<double> rows(workload, Method::tiled, first, sampled_tokens, 0, n);
    rows.attend();
    rows.backward();
    compare(step.dq, first, rows.dq);
    TrainingStep<double> keys(workload, Method::tiled, 0, n, first, sampled_tokens);
    keys.output = precise.output;
    keys.forward = precise.forward;
    keys.backward();
    compare(step.dk, first, keys.dk);
    compare(step.dv, first, keys.dv);
    for (const auto* exact : {&rows.dq, &keys.dk})
      largest = std::max(largest, exact->cwiseAbs().maxCoeff());
  }
  counters["error"] = error;
  counters["error_of_averaging"] = largest;  // whose dQ and dK are 0
}

double exact_backward(const Workload& workload, benchmark::UserCounters& counters) {
  TrainingStep<float> step(workload, Method::tiled, 0, workload.n(), 0, workload.n());
  const std::vector<double> best = race({[&] { step.attend(); }, [&] { step.backward(); }}, 2);
  counters["over_forward"] = best[1] / best[0];
  return best[1];
}

/// The exact kernel is scaled from a slice of the queries in the middle, which has the mean number
/// of keys.
double expansion_backward(const Workload& workload, benchmark::UserCounters& counters) {
  constexpr Index slice = 1152;
  const Index n = workload.n();
  TrainingStep<float> step(workload, workload.general ? Method::fft : Method::low_rank, 0, n, 0, n);
  TrainingStep<float> exact(workload, Method::tiled, (n - slice) / 2, slice, 0, n);
  exact.attend();
  fastrope::Report report;
  fastrope::GradientRequest with_table;
  with_table.table = true;
  std::vector<Job> jobs{[&] { step.attend(); }, [&] { report = step.backward(); }};
  if (workload.general) jobs.emplace_back([&] { step.backward(with_table); });
  const std::vector<double> best = race(jobs, 4);
  counters["over_forward"] = best[1] / best[0];
  if (workload.general) counters["with_table_over_forward"] = best[2] / best[0];
  counters["speedup_over_tiled"] =
      race({[&] { exact.backward(); }}, 0)[0] * static_cast<double>(n) / slice / best[1];
  counters["degree"] = report.degree;
  counters["bound"] = report.error_bound;
  return best[1];
}

double expansion_error(const Workload& workload, benchmark::UserCounters& counters) {
  const Index n = workload.n();
  TrainingStep<float> step(workload, workload.general ? Method::fft : Method::low_rank, 0, n, 0, n);
  step.attend();
  const double time = seconds([&] { counters["bound"] = step.backward().error_bound; });
  count_gradient_errors(workload, step, counters);
  return time;
}

}  // namespace

void add_backward_benchmarks() {
  using Measure = double (*)(const Workload&, benchmark::UserCounters&);
  const auto add_both = [](const std::string& group, Measure measure, const std::string& name,
                           Index n) {
    const std::string label = group + "/" + name;
    for (const bool causal : {false, true}) {
      add(label + (causal ? "/causal" : "/full"), [=](benchmark::UserCounters& counters) {
        return measure(workload(name, n, causal), counters);
      });
    }
  };
  for (const char* const name : {"llm64", "llm128"})
    add_both("backward", exact_backward, name, 4096);
  for (const auto& [name, n] :
       {std::pair{"bounded8", Index{1} << 20}, std::pair{"general4", Index{1} << 18}}) {
    add_both("backward", expansion_backward, name, n);
    add_both("backward_error", expansion_error, name, n);
  }
  add_both("backward", expansion_backward, "bounded64", Index{1} << 16);
}

}  // namespace bench

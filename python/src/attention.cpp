// Binds the batched calls: forward, plan, backward, merge, rotation and caches.
#include <nanobind/eigen/dense.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <algorithm>
#include <climits>
#include <cmath>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "binding.hpp"
#include "fastrope/attention/backward.hpp"
#include "fastrope/attention/batched.hpp"
#include "fastrope/attention/bound_values.hpp"
#include "fastrope/attention/cache.hpp"
#include "fastrope/core/checks.hpp"
#include "options.hpp"
#include "problem.hpp"
#include "threads.hpp"

namespace fastrope::python {
namespace {

/// The inverse of to_fields, with the method and the instruction set as numbers.
Report to_report(nb::handle fields) {
  Report report;
  std::size_t at = 0;
  const auto read = [&](auto&... members) { (assign(members, fields[at++]), ...); };
  read(report.method, report.reason, report.error_bound, report.rounding_bound, report.logit_bound,
       report.kept_share, report.degree, report.terms, report.exact_rows, report.exact_keys,
       report.instruction_set);
  return report;
}

/// (reports, log-sum-exps, their residuals)
nb::tuple to_tuple(BatchResult result) {
  return nb::make_tuple(to_rows(result.reports), std::move(result.log_sum_exp),
                        std::move(result.log_sum_exp_residual));
}

BatchResult to_result(const nb::tuple& parts) {
  BatchResult result;
  for (const nb::handle fields : parts[0]) result.reports.push_back(to_report(fields));
  assign(result.log_sum_exp, parts[1]);
  assign(result.log_sum_exp_residual, parts[2]);
  return result;
}

/// A backward call reads three numbers of each forward report: its error bound, its rounding bound
/// and its degree. They are the report's digest, which an operator can keep in a tensor.
constexpr std::size_t digest_size = 3;

Eigen::VectorXd digests_of(const detail::Outcomes& outcomes) {
  Eigen::VectorXd digests(digest_size * outcomes.reports.size());
  Index at = 0;
  for (const Report& report : outcomes.reports) {
    digests[at++] = report.error_bound;
    digests[at++] = report.rounding_bound;
    digests[at++] = report.degree;
  }
  return digests;
}

/// Outcomes as far as a backward call needs them.
detail::Outcomes restore_outcomes(const Numbers& digests, const Numbers& log_sums,
                                  const Numbers& residuals) {
  detail::Outcomes outcomes{std::vector<Report>(digests.size() / digest_size), {}, {}};
  std::size_t at = 0;
  for (Report& report : outcomes.reports) {
    report.error_bound = digests(at++);
    report.rounding_bound = digests(at++);
    const double degree = digests(at++);
    report.degree = std::abs(degree) <= INT_MAX ? static_cast<int>(degree) : 0;
  }
  const auto fill = [](detail::Buffer<double>& buffer, const Numbers& numbers) {
    buffer.resize(static_cast<Index>(numbers.size()));
    std::copy_n(numbers.data(), numbers.size(), buffer.data());
  };
  fill(outcomes.log_sums, log_sums);
  fill(outcomes.residuals, residuals);
  return outcomes;
}

template <auto member>
Eigen::VectorXd copy_of(const detail::Outcomes& outcomes) {
  Eigen::VectorXd copy;
  detail::copy_to(copy, outcomes.*member);
  return copy;
}

detail::Outcomes attend(const View& q, const View& k, const View& v, const View& out, bool is_fresh,
                        nb::handle weights, const nb::dict& options) {
  Options native = to_options(options);
  return Problem(to_view(q), to_view(k), to_view(v), weights, native)
      .attend(to_view(out), is_fresh);
}

nb::list plan(const View& q, const View& k, const View& v, nb::handle weights,
              const nb::dict& options) {
  Options native = to_options(options);
  const Problem given(to_view(q), to_view(k), to_view(v), weights, native);
  const std::vector<Plan> plans = without_gil([&] {
    return plan_batched_attention(given.Q, given.K, given.V, given.weights, given.options);
  });
  nb::list list;
  for (const Plan& head : plans) list.append(to_fields(head) + nb::make_tuple(head.memory));
  return list;
}

/// Without `forward`, it runs the forward pass into `out` first. The gradients must be fresh.
nb::tuple backward(const View& q, const View& k, const View& v, const View& out,
                   const std::optional<const detail::Outcomes*>& forward, const View& d_output,
                   const nb::tuple& gradients, nb::handle weights, const nb::dict& options,
                   bool of_table, bool of_sink_logits, bool of_lag_bias,
                   const Numbers& d_log_sum_exp, bool allow_overflow, bool with_reports) {
  Options native = to_options(options);
  const Problem given(to_view(q), to_view(k), to_view(v), weights, native);
  const TensorView output = to_view(out);
  const ConstTensorView dO = to_view(d_output);
  const GradientViews views{to_view(gradients[0]), to_view(gradients[1]), to_view(gradients[2])};
  const GradientRequest request{of_table,
                                of_sink_logits,
                                {d_log_sum_exp.data(), d_log_sum_exp.data() + d_log_sum_exp.size()},
                                allow_overflow,
                                of_lag_bias};
  const auto both_passes = [&] {
    return detail::attend_and_differentiate(given.tools, given.Q, given.K, given.V, output, dO,
                                            views, given.weights, given.options, request);
  };
  BatchGradients found =
      detail::gradients_of(forward ? given.differentiate(output, **forward, dO, views, request)
                                   : without_gil(both_passes));
  return nb::make_tuple(rows_if(with_reports, found.reports), std::move(found.d_table),
                        found.d_sink_logits, std::move(found.d_lag_bias));
}

nb::tuple merge(const View& out, const nb::tuple& first, const View& other_out,
                const nb::tuple& second) {
  const TensorView output = to_view(out);
  const ConstTensorView other_output = to_view(other_out);
  BatchResult result = to_result(first);
  const BatchResult other = to_result(second);
  without_gil([&] { merge_batched_attention(output, result, other_output, other); });
  return to_tuple(std::move(result));
}

/// Binds a call that turns tokens by `Amount`: a number, or a list with one for each token.
template <class Amount, void (*call)(const ConstTensorView&, const TensorView&, const Rotary&,
                                     Amount, const Threading&)>
void turn(const View& in, const View& out, const Rotary& rope, nb::handle given,
          const Threads& threads) {
  const ConstTensorView input = to_view(in);
  const TensorView output = to_view(out);
  const Threading threading = threading_for(threads);
  std::decay_t<Amount> amount{};
  assign(amount, given);
  without_gil([&] { call(input, output, rope, amount, threading); });
}

void write_cache(const View& k, const std::optional<View>& v, const View& key_cache,
                 const std::optional<View>& value_cache, const Indices& slots, const Rotary& rope,
                 const Indices& positions, const Threads& threads) {
  const ConstTensorView K = to_view(k);
  const ConstTensorView V = v ? to_view(*v) : TensorView();
  const TensorView keys = to_view(key_cache);
  const TensorView values = value_cache ? to_view(*value_cache) : TensorView();
  const Threading threading = threading_for(threads);
  without_gil([&] {
    write_to_cache(K, V, keys, values, to_vector(slots), rope, to_vector(positions), threading);
  });
}

void write_bounds(const View& v, const View& out) {
  const ConstTensorView V = to_view(v);
  const TensorView bounds = to_view(out);
  without_gil([&] { bound_values(V, bounds); });
}

/// Lets Python refuse an input that is past the limits before it allocates a result of that size.
void check_limits(const char* name, const View& view, int holds) {
  detail::check_view(name, to_view(view), static_cast<detail::Holds>(holds));
}

}  // namespace

void bind_attention(nb::module_& module) {
  using List = const std::vector<Index>&;
  nb::class_<detail::Outcomes>(module, "Outcomes")
      .def("reports", [](const detail::Outcomes& outcomes) { return to_rows(outcomes.reports); })
      .def("digests", digests_of)
      .def("log_sums", copy_of<&detail::Outcomes::log_sums>)
      .def("residuals", copy_of<&detail::Outcomes::residuals>);
  module.def("attend", attend)
      .def("restore_outcomes", restore_outcomes)
      .def("plan", plan)
      .def("backward", backward)
      .def("merge", merge)
      .def("rotate", turn<Index, rotate>)
      .def("rotate_at", turn<List, rotate_at>)
      .def("shift_all", turn<Index, shift_rotated>)
      .def("shift_each", turn<List, shift_rotated>)
      .def("write_to_cache", write_cache)
      .def("bound_values", write_bounds)
      .def("check_limits", check_limits);
}

}  // namespace fastrope::python

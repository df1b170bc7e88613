// The arguments that the forward call, the plan and the backward call share, and their way to the
// engine.
#pragma once

#include <algorithm>
#include <type_traits>
#include <vector>

#include "binding.hpp"
#include "fastrope/attention/backward.hpp"
#include "fastrope/attention/batched.hpp"
#include "options.hpp"

namespace fastrope::python {

/// The options must outlive it.
struct Problem {
  Problem(const ConstTensorView& q, const ConstTensorView& k, const ConstTensorView& v,
          nb::handle given_weights, Options& given_options)
      : Q(q), K(k), V(v), weights(to_weights(given_weights)), options(given_options) {
    if (!options.progress && !has_at_most(unwatched_products())) options.progress = SignalWatch();
  }

  /// If the output `is_fresh`, it has just been allocated, and is dropped on an exception.
  detail::Outcomes attend(const TensorView& output, bool is_fresh) const {
    return run(
        [&] { return detail::attend_batch(tools, Q, K, V, output, is_fresh, weights, options); });
  }

  /// The gradients must be fresh.
  detail::GradientOutcomes differentiate(const ConstTensorView& output,
                                         const detail::Outcomes& forward, const ConstTensorView& dO,
                                         const GradientViews& gradients,
                                         const GradientRequest& request) const {
    const bool has_residuals = forward.residuals.size() == forward.log_sums.size();
    const detail::OutcomesView earlier{forward.reports, forward.log_sums.size(),
                                       forward.log_sums.data(),
                                       has_residuals ? forward.residuals.data() : nullptr};
    return run([&] {
      return detail::differentiate_batch(tools, Q, K, V, output, earlier, dO, gradients, true,
                                         weights, options, request);
    });
  }

  ConstTensorView Q, K, V;
  WeightsRef weights;
  Options& options;
  detail::Tools tools = detail::engine_tools<WeightsRef, ~0U>();

 private:
  /// So many products end before anyone would miss an answer to Ctrl-C, in about 0.3 s. This is an
  /// estimate for the worst case: 5 ns a product in long double, and 0.3 ns in double. Only a
  /// tolerance or a bias can call for long double. Watching a call slows it on a busy machine.
  double unwatched_products() const {
    return options.tolerance != 0 || options.lag_bias ? 6e7 : 1e9;
  }

  /// So many take a few microseconds, which is too little to let go of the GIL for.
  static constexpr double products_with_gil = 1e5;

  template <class Work>
  std::invoke_result_t<Work> run(const Work& work) const {
    return has_at_most(products_with_gil) ? work() : without_gil(work);
  }

  /// False if it cannot tell.
  bool has_at_most(double most_products) const {
    constexpr Index products_in_an_exponential = 32;
    if (detail::contents_of(weights).rotary == nullptr) return false;
    if (options.method != Method::automatic || !options.page_table.empty()) return false;
    const Shape& q = Q.shape();
    auto products =
        static_cast<double>(q.coordinates + V.shape().coordinates + products_in_an_exponential);
    for (const Index extent : {q.batch, q.heads, q.tokens, K.shape().tokens})
      products *= static_cast<double>(std::max<Index>(extent, 1));
    return products <= most_products;
  }
};

/// The fields of each report.
inline nb::list to_rows(const std::vector<Report>& reports) {
  nb::list list;
  for (const Report& report : reports) list.append(to_fields(report));
  return list;
}

/// The same, or None, since a tuple for each head can take longer than the head itself.
inline nb::object rows_if(bool is_wanted, const std::vector<Report>& reports) {
  return is_wanted ? nb::object(to_rows(reports)) : nb::none();
}

}  // namespace fastrope::python

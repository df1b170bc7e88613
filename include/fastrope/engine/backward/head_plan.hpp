// How the backward pass of one head is computed: as the forward pass is, but for sparse.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/engine/backward/forward_rows.hpp"
#include "fastrope/engine/planner/decision.hpp"
#include "fastrope/methods/backward_bound.hpp"
#include "fastrope/methods/tiled/backward.hpp"

namespace fastrope::detail {

struct BackwardPlan {
  const Survey* survey = nullptr;
  const Decision* decision = nullptr;         // for the forward pass
  Precision precision = Precision::in_float;  // of the pairs that are computed exactly
  GradientSizes sizes;                        // with nothing centred
  double largest = 0;           // bounds this head's part of any gradient, and every factor of one
  double largest_of_table = 0;  // the same for a table's gradient, which has both norms as factors
  bool fits_float = false;      // as far as the range of those goes
  double cycles = 0;

  BackwardPlan() = default;

  /// `wide` says that dO or a gradient is in double.
  BackwardPlan(const Head& head, const Survey& surveyed, const Decision& decided,
               const RowSummary& rows, bool wide, const Options& options)
      : survey(&surveyed), decision(&decided) {
    sizes.upstream = rows.size;
    sizes.log_sum_value = rows.has_d_log_sum ? 1 : 0;
    sizes.value = sizes.half_span = surveyed.tokens.value;
    sizes.output = is_expansion() ? rows.output : sizes.value;
    sizes.logit = std::max(surveyed.absolute_bound, decided.exact_logits);
    if (head.has_terms()) sizes.logit += rows.top_logit + surveyed.absolute_bound;
    sizes.weights = std::max(surveyed.weights.absolute, surveyed.weights.spectral);
    sizes.query_norm = surveyed.tokens.query_norm;
    sizes.key_norm = surveyed.tokens.key_norm;

    // Each of the m rows adds at most ‖g‖₁ · |v − o| times the other factors. |v − o| is at most
    // twice the largest value, and a key less its centre at most twice the longest key.
    const auto at_least_1 = [](double factor) { return std::max(factor, 1.0); };
    largest = 4 * static_cast<double>(head.m()) * rows.size * at_least_1(sizes.value) *
              at_least_1(std::abs(head.logits.scale)) * at_least_1(sizes.weights) *
              at_least_1(std::max(sizes.query_norm, sizes.key_norm)) * head.weights.queries.gain();
    largest_of_table = largest * at_least_1(std::min(sizes.query_norm, sizes.key_norm));
    // Float reaches from 1e-38 to 1e38. The top leaves room for the gain on the kernel's weights,
    // and the bottom for products with small weights to stay normal numbers.
    const double smallest = rows.size * std::min(sizes.value > 0 ? sizes.value : 1, 1.0);
    fits_float = largest < 1e25 && (smallest == 0 || smallest > 1e-18);
    precision = options.method == Method::naive
                    ? Precision::in_long_double
                    : DirectRounding(head, surveyed, longest_chain(head), rows.top_logit)
                          .precision_for(options.tolerance);
    if (wide || !fits_float) precision = std::max(precision, Precision::in_double);
    cycles = 3 * decided.cycles + 1;
  }

  bool is_expansion() const { return decision->approximation != nullptr; }

  /// For the exact kernel: every row, with no share of the work yet.
  BackwardJob job(const BackwardHead& backward, const GradientBound& bound) const {
    BackwardJob all;
    all.backward = &backward;
    all.count = backward.head->m();
    all.surveyed = &survey->tokens;
    all.weight_norm = survey->weights.absolute;
    all.key_error_per_weight = bound.key_error_per_weight();
    return all;
  }

  Report report(const Options& options) const {
    Report report = decision->plan;
    report.error_bound = report.rounding_bound = 0;
    if (is_expansion()) return report;
    const bool by_definition = precision == Precision::in_long_double;
    const bool is_naive = by_definition && options.method != Method::tiled;
    report.method = is_naive ? Method::naive : Method::tiled;
    report.reason = decision->against_expansion;
    if (decision->plan.method == Method::sparse)
      report.reason += "; sparse has no backward pass of its own, so this one is exact";
    if (by_definition && options.method != Method::naive)
      report.reason +=
          "; double is not accurate enough, so it runs in long double, far more slowly";
    return report;
  }
};

}  // namespace fastrope::detail

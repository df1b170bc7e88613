// Joins results over different keys by their log-sum-exps.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/engine/staged_output.hpp"
#include "fastrope/methods/head.hpp"

namespace fastrope::detail {

inline void check_part(const char* name, const BatchResult& part, const Shape& shape) {
  check_same(name, length(part.reports), "reports", "the output has heads",
             shape.batch * shape.heads);
  if (part.log_sum_exp.size() != shape.batch * shape.heads * shape.tokens) {
    fail(name, ".log_sum_exp has ", part.log_sum_exp.size(), " entries; it needs one for each of ",
         shape.batch * shape.heads * shape.tokens, " rows (set options.log_sum_exp)");
  }
  for (Index row = 0; row < part.log_sum_exp.size(); ++row) {
    if (part.log_sum_exp[row] < infinity) continue;
    fail(name, ".log_sum_exp[", row, "] is ", part.log_sum_exp[row], "; it must be finite or -inf");
  }
}

/// A share is a logistic function of the two log-sum-exps, with slope at most 1/4; `gap` is the
/// largest difference between the parts' outputs, and `rounding` that of storing the merged one.
inline void merge_reports(Report& report, const Report& other, double gap, double rounding) {
  const double errors = report.error_bound + other.error_bound;
  if (errors > 0)
    report.error_bound =
        std::max(report.error_bound, other.error_bound) + errors / 4 * gap + rounding;
  if (other.terms > report.terms) report.method = other.method;
  report.logit_bound = std::max(report.logit_bound, other.logit_bound);
  report.degree = std::max(report.degree, other.degree);
  report.terms = std::max(report.terms, other.terms);
  report.exact_rows = std::max(report.exact_rows, other.exact_rows);
  report.exact_keys += other.exact_keys;
  report.reason = "merged from results over different keys";
}

inline void merge_heads(const TensorView& output, BatchResult& result,
                        const ConstTensorView& other_output, const BatchResult& other_result) {
  const Shape& shape = other_output.shape();
  check_view("other_output", other_output);
  check_output("the output", output, shape);
  check_part("result", result, shape);
  check_part("other_result", other_result, shape);
  const Options defaults;
  const Context context(defaults);
  const StagedOutput staged(output, may_overlap(other_output, output));
  Buffer<double> rows(2 * shape.coordinates);
  double* const a = rows.data();
  double* const b = a + shape.coordinates;
  for (Index at = 0; at < shape.batch * shape.heads; ++at) {
    const auto row_of = [&](const auto& view, Index i) {
      return head_of(view, at / shape.heads, at % shape.heads).rows({i, i + 1});
    };
    double gap = 0;
    double largest = 0;
    double largest_log = 0;
    for (Index i = 0; i < shape.tokens; ++i) {
      double& log_sum = result.log_sum_exp[at * shape.tokens + i];
      const double other = other_result.log_sum_exp[at * shape.tokens + i];
      const double share = other == -infinity ? 0 : 1 / (1 + std::exp(log_sum - other));
      const double kept = other == -infinity ? 1 : 1 / (1 + std::exp(other - log_sum));
      read_rows(context, row_of(ConstTensorView(output), i), a, 0);
      read_rows(context, row_of(other_output, i), b, 0);
      for (Index c = 0; c < shape.coordinates; ++c) {
        if (std::min(log_sum, other) > -infinity) gap = std::max(gap, std::abs(a[c] - b[c]));
        largest = std::max({largest, std::abs(a[c]), std::abs(b[c])});
        a[c] = kept * a[c] + share * b[c];
      }
      write_rows(context, a, 0, row_of(staged.view(), i));
      if (other == -infinity) continue;
      log_sum = log_add(log_sum, other);
      largest_log = std::max(largest_log, std::abs(log_sum));
    }
    const ScalarTraits type = traits_of(type_of(output));
    const double rounding =
        (type.unit_roundoff + 0x1p-50) * largest + type.smallest + 0x1p-50 * (largest_log + 1);
    merge_reports(result.reports[to_size(at)], other_result.reports[to_size(at)], gap, rounding);
  }
  staged.commit(context);
}

}  // namespace fastrope::detail

// Joins results over different keys by their log-sum-exps.
#pragma once

#include <algorithm>
#include <cmath>
#include <string>
#include <utility>

#include "fastrope/core/checks.hpp"
#include "fastrope/core/precise_sum.hpp"
#include "fastrope/core/staged_output.hpp"
#include "fastrope/methods/head.hpp"

namespace fastrope::FASTROPE_DETAIL {

inline void check_part(const char* name, const OutcomesView& part, const Shape& shape) {
  const Index reports = length(part.reports);
  const bool is_packed = shape.batch == 1 && shape.heads > 0 &&
                         (reports > 0 || shape.tokens == 0) && reports % shape.heads == 0;
  if (!is_packed)
    check_same(name, reports, "reports", "the output has heads", shape.batch * shape.heads);
  if (part.rows != shape.batch * shape.heads * shape.tokens) {
    fail(name, ".log_sum_exp has ", part.rows, " entries; it needs one for each of ",
         shape.batch * shape.heads * shape.tokens, " rows (set options.log_sum_exp)");
  }
  for (Index row = 0; row < part.rows; ++row) {
    if (part.log_sums[row] < infinity) continue;
    fail(name, ".log_sum_exp[", row, "] is ", part.log_sums[row], "; it must be finite or -inf");
  }
}

/// The largest values over a head's rows that the merged bound depends on.
struct MergeSizes {
  double half_gap = 0;  // between the parts' entries; halved so that it cannot overflow
  double entry = 0;
  double residuals = 0;  // the sum of both parts'
  double merged_residual = 0;
};

/// The error of a merge whose parts are off by at most `first` and `second`, stored as `type`.
inline double merged_bound(double first, double second, const MergeSizes& sizes, ScalarType type) {
  constexpr double roundings = 0x1p-50;  // eight of a double
  // A share is a logistic function of the two log-sum-exps, with slope at most 1/4.
  const double share_error = std::min((first + second + roundings * sizes.residuals) / 4, 1.0);
  const ScalarTraits stored = traits_of(type);
  const double entry_error = 2 * share_error * sizes.half_gap +
                             (stored.unit_roundoff + roundings) * sizes.entry + 2 * stored.smallest;
  const double log_sum_error = sizes.merged_residual + roundings * (1 + sizes.residuals);
  return (std::max(first, second) + std::max(entry_error, log_sum_error)) * (1 + roundings);
}

inline void merge_reports(Report& report, const Report& other, const MergeSizes& sizes,
                          ScalarType type) {
  const double bound = merged_bound(std::max(report.error_bound, report.rounding_bound),
                                    std::max(other.error_bound, other.rounding_bound), sizes, type);
  const bool exact = report.error_bound + other.error_bound == 0 && report.terms + other.terms == 0;
  report.error_bound = exact ? 0 : bound;
  report.rounding_bound = exact ? bound : 0;
  const bool is_filtered = other.method == Method::sparse || other.method == Method::quantized;
  if (other.terms > report.terms || (is_filtered && report.terms == 0))
    report.method = other.method;
  report.kept_share = (report.kept_share + other.kept_share) / 2;
  report.logit_bound = std::max(report.logit_bound, other.logit_bound);
  report.degree = std::max(report.degree, other.degree);
  report.terms = std::max(report.terms, other.terms);
  report.exact_rows = std::max(report.exact_rows, other.exact_rows);
  report.exact_keys += other.exact_keys;
  report.reason = "merged from results over different keys";
}

/// One row of one head, in either part or in the merged output.
struct MergedRow {
  Index batch = 0;
  Index head = 0;
  Index token = 0;

  template <class Void>
  BasicRows<Void> of(const BasicTensorView<Void>& view) const {
    return head_of(view, batch, head).rows({token, token + 1});
  }

  std::string place(const char* name, Index column) const {
    return describe_place(name, batch, head, token, column);
  }

  /// Reads and checks a part's row. One without keys is zeros, whatever it holds.
  void read(const Context& context, const char* name, const ConstTensorView& part,
            const LogSum& log_sum, double* out) const {
    const Index width = part.shape().coordinates;
    if (log_sum.rounded == -infinity) {
      std::fill_n(out, width, 0.0);
      return;
    }
    read_rows(context, of(part), out, 0);
    for (Index c = 0; c < width; ++c) {
      if (!std::isfinite(out[c])) require_finite(place(name, c), out[c]);
    }
  }
};

/// Returns the merged result. It works on a copy of the output until every row has passed its
/// checks.
inline Outcomes merge_heads(const Tools& tools, const TensorView& output,
                            const OutcomesView& result, const ConstTensorView& other_output,
                            const OutcomesView& other_result) {
  const Shape& shape = other_output.shape();
  Options serial;  // A merge cannot be given threads, so it takes none.
  serial.threads = 1;
  const Context context(serial, tools);
  check_view("other_output", other_output);
  check_output("the output", output, shape);
  check_part("result", result, shape);
  check_part("other_result", other_result, shape);
  check_same("other_result", length(other_result.reports), "reports", "result",
             length(result.reports));

  const ScalarType type = type_of(output);
  const StagedOutput staged(output, true);
  Outcomes merged{result.reports, Buffer<double>(result.rows), Buffer<double>(result.rows)};
  Buffer<double> rows(2 * shape.coordinates);
  double* const a = rows.data();
  double* const b = a + shape.coordinates;

  for (Index at = 0; at < shape.batch * shape.heads; ++at) {
    MergeSizes sizes;
    for (MergedRow row{at / shape.heads, at % shape.heads}; row.token < shape.tokens; ++row.token) {
      const Index index = at * shape.tokens + row.token;
      const LogSum first = stored_log_sum(result.log_sums, result.residuals, index);
      const LogSum second = stored_log_sum(other_result.log_sums, other_result.residuals, index);
      const JoinedWeight shares = join(first, second);
      row.read(context, "output", output, first, a);
      row.read(context, "other_output", other_output, second, b);
      const bool has_both = first.rounded > -infinity && second.rounded > -infinity;
      for (Index c = 0; c < shape.coordinates; ++c) {
        const double low = std::min(a[c], b[c]);
        const double high = std::max(a[c], b[c]);
        if (has_both) sizes.half_gap = std::max(sizes.half_gap, high / 2 - low / 2);
        sizes.entry = std::max(sizes.entry, std::max(high, -low));
        a[c] = std::clamp(shares.first * a[c] + shares.second * b[c], low, high);
        if (!can_hold(type, a[c]))
          refuse_overflow(row.place("output", c) + " merges to ", a[c], type);
      }
      write_rows(context, a, 0, row.of(staged.view()));
      merged.log_sums[index] = shares.total.rounded;
      merged.residuals[index] = shares.total.residual;
      sizes.residuals =
          std::max(sizes.residuals, std::abs(first.residual) + std::abs(second.residual));
      sizes.merged_residual = std::max(sizes.merged_residual, std::abs(shares.total.residual));
    }
    // Packed sequences have a report each, and the sizes over the whole head bound those of each.
    for (Index report = at; report < length(merged.reports); report += shape.batch * shape.heads)
      merge_reports(merged.reports[to_size(report)], other_result.reports[to_size(report)], sizes,
                    type);
  }

  staged.commit(context);
  return merged;
}

}  // namespace fastrope::FASTROPE_DETAIL

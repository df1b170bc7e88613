// Turns an expansion's sums into output rows: adds the exact parts, bounds each row, and keeps a
// list of those that miss the tolerance.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/polynomial/expansion_plan.hpp"
#include "fastrope/methods/tiled/tiled.hpp"

namespace fastrope::detail {

/// The error of adding a centre back and storing the result.
inline double output_rounding(const Head& head, const ValueColumn* values) {
  const ScalarTraits output = traits_of(head.output.rows.type);
  double largest = 0;
  for (Index c = 0; c < head.dv(); ++c)
    largest = std::max(largest, std::abs(values[c].centre) + values[c].reach());
  return (output.unit_roundoff + 2 * unit_roundoff<double>)*largest + output.smallest;
}

/// Bounds a row that a QueryBlock computes on centred values, if every |logit| ≤ logit_bound.
template <class Real>
double exact_row_bound(const Head& head, const ValueColumn* values, double logit_bound) {
  double reach = head.output.wants_log_sum ? 1 : 0;
  for (Index c = 0; c < head.dv(); ++c) reach = std::max(reach, values[c].reach());
  const double underflow =
      static_cast<double>(std::numeric_limits<Real>::min()) * static_cast<double>(head.n());
  return 2 * relative_shift(exact_rounding<Real>(head, logit_bound)) * reach + underflow +
         output_rounding(head, values);
}

/// One row of an expansion, in units of exp(query.term).
struct ExpandedRow {
  CentredReader::Token query;
  const Envelope* envelope;  // null if the row was left out
  double* sums;              // dv numerators, each in its column's unit, then their denominator
  double excess = 0;         // as in RowErrors
  double rounding = 0;
};

/// What the rows of one head have in common, and what became of them.
struct FinishedRows {
  explicit FinishedRows(const ExpansionJob& job)
      : output_error(output_rounding(job.head, job.values)) {
    const auto& [head, plan, values, context] = job;
    missed.zeros(head.m());
    centre.resize(head.dv());
    for (Index c = 0; c < head.dv(); ++c) centre[c] = values[c].centre;
    if (!plan.exact_keys.empty()) weights.cover(head);
    weights.pack(context);
    every_row.head = &head;
    every_row.count = head.m();
    every_row.centre = centre.data();
  }

  TiledJob every_row;
  PackedWeights<double> weights;
  double output_error;
  Buffer<double> centre;
  Buffer<bool> missed;
};

/// One worker's state.
class RowFinisher {
 public:
  /// Computes the rows' exact part: the `diagonal` keys, and the outliers before them. The caller
  /// then calls finish() for each row and write().
  [[gnu::noinline]] void start(const ExpansionJob& job, FinishedRows& shared, Span rows,
                               Span diagonal) {
    const auto& [head, plan, values, context] = job;
    head_ = &head;
    plan_ = &plan;
    values_ = values;
    shared_ = &shared;
    rows_ = rows;
    output_.zeros(rows.size() * head.dv());
    // An outlier's large logit would make a float's rounding count.
    const bool wide = plan.in_double || plan.has_exact_keys(diagonal);
    in_float_ = diagonal.size() > 0 && !wide;
    const bool in_double =
        plan.has_exact_keys({0, diagonal.begin}) || (diagonal.size() > 0 && wide);
    exact_ = nullptr;
    const TiledTask task{&shared.every_row, rows};
    if (in_double && rows.size() > 0) {
      wide_.start(task, context, shared.weights, wide_totals_);
      for (const Index key : plan.exact_keys) {
        if (key < diagonal.begin) wide_.attend({key, key + 1});
      }
      if (wide) wide_.attend(diagonal);
      wide_.finish();
      exact_ = &wide_totals_;
    }
    if (in_float_ && rows.size() > 0) {
      narrow_.start(task, context, no_weights_, narrow_totals_);
      narrow_.attend(diagonal);
      narrow_.finish();
      for (Index r = 0; r < rows.size() && exact_ != nullptr; ++r)
        narrow_totals_.add(context, r, *exact_);
      exact_ = &narrow_totals_;
    }
  }

  [[gnu::noinline]] void finish(Index i, const ExpandedRow& row) {
    const Head& head = *head_;
    const Centring& centring = plan_->centring;
    const Index dv = head.dv();
    if (head.keys_of(i).size() == 0 && !head.band.earlier_keys) {
      if (head.output.log_sum_exp != nullptr) head.output.log_sum_exp[i] = -infinity;
      return;
    }
    shared_->missed[i] = true;  // until its bound is known to be within the tolerance
    if (row.envelope == nullptr) return;

    // Times a key's norm, this bounds its logit with every product taken without its sign.
    const double reach = std::abs(head.logits.scale) * centring.weights.absolute *
                         (row.query.raw_norm + centring.query_centre_norm);
    const double centring_error =
        unit_roundoff<double> * (centring_roundings(head) * reach * centring.inlier_norm +
                                 (head.logits.bias != nullptr ? 400 : 4));
    RowErrors errors;
    errors.sum = row.sums[dv];
    errors.excess = row.excess;
    errors.rounding = row.rounding;
    errors.relative = row.envelope->relative + 2.1 * centring_error;
    double term = row.query.term;
    for (Index c = 0; c < dv; ++c) row.sums[c] *= values_[c].unit;
    if (exact_ != nullptr && (*exact_)[i - rows_.begin].sum > 0)
      add_exact_part(i - rows_.begin, reach, row.sums, errors, term);
    errors.rounding += 8 * unit_roundoff<double> * errors.sum;

    const RowBound bound(errors);
    const double inverse = 1 / errors.sum;
    double* const out = output_.data() + (i - rows_.begin) * dv;
    if (!(bound.of_log_sum() < infinity)) return;
    double worst = 0;
    for (Index c = 0; c < dv; ++c) {
      const ValueColumn& column = values_[c];
      const double mean = row.sums[c] * inverse;
      if (!std::isfinite(mean)) return;
      worst = std::max(worst, bound.of_output(column, mean));
      out[c] = column.centre + std::clamp(mean, column.low, column.high);
    }
    worst += shared_->output_error;
    if (head.output.log_sum_exp != nullptr) {
      const double log_sum = std::log(errors.sum);
      head.output.log_sum_exp[i] = term + log_sum;
      worst = std::max(worst, bound.of_log_sum() +
                                  4 * unit_roundoff<double> * (std::abs(term) + std::abs(log_sum)));
    }
    worst *= 1 + 0x1p-40;
    if (!(worst <= plan_->tolerance)) return;
    shared_->missed[i] = false;
    largest_bound = std::max(largest_bound, worst);
  }

  void write(const Context& context) const {
    write_rows(context, output_.data(), head_->dv(), head_->output.rows.rows(rows_));
  }

  /// Of a centred logit, per unit of scale · ‖q‖ ‖W‖ ‖k‖.
  static double centring_roundings(const Head& head) {
    return 2 * rotation_roundings<double> + static_cast<double>(4 * head.d() + 32);
  }

  double largest_bound = 0;  // over the rows that passed

 private:
  /// Joins the exact keys' sums to the expansion's, in units of the larger of their two scales.
  void add_exact_part(Index r, double reach, double* sums, RowErrors& errors, double& term) const {
    const Centring& centring = plan_->centring;
    const double exact_term = (*exact_)[r].reference * ln_2 + head_->logits.bias_offset;
    const double ratio = std::exp(-std::abs(exact_term - term));
    const double kept = exact_term > term ? ratio : 1;
    const double added = exact_term > term ? 1 : ratio;
    term = std::max(term, exact_term);
    for (Index c = 0; c < head_->dv(); ++c) sums[c] = kept * sums[c] + added * exact_->values(r)[c];
    double rounding =
        2 * exact_rounding<double>(*head_, reach * centring.outlier_norm + plan_->largest_bias);
    if (in_float_) rounding += exact_rounding<float>(*head_, reach * centring.inlier_norm);
    const double exact_sum = added * (*exact_)[r].sum;
    errors.sum = kept * errors.sum + exact_sum;
    errors.excess *= kept;
    errors.rounding = kept * errors.rounding + relative_shift(rounding) * exact_sum;
  }

  const Head* head_ = nullptr;
  const ExpansionPlan* plan_ = nullptr;
  const ValueColumn* values_ = nullptr;
  FinishedRows* shared_ = nullptr;
  Span rows_;
  QueryBlock<float> narrow_;
  QueryBlock<double> wide_;
  PackedWeights<float> no_weights_;  // only rotary heads have diagonal keys
  RowTotals narrow_totals_;
  RowTotals wide_totals_;
  const RowTotals* exact_ = nullptr;
  bool in_float_ = false;
  Buffer<double> output_;
};

}  // namespace fastrope::detail

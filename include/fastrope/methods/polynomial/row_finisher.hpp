// Turns an expansion's sums into output rows: adds the pairs that it leaves to the exact kernel,
// bounds each row, and keeps a list of those that miss the tolerance.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/polynomial/expansion_plan.hpp"
#include "fastrope/methods/tiled/tiled.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Bounds the magnitude of every value.
inline double largest_value(const Head& head, const ValueColumn* values) {
  double largest = 0;
  for (Index c = 0; c < head.dv(); ++c)
    largest = std::max(largest, std::abs(values[c].centre) + values[c].reach());
  return largest;
}

/// The error of adding a centre back, taking a sink's share off and storing the result.
inline double output_rounding(const Head& head, const ValueColumn* values) {
  const ScalarTraits output = traits_of(head.output.rows.type);
  const double roundings = head.logits.sink > -infinity ? 16 : 2;
  return (output.unit_roundoff + roundings * unit_roundoff<double>)*largest_value(head, values) +
         output.smallest;
}

/// Bounds a row that a QueryBlock computes on centred values, if every |logit| ≤ logit_bound.
template <class Real>
double exact_row_bound(const Head& head, const ValueColumn* values, double logit_bound) {
  double reach = head.output.wants_log_sum ? 1 : 0;
  for (Index c = 0; c < head.dv(); ++c) reach = std::max(reach, values[c].reach());
  if (head.logits.sink > -infinity) reach += largest_value(head, values) / 4;
  const double underflow =
      static_cast<double>(std::numeric_limits<Real>::min()) * static_cast<double>(head.n());
  const double rounding =
      exact_rounding<Real>(head, logit_bound) + mask_rounding<Real>(head, logit_bound);
  return 2 * relative_shift(rounding) * reach + underflow + output_rounding(head, values);
}

/// The relative error of a row's sums over the pairs within an exact reach, if they are in float.
/// The arguments are as in RoundingInputs. Counted in docs/bound.md.
inline double close_rounding(const Head& head, double logit_bound, double top_logit) {
  const double of_logit = logit_roundings<float>(head, longest_chain(head)) * logit_bound;
  const double of_bias = term_roundings<float>(logit_bound, top_logit);
  return relative_shift(2 * weight_rounding<float>(head, of_logit + of_bias));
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
      : output_error(output_rounding(job.head, job.values)),
        value_size(largest_value(job.head, job.values)) {
    const auto& [head, plan, values, context] = job;
    missed.zeros(head.m());
    centre.resize(head.dv());
    for (Index c = 0; c < head.dv(); ++c) {
      centre[c] = values[c].centre;
      value_span = std::max(value_span, values[c].high - values[c].low);
    }
    if (!plan.exact_keys.empty() || plan.exact_reach >= 0) weights.cover(head);
    weights.pack(context);
    every_row = TiledJob::of(head);
    every_row.centre = centre.data();
    if (plan.exact_reach < 0) return;
    close_head = within_reach(head, plan.exact_reach);
    close_pairs = every_row;
    close_pairs.head = &close_head;
  }

  FinishedRows(const FinishedRows&) = delete;
  FinishedRows& operator=(const FinishedRows&) = delete;

  TiledJob every_row;
  Head close_head;  // with the pairs within the exact reach, if the plan has one
  TiledJob close_pairs;
  PackedWeights<double> weights;
  double output_error;
  double value_size;      // largest_value()
  double value_span = 0;  // the largest of a column
  Buffer<double> centre;
  Buffer<bool> missed;
};

/// One worker's state. Call start(), hand it each row, and call write().
class RowFinisher {
 public:
  /// Computes the rows' sums over the outlying keys, unless the method takes those itself, and over
  /// the keys within the exact reach.
  [[gnu::noinline]] void start(const ExpansionJob& job, FinishedRows& shared, Span rows) {
    job_ = &job;
    shared_ = &shared;
    rows_ = rows;
    stride_ = round_up(rows.size(), token_step) | token_step;
    expanded_.resize(rows.size());
    sums_.resize((2 * job.head.dv() + 1) * stride_);
    has_excess_sums_ = false;
    const Span seen = job.head.keys_of(rows.begin, rows.end - 1);
    has_exact_ = job.plan.mild_outlier_norm == 0 && job.plan.has_exact_keys(seen);
    if (has_exact_) {
      // In double, as an outlier's large logit would make a float's rounding count.
      block_.start({&shared.every_row, rows}, job.context, shared.weights, exact_);
      for (const Index key : job.plan.exact_keys) {
        if (key >= seen.begin && key < seen.end) block_.attend({key, key + 1});
      }
      block_.finish();
    }
    if (job.plan.exact_reach < 0) return;
    RowTotals& close = has_exact_ ? close_ : exact_;
    if (job.plan.close_pairs_fit_float && !job.plan.in_double) {
      sum_close_pairs_in_float(seen, close);
    } else {
      sum_close_pairs(block_, shared.weights, seen, close);
    }
    for (Index r = 0; r < rows.size() && has_exact_; ++r) exact_.add(job.context, r, close_);
    has_exact_ = true;
  }

  /// Takes row i with its sums.
  void finish(Index i, const ExpandedRow& whole) {
    row(i - rows_.begin) = whole;
    for (Index c = 0; c <= job_->head.dv(); ++c) sums(c)[i - rows_.begin] = whole.sums[c];
  }

  /// The same in two parts, which count from the first of the rows: each row without its sums, and
  /// each column of the sums. The columns are stride() apart, and padded to token_step.
  ExpandedRow& row(Index r) { return expanded_[r]; }
  double* sums(Index column) { return sums_.data() + column * stride_; }
  Index stride() const { return stride_; }

  /// The same columns with u in place of p, but for the last. They tighten the bound. A caller that
  /// asks for them fills them for every row, and counts their rounding with the rows'.
  double* excess_sums(Index column) {
    has_excess_sums_ = true;
    return sums(job_->head.dv() + 1 + column);
  }

  /// Divides, bounds and writes the rows. What it writes for a row that misses means nothing.
  [[gnu::noinline]] void write(const Context& context) {
    const Head& head = job_->head;
    const Index count = rows_.size();
    factors_.zeros(factor_kinds * stride_);
    const Roundings roundings = roundings_of_block();
    for (Index r = 0; r < count; ++r) weigh_row(r, roundings);
    divide(context);
    for (Index r = 0; r < count; ++r) judge_row(r);
    context.kernels<double>().transpose({sums(0), stride_, head.dv(), count},
                                        scratch_.resize(count * head.dv()), head.dv());
    write_rows(context, scratch_.data(), head.dv(), head.output.rows.rows(rows_));
  }

  /// Of a centred logit, per unit of scale · ‖q‖ ‖W‖ ‖k‖.
  static double centring_roundings(const Head& head) {
    return 2 * rotation_roundings<double> + static_cast<double>(4 * head.d() + 32);
  }

  double largest_bound = 0;  // over the rows that passed

 private:
  /// What is kept for each row: as in ColumnDivision, and then the error of its log-sum-exp.
  enum Factor {
    kept,
    added,
    excess_gain,
    share,
    excess,
    rounding,
    shift,
    bound,
    log_sum_error,
    factor_kinds
  };

  /// Relative errors that are the same for all the rows.
  struct Roundings {
    double centring = 0;  // of each weight
    double exact = 0;     // of the sum that the exact kernel takes
    double masks = 0;     // of the whole sum
  };

  template <class Real>
  void sum_close_pairs(QueryBlock<Real>& block, const PackedWeights<Real>& weights, Span seen,
                       RowTotals& totals) const {
    block.start({&shared_->close_pairs, rows_}, job_->context, weights, totals);
    for_each_run_between(job_->plan.exact_keys, seen, [&](Span keys) { block.attend(keys); });
    block.finish();
  }

  /// Only a rotary head comes here, and that has no weights to pack.
  void sum_close_pairs_in_float(Span seen, RowTotals& totals) {
    if (!float_block_) float_block_.reset(new QueryBlock<float>);
    sum_close_pairs(*float_block_, PackedWeights<float>(), seen, totals);
    double top_logit = 0;
    for (Index r = 0; r < rows_.size(); ++r) {
      if (totals[r].sum > 0) top_logit = std::max(top_logit, std::abs(totals[r].reference) * ln_2);
    }
    close_rounding_ = close_rounding(job_->head, job_->plan.absolute_logits, top_logit);
  }

  double* factors(Factor kind) { return factors_.data() + kind * stride_; }

  bool sees_keys(Index i) const {
    const Head& head = job_->head;
    return head.band.earlier_keys || (head.keys_of(i).size() > 0 && head.sees_keys(i));
  }

  Roundings roundings_of_block() const {
    const Head& head = job_->head;
    const Centring& centring = job_->plan.centring;
    double longest = 0;
    for (Index r = 0; r < rows_.size(); ++r) {
      if (expanded_[r].envelope != nullptr)
        longest = std::max(longest, expanded_[r].query.raw_norm);
    }
    // Times a key's norm, this bounds its logit with every product taken without its sign.
    const double reach = std::abs(head.logits.scale) * centring.weights.absolute *
                         (longest + centring.query_centre_norm);
    const double inliers =
        reach * (job_->plan.mild_outlier_norm > 0 ? centring.outlier_norm : centring.inlier_norm);
    const double all = reach * centring.outlier_norm + job_->plan.largest_bias;
    const double terms = head.masks.additive.data != nullptr
                             ? 5 * (std::abs(centring.weight_shift) + 400)
                             : (head.logits.bias != nullptr ? 400 : 4);
    Roundings found;
    found.centring = 2.1 * unit_roundoff<double> * (centring_roundings(head) * inliers + terms);
    if (!has_exact_) return found;
    found.exact = relative_shift(2 * exact_rounding<double>(head, all)) + close_rounding_;
    found.masks = relative_shift(mask_rounding<double>(head, all));
    return found;
  }

  /// Joins the sums of a row's weights, and finds its factors and its log-sum-exp.
  void weigh_row(Index r, const Roundings& roundings) {
    const Head& head = job_->head;
    const ExpandedRow& row = expanded_[r];
    const Index i = rows_.begin + r;
    factors(log_sum_error)[r] = infinity;
    if (!sees_keys(i)) return store_log_sum(head.output, i, {head.logits.sink});
    if (row.envelope == nullptr) return;
    // The two parts meet in the larger of their units.
    double term = row.query.term;
    double own_gain = 1;
    double exact_gain = 0;
    double exact_sum = 0;
    if (has_exact_ && exact_[r].sum > 0) {
      const RowSums& exact = exact_[r];
      const double lead =
          exact.reference * ln_2 + head.logits.bias_offset + row_term(head, i) - term;
      const double ratio = std::exp(-std::abs(lead));
      own_gain = lead > 0 ? ratio : 1;
      exact_gain = lead > 0 ? 1 : ratio;
      exact_sum = exact_gain * exact.sum;
      term += std::max(lead, 0.0);
    }
    RowErrors errors;
    errors.sum = own_gain * sums(head.dv())[r] + exact_sum;
    errors.excess = own_gain * row.excess;
    errors.rounding = own_gain * row.rounding + roundings.exact * exact_sum +
                      (roundings.masks + 12 * unit_roundoff<double>)*errors.sum;
    errors.relative = row.envelope->relative + roundings.centring;
    const RowBound row_bound(errors);
    if (!(row_bound.of_log_sum() < infinity)) return;
    const double inverse = 1 / errors.sum;
    factors(kept)[r] = own_gain * inverse;
    factors(added)[r] = exact_gain * inverse;
    factors(excess_gain)[r] = own_gain * row_bound.inverse;
    factors(excess)[r] = row_bound.excess;
    factors(rounding)[r] = row_bound.rounding;
    factors(shift)[r] = row_bound.shift;
    factors(share)[r] = 1;
    factors(log_sum_error)[r] = row_bound.of_log_sum();
    if (head.output.log_sum_exp == nullptr && head.logits.sink == -infinity) return;
    LogSum unit{term};
    unit.add(head.masks.summary.shared_term);
    factors(share)[r] = close_row(head, i, unit, errors.sum);
    const double size = std::abs(term) + std::abs(std::ilogb(errors.sum)) + 2;
    factors(log_sum_error)[r] += 4 * unit_roundoff<double> * size;
  }

  void divide(const Context& context) {
    const Kernels<double>& kernels = context.kernels<double>();
    const Index dv = job_->head.dv();
    if (has_exact_)
      kernels.transpose({exact_.values(0), dv, rows_.size(), dv}, scratch_.resize(dv * stride_),
                        stride_);
    ColumnDivision division;
    division.rows = round_up(rows_.size(), token_step);
    division.kept = factors(kept);
    division.added = factors(added);
    division.share = factors(share);
    division.excess = factors(excess);
    division.excess_gains = factors(excess_gain);
    division.rounding = factors(rounding);
    division.shift = factors(shift);
    division.bounds = factors(bound);
    for (Index c = 0; c < dv; ++c) {
      const ValueColumn& column = job_->values[c];
      division.centre = column.centre;
      division.unit = column.unit;
      division.low = column.low;
      division.high = column.high;
      division.sums = sums(c);
      if (has_excess_sums_) division.excess_sums = excess_sums(c);
      if (has_exact_) division.exact = scratch_.data() + c * stride_;
      kernels.tokens.divide(division);
    }
  }

  void judge_row(Index r) {
    const Head& head = job_->head;
    const Index i = rows_.begin + r;
    const double of_log_sum = factors(log_sum_error)[r];
    if (of_log_sum == infinity) {
      shared_->missed[i] = sees_keys(i);
      return;
    }
    double worst = factors(bound)[r];
    if (head.logits.sink > -infinity) {
      const double error = share_error(factors(share)[r], of_log_sum);
      worst = std::min(factors(share)[r] + error, 1.0) * worst + error * shared_->value_size;
    }
    worst += shared_->output_error;
    if (head.output.log_sum_exp != nullptr) worst = std::max(worst, of_log_sum);
    worst *= 1 + 0x1p-40;
    shared_->missed[i] = !(worst <= job_->plan.tolerance);
    if (!shared_->missed[i]) largest_bound = std::max(largest_bound, worst);
  }

  const ExpansionJob* job_ = nullptr;
  FinishedRows* shared_ = nullptr;
  Span rows_;
  Index stride_ = 0;
  QueryBlock<double> block_;
  Owned<QueryBlock<float>> float_block_;
  double close_rounding_ = 0;  // stays 0 unless float_block_ is used
  RowTotals exact_;
  RowTotals close_;
  bool has_exact_ = false;
  bool has_excess_sums_ = false;
  Buffer<ExpandedRow> expanded_;
  Buffer<double> sums_;
  Buffer<double> factors_;
  Buffer<double> scratch_;
};

}  // namespace fastrope::FASTROPE_DETAIL

// The report on a head that ran in pieces, and its bound. Proved in docs/bound.md.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/extensions/pieces/piece_heads.hpp"
#include "fastrope/methods/direct.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Gathers what the parts of one head report. Call add() for each, and then bound_errors().
class MergedReport {
 public:
  /// The part must have been planned or run, and its report must outlive this.
  void add(Index piece, const Assignment& own) {
    const Head& part = *own.head;
    const Survey& survey = own.survey;
    const Report& report = *own.report;
    bytes = std::max(bytes, own.choice.bytes);
    const double pairs = part.pairs();
    if (leader_ == nullptr || rank_of(report, pairs) > rank_of(*leader_, leader_pairs_) ||
        (rank_of(report, pairs) == rank_of(*leader_, leader_pairs_) && pairs > leader_pairs_)) {
      leader_ = &report;
      leader_pairs_ = pairs;
    }
    if (pairs == 0) return;
    const bool is_expansion = report.terms > 0;
    value_ = std::max(value_, survey.tokens.value);
    least_value_ = std::max(least_value_, survey.least_value);
    absolute_bound_ = std::max(absolute_bound_, survey.absolute_bound);
    double& logit_bound = is_expansion ? expanded_logits_ : direct_logits_;
    logit_bound = std::max(logit_bound, report.logit_bound);
    part_error_ = std::max({part_error_, report.error_bound, report.rounding_bound});
    part_rounding_ = std::max(part_rounding_, report.rounding_bound);
    // A direct method's sums of weights have only rounding, which its bound scales by the values.
    const double log_error = is_expansion
                                 ? report.error_bound
                                 : report.rounding_bound / std::max(survey.tokens.value, 1.0);
    slack[piece] = std::max(slack[piece], relative_shift(log_error));
    exact_rows_ = std::max(exact_rows_, report.exact_rows);
    exact_keys_ = std::max(exact_keys_, report.exact_keys);
    pairs_ += pairs;
    dropped_pairs_ += (1 - report.kept_share) * pairs;
  }

  /// Each piece's sum of weights is off by at most a factor of 1 ± this.
  double slack[RotaryPieces::most] = {};
  /// The most working memory of a part.
  double bytes = 0;

  /// Bounds the spread before a run: no mean of values is further from another than twice their
  /// size.
  double widest_spread() const {
    return 2 * value_ * *std::max_element(slack, slack + RotaryPieces::most);
  }

  /// `spread` is the most that PieceResults::merge() returned.
  void bound_errors(const Head& whole, const RotaryPieces& pieces, double spread) {
    const double size = std::max(value_, whole.output.wants_log_sum ? 1.0 : 0.0);
    const double logit_error = pieces.distance_from_table(whole.lag_range()) * absolute_bound_;
    const ScalarType staged = PieceHeads::staging_type(whole);
    const ScalarTraits staging = traits_of(staged);
    const double arithmetic = 64 * unit_roundoff<double> * size;
    // A mean moves by at most δ / (1 − δ) times the size, for weights within e^±η = 1 ± δ.
    fixed_ = relative_shift(relative_shift(logit_error)) * size + arithmetic +
             staging.unit_roundoff * value_ + staging.smallest;
    in_16_bits_ = bytes_of(whole.output.rows.type) == 2;
    storing_ = storing_error(whole, value_);
    final_storing_ = whole.output.rows.type != staged ? storing_ : 0;
    merging_ = (1 + *std::max_element(slack, slack + RotaryPieces::most)) * spread;
    if (!(merging_ < infinity)) merging_ = infinity;
    // An expansion's bound covers its log-sum-exp as a double, to which a sink may add.
    if (leader_->terms == 0 || whole.output.log_sum_exp == nullptr) return;
    double largest = 0;
    for (Index i = 0; i < whole.m(); ++i) {
      const double log_sum = whole.output.log_sum_exp[i];
      if (log_sum > -infinity) largest = std::max(largest, std::abs(log_sum));
    }
    fixed_ += unit_roundoff<double> * largest;
  }

  bool is_exact() const { return pairs_ == 0 || rank_of(*leader_, leader_pairs_) == 1; }
  double bound() const { return pairs_ > 0 ? part_error_ + merging_ + fixed_ + final_storing_ : 0; }

  /// The error that the head is allowed.
  double allowed(const Tolerance& tolerance) const { return tolerance.at(least_value_); }

  /// Whether only the table will do, however well the pieces are computed. If the output cannot
  /// hold the values, it is the table's survey that says so.
  bool needs_table(const Head& whole, const Tolerance& tolerance) const {
    if (!can_hold(whole.output.rows.type, value_)) return true;
    return allowed(tolerance) > 0 && pairs_ > 0 && !(fixed_ <= allowed(tolerance) / 2);
  }

  /// As for one exact head, an estimate will do for a wide tolerance, and a 16-bit output's own
  /// rounding does not count.
  bool meets(const Tolerance& tolerance) const {
    if (!is_exact()) return bound() <= allowed(tolerance);
    return allowed(tolerance) == 0 || allows_estimate(tolerance, least_value_) ||
           bound() - (in_16_bits_ ? final_storing_ : 0) <= allowed(tolerance);
  }

  /// A share of the tolerance for the parts under which the head would meet it, or 0 if there is
  /// none.
  double part_share_for(const Tolerance& tolerance) const {
    const double room =
        allowed(tolerance) - fixed_ - (is_exact() && in_16_bits_ ? 0 : final_storing_);
    return room > 0 ? 0.8 * room * part_error_ / (part_error_ + merging_) / allowed(tolerance) : 0;
  }

  /// It names the method and the reason of the part that did the most of the least exact work.
  void describe(Report& report, const Tolerance& asked) const {
    const double tolerance = allowed(asked);
    report = *leader_;
    report.reason += "; the weights are rotary in pieces";
    if (pairs_ == 0) return;
    const bool is_expansion = report.terms > 0;
    report.error_bound = is_exact() ? 0 : bound();
    report.rounding_bound = is_expansion ? 0 : bound() - part_error_ + part_rounding_;
    report.logit_bound = (is_expansion ? expanded_logits_ : direct_logits_) * (1 + 0x1p-20);
    report.exact_rows = exact_rows_;
    report.exact_keys = exact_keys_;
    if (report.method == Method::sparse) report.kept_share = 1 - dropped_pairs_ / pairs_;
    if (tolerance == 0 || !is_exact() || bound() <= tolerance) return;
    report.reason += storing_ > tolerance
                         ? ", and the output's type may round by more than the tolerance"
                         : ", and only an estimate puts their merge within the tolerance";
  }

 private:
  static int rank_of(const Report& report, double pairs) {
    return pairs == 0 ? 0 : report.terms > 0 ? 3 : report.method == Method::sparse ? 2 : 1;
  }

  const Report* leader_ = nullptr;
  double leader_pairs_ = 0;
  double pairs_ = 0;
  double dropped_pairs_ = 0;
  double least_value_ = 0;     // as in a Survey
  double value_ = 0;           // bounds V
  double absolute_bound_ = 0;  // as in a Survey
  double direct_logits_ = 0;
  double expanded_logits_ = 0;
  Index exact_rows_ = 0;
  Index exact_keys_ = 0;

  // The terms of the bound.
  double part_error_ = 0;
  double part_rounding_ = 0;  // what of that is rounding
  double merging_ = 0;        // from the errors of the shares
  double fixed_ = 0;          // the distance from the table, and the merge's own rounding
  double final_storing_ = 0;  // if the output is narrower than what the results wait in
  double storing_ = 0;
  bool in_16_bits_ = false;
};

}  // namespace fastrope::FASTROPE_DETAIL

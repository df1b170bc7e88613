// The backward pass of one head by fft or low_rank: the polynomial takes most pairs, and the exact
// kernel the rest.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/polynomial/backward.hpp"
#include "fastrope/methods/polynomial/execute.hpp"
#include "fastrope/methods/tiled/backward.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// A method makes one of these, runs its own passes on `expansion`, and then calls finish().
class ExpansionBackward {
  const BackwardHead& backward_;
  const Head& head_;
  const BackwardPlan& plan_;
  const ExpansionChoice& choice_;
  const ExpansionPlan& approximation_;

 public:
  explicit ExpansionBackward(const BackwardWork& given)
      : backward_(given.backward),
        head_(*given.backward.head),
        plan_(given.plan),
        choice_(choice_of_forward_pass(given)),
        approximation_(choice_.plan),
        work(given),
        threads(given.context.threads_for(plan_.cycles / 4)),
        // An outlier's large logit would make a float's rounding count.
        exact_in_double(approximation_.in_double || !approximation_.allows_float ||
                        !approximation_.exact_keys.empty() || !plan_.fits_float),
        bound(backward_, sizes(), exact_in_double, centring_error()),
        expansion(choice_.job(head_, given.context), backward_, bound, plan_.sizes.upstream),
        key_centre_(head_.d()) {
    for (Index c = 0; c < head_.d(); ++c)
      key_centre_[c] = approximation_.centring.coordinates[to_size(c)].key_centre;
  }

  const Head& head() const { return head_; }
  /// The share of the call's progress that the method's own passes make.
  double work_share() const { return head_.work_share * (1 - approximation_.exact_share); }

  /// For the exact kernel: the rows that the polynomial has not missed.
  BackwardJob expanded_rows() const {
    BackwardJob job = every_row();
    job.skipped = expansion.missed();
    return job;
  }

  /// The same without the outlying keys.
  BackwardJob expanded_pairs() const {
    BackwardJob job = expanded_rows();
    if (!approximation_.exact_keys.empty()) job.skipped_keys = &approximation_.exact_keys;
    return job;
  }

  /// Adds the outlying keys, the pairs within the exact reach and the rows that missed, and
  /// completes the report but for its bound.
  template <class Float, class Double>
  HeadErrors finish() {
    const std::vector<Index>& outliers = approximation_.exact_keys;
    if (!outliers.empty())
      exact_backward<Double>(work).run(expanded_rows(), outliers.data(), length(outliers));

    const auto run_exactly = [&](const BackwardJob& job) {
      exact_in_double ? exact_backward<Double>(work).run(job)
                      : exact_backward<Float>(work).run(job);
    };
    if (approximation_.exact_reach >= 0) {
      const Head head = within_reach(head_, approximation_.exact_reach);
      BackwardHead backward = backward_;
      backward.head = &head;
      BackwardJob job = expanded_pairs();
      job.backward = &backward;
      run_exactly(job);
    }

    Buffer<Index> rows(head_.m());
    BackwardJob missed = every_row();
    missed.rows = rows.data();
    missed.count = 0;
    for (Index i = 0; i < head_.m(); ++i) {
      if (expansion.missed()[i] && head_.sees_keys(i)) rows[missed.count++] = i;
    }
    missed.work_share = head_.work_share * approximation_.exact_share;
    run_exactly(missed);
    add_key_centre();

    Report& report = *work.own.report;
    report.exact_rows = missed.count;
    report.degree = expansion.degree();
    report.terms = monomial_count(head_.weights.support->size(), report.degree);
    return {expansion.query_error() + bound.underflow(),
            expansion.lost_per_key() + bound.underflow()};
  }

  const BackwardWork& work;
  const int threads;
  const bool exact_in_double;
  const GradientBound bound;
  GradientExpansion expansion;

 private:
  /// If the forward pass had to run a second time, as many rows would miss here.
  static const ExpansionChoice& choice_of_forward_pass(const BackwardWork& given) {
    ExpansionChoice& choice = ExpansionChoice::of(given.own);
    if (choice.second && given.backward.forward_degree > choice.plan.degree) {
      choice.take_second_pass();
      choice.describe(*given.own.report, *given.backward.head);
    }
    return choice;
  }

  GradientSizes sizes() const {
    const Centring& centring = approximation_.centring;
    GradientSizes sizes = plan_.sizes;
    sizes.logit += choice_.exact_logits - work.own.survey.absolute_bound;
    sizes.half_span = 0;
    double centre = 0;
    for (Index c = 0; c < head_.dv(); ++c) {
      sizes.half_span = std::max(sizes.half_span, choice_.values[c].reach());
      centre = std::max(centre, std::abs(choice_.values[c].centre));
    }
    sizes.output += centre;
    double squares = 0;
    for (const Centring::Coordinate& coordinate : centring.coordinates) {
      squares += coordinate.key_centre * coordinate.key_centre;
      sizes.inlier_norm = std::max(sizes.inlier_norm, coordinate.balance * centring.key_radius);
    }
    sizes.key_centre_norm = safe_norm(squares);
    sizes.key_norm += sizes.key_centre_norm;
    if (approximation_.exact_keys.empty())
      sizes.key_norm = std::min(sizes.key_norm, sizes.inlier_norm);
    sizes.query_norm += 2 * centring.query_centre_norm;
    return sizes;
  }

  /// Of a logit as a polynomial sees it, with its key's weight and its row's constant.
  double centring_error() const {
    const Centring& centring = approximation_.centring;
    const double reach = std::abs(head_.logits.scale) * centring.weights.absolute *
                         (plan_.sizes.query_norm + centring.query_centre_norm) *
                         centring.inlier_norm;
    return unit_roundoff<double> * (RowFinisher::centring_roundings(head_) * reach +
                                    8 * std::abs(centring.weight_shift) + 4096);
  }

  BackwardJob every_row() const {
    BackwardJob job = every_row_of(work, bound);
    if (head_.weights.is_rotary) job.key_centre = key_centre_.data();
    return job;
  }

  /// dQ has been summed over the keys less their centre, which counts only where a sink or a
  /// gradient by the log-sum-exp keeps a row's s_ij from adding up to 0.
  void add_key_centre() const {
    for (Index i = 0; i < head_.m(); ++i) {
      const double row_sum = backward_.rows[i].d_log_sum - backward_.rows[i].d_sink;
      if (row_sum == 0) continue;
      work.context.kernels<double>().blend(backward_.sums.queries + i * head_.d(), 1,
                                           key_centre_.data(), head_.logits.scale * row_sum,
                                           head_.d());
    }
  }

  Buffer<double> key_centre_;
};

}  // namespace fastrope::FASTROPE_DETAIL

// The worst case of the tiled kernel's rounding. Each count is derived in docs/bound.md.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "fastrope/expansion/row_bound.hpp"
#include "fastrope/methods/tiled/job.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The kernel moves its sums to double after this many blocks, so rounding does not grow with n.
inline constexpr Index blocks_per_total = 32;
/// The most parts that the keys of a row are split into.
inline constexpr Index most_key_splits = 256;

/// The most additions behind a logit.
inline Index longest_chain(const Head& head) {
  return head.weights.is_rotary ? head.d() : head.weights.support->size();
}

/// The same in a job, whose keys may be read in place with a sum in each lane.
inline Index chain_of(const TiledJob& job, Index lanes) {
  const Index longest = longest_chain(*job.head);
  const Index rows = job.heads * job.count;
  const bool has_narrow_scores = job.is_short && (rows == 1 || (rows <= quad && quad < lanes));
  return job.reads_in_place() || has_narrow_scores ? std::min(longest, longest / lanes + 5)
                                                   : longest;
}

/// Roundings of a logit, in units of scale · Σ |q||W||k|, if its products are added `chain` deep.
template <class Real>
double logit_roundings(const Head& head, Index chain) {
  const auto rotation = [](const TokenPositions& positions) {
    return positions.rotates() ? rotation_roundings<Real> : 0;
  };
  return static_cast<double>(chain + 12) + rotation(head.weights.queries) +
         rotation(head.weights.keys) + (head.logits.soft_cap > 0 ? 24 : 0);
}

/// Roundings of a logit by its mask and its bias. The arguments are as in RoundingInputs.
template <class Real>
double term_roundings(double logit_bound, double top_logit) {
  constexpr double span_of_weights = sizeof(Real) == 4 ? 70 : 630;  // in base e
  return 8 * (top_logit + logit_bound + span_of_weights);
}

/// The relative error of each weight together with that of a sum of them, if a logit is off by
/// `logit_error` roundings.
template <class Real>
double weight_rounding(const Head& head, double logit_error) {
  constexpr Index weight = 48;  // the exponential, the rescalings and the centring of a value
  constexpr Index sum = keys_per_block + blocks_per_total + 2;
  const Index totals = head.n() / (blocks_per_total * keys_per_block) +
                       std::min(head.n() / keys_per_block, most_key_splits) + 4;
  return 1.01 * relative_shift(unit_roundoff<Real> * (logit_error + weight + sum) +
                               unit_roundoff<double> * 5 * static_cast<double>(totals));
}

/// The same for packed keys, given a bound on scale · Σ |q||W||k| plus the bias.
template <class Real>
double exact_rounding(const Head& head, double logit_bound) {
  return weight_rounding<Real>(head,
                               logit_roundings<Real>(head, longest_chain(head)) * logit_bound);
}

/// What the rounding of one head depends on.
struct RoundingInputs {
  Index chain = 0;
  double assumed_roundings = 0;  // of a logit, for an estimate; 0 takes the worst case
  double logit_bound = 0;        // on scale · Σ |q||W||k|
  double top_logit = 0;          // as in TiledFindings; it counts only with a mask or a bias
  double value = 0;              // bounds every entry of V
  double weight_error = 0;       // relative, beyond rounding
  bool centred = false;          // a mean of some values is taken off all, which may double them
};

/// Bounds the error of any output entry before it is stored, and of any log-sum-exp.
template <class Real>
double tiled_rounding(const Head& head, const RoundingInputs& in) {
  const bool is_estimate = in.assumed_roundings > 0;
  double logit_error =
      in.logit_bound * (is_estimate ? in.assumed_roundings : logit_roundings<Real>(head, in.chain));
  if (head.has_terms())
    logit_error += is_estimate ? in.top_logit : term_roundings<Real>(in.logit_bound, in.top_logit);
  const double size = std::max(in.value, head.output.wants_log_sum ? 1.0 : 0.0);
  // The sum of weights goes lane by lane, over at least 4 lanes, and the division takes 3 more.
  constexpr Index division = keys_per_block / 4 + blocks_per_total + 8;
  // Values less their centre may be twice as large, so all that acts on them counts twice.
  constexpr Index doubling = keys_per_block + blocks_per_total + 8 + division;
  const auto on_sums = static_cast<double>(division + (in.centred ? doubling : 0));
  const double relative = relative_shift(weight_rounding<Real>(
                              head, logit_error + in.weight_error / unit_roundoff<Real>)) +
                          on_sums * unit_roundoff<Real>;
  // A mean of the values is never off by more than their span.
  const double capped = head.output.wants_log_sum ? relative : std::min(relative, 2.01);
  return capped * size + static_cast<double>(std::numeric_limits<Real>::min());
}

/// The most that storing a number of up to this size in the head's output adds.
inline double storing_error(const Head& head, double size) {
  const ScalarTraits output = traits_of(head.output.rows.type);
  return output.unit_roundoff * size + output.smallest;
}

/// What an additive mask adds to exact_rounding(), relative to the sum of a whole row. Its terms
/// count from the row's largest, and one far below that leaves its key no weight.
template <class Real>
double mask_rounding(const Head& head, double logit_bound) {
  if (head.masks.additive.data == nullptr) return 0;
  return unit_roundoff<Real> * term_roundings<Real>(logit_bound, logit_bound);
}

}  // namespace fastrope::FASTROPE_DETAIL

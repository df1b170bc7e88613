// The bound on the gradients, from the errors of the weights. Proved in docs/bound.md, whose
// symbols the comments here use.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/backward_head.hpp"
#include "fastrope/methods/tiled/rounding.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Upper bounds on the numbers of one head.
struct GradientSizes {
  double upstream = 0;     // on ‖g‖₁
  double value = 0;        // on any entry of V
  double half_span = 0;    // of any column of V
  double output = 0;       // on any entry of the output, from the middle of its column of V
  double logit = 0;        // on scale · Σ |q||W||k|, with all that is added to it
  double weights = 1;      // on the 2-norms of W_t and of |W_t|
  double query_norm = 0;   // after rotation, as are the rest
  double key_norm = 0;     // from the keys' centre
  double inlier_norm = 0;  // the same, of the keys that a polynomial takes
  double key_centre_norm = 0;
  /// 1 if the loss has a gradient γ by a log-sum-exp, else 0. In s_ij, γ acts as one more entry of
  /// g whose value lies this far from its output.
  double log_sum_value = 0;
};

class GradientBound {
 public:
  GradientBound() = default;

  /// `in_double` is the precision of the pairs that are computed exactly. `centring` bounds the
  /// rounding of a logit that a polynomial sees.
  GradientBound(const BackwardHead& backward, const GradientSizes& sizes, bool in_double,
                double centring = 0) {
    const Head& head = *backward.head;
    const double forward = backward.forward_error;
    const double roundoff = in_double ? unit_roundoff<double> : unit_roundoff<float>;
    const auto tokens = static_cast<double>(head.m() + head.n());
    const auto chains = static_cast<double>(128 + longest_chain(head)) +
                        (head.weights.is_rotary ? 0 : 1536 * static_cast<double>(head.d()));
    const double rounding =
        (in_double
             ? exact_rounding<double>(head, sizes.logit) + mask_rounding<double>(head, sizes.logit)
             : exact_rounding<float>(head, sizes.logit) + mask_rounding<float>(head, sizes.logit)) +
        roundoff * (chains + 4 * (sizes.logit + std::log(tokens) + 70)) +
        unit_roundoff<double> * static_cast<double>(head.id.heads_per_key) * (tokens / 16 + 1024);
    relative_ = std::expm1(forward + relative_shift(2 * centring + rounding));
    const double value = std::max(sizes.value, sizes.log_sum_value) + forward;
    const double difference = forward + 2 * roundoff * static_cast<double>(head.dv() + 4) * value;
    // A sink draws the output towards 0, which may lie outside the range of the values.
    const bool has_sink = head.logits.sink > -infinity;
    const double output = has_sink ? sizes.output : std::min(sizes.output, sizes.half_span);
    spread_ =
        std::max(std::max(sizes.half_span + output, sizes.log_sum_value) + difference, 1e-300);
    logit_error_ = relative_ * spread_ + (1 + relative_) * difference;

    const double lever = std::abs(head.logits.scale) * sizes.weights;
    const double by_keys = lever * head.weights.queries.gain();
    const double by_queries = lever * head.weights.keys.gain() * sizes.query_norm;
    const double centred_key = 64 * roundoff * (sizes.key_norm + sizes.key_centre_norm);
    query_error_ = by_keys * (1 + relative_) *
                   (logit_error_ * sizes.key_norm + (spread_ + difference) * centred_key);
    if (has_sink) {
      query_error_ +=
          by_keys * sizes.key_centre_norm * (relative_ * value + (1 + relative_) * difference);
    }
    query_error_per_excess_ = by_keys * spread_ * (sizes.inlier_norm + centred_key);
    key_error_per_weight_ = std::max(by_queries * logit_error_, relative_) * (1 + relative_);
    key_error_per_excess_ = std::max(by_queries * spread_, 1.0);
    underflow_ = (in_double ? 0x1p-890 : 0x1p-90) * tokens * (1 + sizes.upstream * (1 + spread_)) *
                 (1 + by_queries + by_keys * sizes.key_norm + lever);
  }

  /// H: bounds |v − centre| + |output − centre|.
  double spread() const { return spread_; }

  /// Of any entry of a row of dQ, given its ‖g‖₁ and its sum of the polynomials' errors U.
  double of_query(double size, double excess) const {
    return size * (query_error_ + query_error_per_excess_ * excess);
  }

  /// The error of any entry of dK_j or dV_j is at most the sum, over the queries, of ‖g_i‖₁ times
  /// key_error_per_weight() · P_ij + key_error_per_excess() · U_ij.
  double key_error_per_weight() const { return key_error_per_weight_; }
  double key_error_per_excess() const { return key_error_per_excess_; }

  /// What weights and products too small to keep may add to either.
  double underflow() const { return underflow_; }

 private:
  double relative_ = 0;     // δ
  double spread_ = 0;       // H
  double logit_error_ = 0;  // λ
  double query_error_ = 0;
  double query_error_per_excess_ = 0;
  double key_error_per_weight_ = 0;
  double key_error_per_excess_ = 0;
  double underflow_ = 0;
};

}  // namespace fastrope::FASTROPE_DETAIL

// What the planner decides for one head, and the rules that need no look at the data.
#pragma once

#include <memory>

#include "fastrope/core/report.hpp"
#include "fastrope/methods/fft/operands.hpp"

namespace fastrope::detail {

struct Decision {
  Plan plan;
  double cycles = 0;
  bool in_double = false;   // for tiled
  double exact_logits = 0;  // bounds scale · Σ |q||W||k| plus the bias
  std::unique_ptr<ExpansionPlan> approximation;
  Buffer<ValueColumn> values;  // with an approximation: the range of each column of V
};

/// Whether the rounding of tiled in float, as it is in practice, could come near a tolerance.
inline bool float_may_miss(double tolerance, double logit_bound, double largest_value) {
  return tolerance > 0 && tolerance < unit_roundoff<float> * (16 + 4 * logit_bound) * largest_value;
}

/// Why `method` does not apply to a head at any tolerance, or null.
inline const char* obstacle(const Head& head, Method method) {
  if (head.has_masks()) return "a mask is not a function of the lag";
  if (head.logits.soft_cap > 0) return "a soft cap is not part of the expansion";
  if (head.logits.sink > -infinity) return "a sink logit is not part of the expansion";
  if (method == Method::fft)
    return convolution_length(head) > max_fft_length ? "the transforms would be too long" : nullptr;
  if (!head.weights.is_rotary) return "general weights do not factor by position";
  if (head.logits.bias != nullptr) return "a bias by lag does not factor by position";
  return head.n() > 0 && head.band.highest < head.m() - 1
             ? "a left window is not a prefix of the keys"
             : nullptr;
}

inline const char* reason_without_planning(const Options& options) {
  if (options.method != Method::automatic) return "the caller asked for this method";
  return options.tolerance == 0 ? "a tolerance of 0 asks for the exact result"
                                : "an expansion costs more than it saves on so few queries";
}

}  // namespace fastrope::detail

// The sizes of the numbers in a head, on which every bound and every choice of a method rests.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/tiled/job.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Larger entries could overflow double once they are squared.
inline constexpr double largest_entry = 1e150;

/// What engine/survey.hpp finds in one pass over Q, K and V.
struct Survey {
  TokenBounds tokens;
  WeightNorms weights;
  /// The largest |V| is from this up to tokens.value. They differ only if a run stood in for the
  /// survey.
  double least_value = 0;
  double logit_bound = 0;
  double absolute_bound = 0;  // on scale · Σ |q||W||k|
  double largest_factor = 0;  // of a logit, the logit itself included
  bool needs_double = false;

  Survey() = default;

  Survey(const Head& head, const TokenBounds& bounds, const WeightNorms& norms)
      : tokens(bounds), weights(norms), least_value(bounds.value) {
    const double scale = std::abs(head.logits.scale);
    const double query = scale * tokens.query_norm;
    const double key = tokens.key_norm * weights.absolute;
    logit_bound = query * tokens.key_norm * weights.spectral;
    absolute_bound = query * key;
    largest_factor = absolute_bound;  // which is NaN if any factor is, and then stays so
    largest_factor = std::max(largest_factor, std::max(query, key));
    largest_factor = std::max(largest_factor, std::max(scale, weights.absolute));
    largest_factor = std::max(largest_factor, std::max(tokens.query_norm, tokens.key_norm));
    needs_double = head.has_double() || !fits_float();
  }

  bool fits_float() const { return !(largest_factor > 1e18 || tokens.value > 1e18); }
  bool logits_fit() const { return largest_factor <= 1e300; }
};

}  // namespace fastrope::FASTROPE_DETAIL

// The degree that a stream's declared bounds call for. Saved states depend on this rule.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/core/limits.hpp"
#include "fastrope/core/options.hpp"
#include "fastrope/core/stream_options.hpp"
#include "fastrope/expansion/remez.hpp"
#include "fastrope/position/rotator.hpp"

namespace fastrope::detail {

/// Norms may pass their declared bounds by this factor: vectors normalised in float do.
inline constexpr double norm_slack = 1 + 1e-6;

struct StreamSizing {
  double gain;  // at most the factor by which rotating lengthens a token
  double radius;
  double delta;    // the relative error left to the polynomial; a tenth is kept for rounding
  int degree = 0;  // past limits::degree if none will do

  StreamSizing(const StreamOptions& options, Index d, const Rotary& rope)
      : gain(TokenPositions{&rope}.gain()) {
    const double scale = std::abs(options.scale.value_or(default_scale(d)));
    radius =
        std::max(scale * options.query_norm * options.key_norm * gain * gain * (1 + 1e-5), 1e-100);
    delta = std::min(0.9 * options.tolerance / (options.value_span / 2 + options.tolerance), 0.25);
    while (degree <= limits::degree && !(1.03 * minimax_error_estimate(radius, degree) <= delta))
      ++degree;
  }

  /// The widest interval that a lower degree serves as well.
  double radius_for(int lower) const {
    if (lower == degree) return radius;
    return std::pow(delta / (1.03 * minimax_error_estimate(1, lower)), 1.0 / (lower + 1));
  }
};

}  // namespace fastrope::detail

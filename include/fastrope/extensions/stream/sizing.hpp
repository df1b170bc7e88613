// The degree that a stream's declared bounds call for. Saved states depend on this rule.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/core/limits.hpp"
#include "fastrope/core/options.hpp"
#include "fastrope/core/stream_options.hpp"
#include "fastrope/expansion/remez.hpp"
#include "fastrope/position/rotator.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Norms may pass their declared bounds by this factor: vectors normalised in float do.
inline constexpr double norm_slack = 1 + 1e-6;

/// A state's sums are taken about its first value, and a merge moves them to another such centre.
/// Both lie within the values' range, which magnifies their rounding by less than this.
inline constexpr double stream_recentring = 4;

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

  /// The rounding in double that a declaration must leave room for, per unit of the values' span.
  /// Each row is bounded by its own count; this one is fixed, so that a saved state always opens.
  double rounding(Index terms) const {
    const Index roundings = 8 * Index{degree} + std::min<Index>(terms, 128) + terms / 128 + 224;
    return 2.02 * stream_recentring * 0x1p-53 * static_cast<double>(roundings) *
           std::exp(2 * radius);
  }

  /// The widest interval that a lower degree serves as well.
  double radius_for(int lower) const {
    if (lower == degree) return radius;
    return std::pow(delta / (1.03 * minimax_error_estimate(1, lower)), 1.0 / (lower + 1));
  }
};

}  // namespace fastrope::FASTROPE_DETAIL

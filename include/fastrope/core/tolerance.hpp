// The error that the options allow a head, which may depend on the size of its values.
#pragma once

#include "fastrope/core/options.hpp"

namespace fastrope::FASTROPE_DETAIL {

struct Tolerance {
  double absolute = 0;
  double relative = 0;

  static Tolerance of(const Options& options) {
    return {options.tolerance, options.relative_tolerance};
  }

  /// False asks for the exact result.
  bool any() const { return absolute > 0 || relative > 0; }

  /// The error that is allowed where the largest magnitude in V is `value`. It is always finite.
  double at(double value) const {
    constexpr double largest = 1.7976931348623157e308;
    const double error = absolute + relative * value;
    return error > largest ? largest : error;
  }
};

}  // namespace fastrope::FASTROPE_DETAIL

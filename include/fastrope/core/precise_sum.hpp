// A sum that keeps what rounding takes from it.
#pragma once

#include "fastrope/detail/config.hpp"

namespace fastrope::detail {

/// The sum is rounded + residual. Each addition's error is recovered exactly, by Knuth's two-sum,
/// so the error does not grow with the number of terms. The terms must be finite.
template <class Real>
struct PreciseSum {
  Real rounded = 0;
  Real residual = 0;

  void add(Real term) {
    const Real next = rounded + term;
    const Real taken = next - rounded;
    residual += (rounded - (next - taken)) + (term - taken);
    rounded = next;
  }

  Real value() const { return rounded + residual; }

  /// The same sum, with a residual of at most half the last place of the rounded part.
  PreciseSum normalised() const {
    PreciseSum sum{rounded};
    sum.add(residual);
    return sum;
  }

  /// How far this is above another sum, however large both are.
  Real lead_over(const PreciseSum& other) const {
    return (rounded - other.rounded) + (residual - other.residual);
  }
};

}  // namespace fastrope::detail

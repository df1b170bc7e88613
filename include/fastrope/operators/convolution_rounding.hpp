// The bound on the rounding of a convolution by FFT.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/detail/scalar_type.hpp"

namespace fastrope::detail {

/// An entry of a convolution by FFT is off by at most this times the 2-norms of its two operands.
/// `other_roundings` counts those that the caller adds. The model is stated in docs/bound.md.
template <class Real>
double convolution_rounding(Index length, double other_roundings) {
  return unit_roundoff<Real> * (16 * std::log2(static_cast<double>(length)) + other_roundings);
}

/// At least the 2-norm of the entries, even if their squares overflow or underflow. Not finite if
/// an entry is not.
template <class Real>
double norm_bound(const Real* entries, Index count) {
  constexpr double slack = 1 + 0x1p-19;  // for the rounding of up to 2³³ additions
  double squares = 0;
  for (Index i = 0; i < count; ++i) squares += double{entries[i]} * double{entries[i]};
  if (std::isnan(squares) || (squares > 1e-200 && squares < 1e200))
    return std::sqrt(squares) * slack;
  double largest = 0;
  for (Index i = 0; i < count; ++i) largest = std::max(largest, std::abs(double{entries[i]}));
  if (largest == 0) return 0;
  squares = 0;
  for (Index i = 0; i < count; ++i) {
    const double scaled = double{entries[i]} / largest;
    squares += scaled * scaled;
  }
  return largest * std::sqrt(squares) * slack;
}

}  // namespace fastrope::detail

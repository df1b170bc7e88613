// A sum that keeps what rounding takes from it, and the joining of two log-sum-exps held that way.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>

#include "fastrope/detail/config.hpp"

namespace fastrope::FASTROPE_DETAIL {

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

inline constexpr double infinity = std::numeric_limits<double>::infinity();

/// The logarithm of the weight of some keys. It is −∞ if there are none.
using LogSum = PreciseSum<double>;

/// A stored log-sum-exp with its residual. The caller may have changed the first, so a residual
/// that is not below its last place cannot belong to it, and is left out.
inline LogSum stored_log_sum(const double* log_sums, const double* residuals, Index row) {
  if (residuals == nullptr || !std::isnormal(log_sums[row])) return {log_sums[row]};
  std::uint64_t bits = 0;
  std::memcpy(&bits, log_sums + row, sizeof bits);
  bits &= std::uint64_t{0x7FF} << 52;  // the exponent alone
  double leading_place = 0;
  std::memcpy(&leading_place, &bits, sizeof bits);
  return {log_sums[row], std::abs(residuals[row]) < 0x1p-52 * leading_place ? residuals[row] : 0};
}

/// The weight of two sets of keys together, and the share of it that each has.
struct JoinedWeight {
  double first = 0;
  double second = 0;
  LogSum total;
};

[[gnu::noinline]] inline JoinedWeight join(const LogSum& first, const LogSum& second) {
  if (first.rounded == -infinity) return {0, 1, second};
  if (second.rounded == -infinity) return {1, 0, first};
  const double lead = first.lead_over(second);
  const double ratio = std::exp(-std::abs(lead));
  LogSum total = lead >= 0 ? first : second;
  total.add(std::log1p(ratio));
  return {(lead >= 0 ? 1 : ratio) / (1 + ratio), (lead >= 0 ? ratio : 1) / (1 + ratio),
          total.normalised()};
}

}  // namespace fastrope::FASTROPE_DETAIL

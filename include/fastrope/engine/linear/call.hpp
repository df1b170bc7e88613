// What both kinds of linear attention share: the resolved call, and the division by a row sum.
#pragma once

#include <algorithm>
#include <cmath>
#include <type_traits>

#include "fastrope/expansion/entrywise.hpp"

namespace fastrope::detail::linear {

inline constexpr double roundoff = unit_roundoff<double>;

/// double, named so that only a file that calls linear attention compiles its Eigen expressions.
template <class Scalar>
using Wide = std::common_type_t<Scalar, double>;

/// A sum whose error does not grow with the number of terms (Knuth's two-sum).
class CompensatedSum {
 public:
  void add(double term) {
    const double next = sum_ + term;
    const double taken = next - sum_;
    lost_ += (sum_ - (next - taken)) + (term - taken);
    sum_ = next;
  }
  double value() const { return sum_ + lost_; }

 private:
  double sum_ = 0;
  double lost_ = 0;
};

/// What a call has resolved, and where its rows go.
template <class Scalar>
struct Call {
  /// Row i sees the keys before this one.
  Index keys_seen(Index i) const {
    return std::clamp<Index>(i + lags.offset - lags.first + 1, 0, lags.count > 0 ? keys : 0);
  }

  /// Stores weighted / sum, given a bound on the rounding error of the sum.
  template <class Row>
  void store(Index i, const Row& weighted, double sum, double noise) const {
    if (std::isfinite(noise) && std::abs(sum) <= noise) {
      fail("the row sum of row ", i, " vanishes: it is ", sum, " with rounding noise ", noise,
           ", and linear attention divides by it");
    }
    output.row(i) = (weighted / sum).template cast<Scalar>();
    if (!std::isfinite(noise) || !has_finite_entries(output.row(i))) {
      fail("row ", i, " of linear attention overflows; scale down Q, K or V");
    }
  }

  VisibleLags lags;
  Index keys;
  double scale;
  DenseMatrix<Scalar>& output;
};

}  // namespace fastrope::detail::linear

// The paper's general weights: one sparse matrix W_t for each lag t.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <cmath>
#include <type_traits>
#include <utility>
#include <vector>

#include "fastrope/core/errors.hpp"
#include "fastrope/core/limits.hpp"

namespace fastrope {

/// The (query coordinate, key coordinate) places where W_t may be non-zero.
using Support = std::vector<std::pair<Index, Index>>;

namespace detail {

inline void check_support(Index d, const Support& support) {
  require_between("the weights' dimension d", d, 0, limits::coordinates);
  for (std::size_t s = 0; s < support.size(); ++s) {
    const auto [a, b] = support[s];
    if (std::min(a, b) < 0 || std::max(a, b) >= d) {
      fail("support[", s, "] is (", a, ", ", b, "); coordinates must lie in [0, ", d, ")");
    }
  }
  Support sorted = support;
  std::sort(sorted.begin(), sorted.end());
  const auto twice = std::adjacent_find(sorted.begin(), sorted.end());
  if (twice != sorted.end()) {
    fail("support holds (", twice->first, ", ", twice->second, ") twice; none may be repeated");
  }
}

}  // namespace detail

/// Gives the logit scale · qᵀ W_t k. Owns a copy of its table; immutable and safe to share.
template <class Scalar>
class RelativeWeights {
  static_assert(std::is_same_v<Scalar, float> || std::is_same_v<Scalar, double>,
                "RelativeWeights holds float or double");

 public:
  using Table = Eigen::Matrix<Scalar, Eigen::Dynamic, Eigen::Dynamic>;

  /// table(r, s) is entry support[s] of the d × d matrix W at lag first_lag + r. Throws
  /// InvalidArgument for a support entry that is out of range or repeated, a table of another
  /// width than the support, or an entry that is not finite.
  template <class Derived>
  RelativeWeights(Index d, Support support, Index first_lag, const Eigen::DenseBase<Derived>& table)
      : dimension_(d),
        support_(std::move(support)),
        first_lag_(first_lag),
        table_(table.derived().template cast<Scalar>()) {
    detail::check_support(d, support_);
    detail::require_between("first_lag", first_lag, -limits::position, limits::position);
    if (table_.cols() != detail::length(support_)) {
      detail::fail("table has ", table_.cols(), " columns; it needs one for each of the ",
                   support_.size(), " entries of support");
    }
    for (Index at = 0; at < table_.size(); ++at) {
      if (std::isfinite(table_(at))) continue;
      detail::fail("table(", at % table_.rows(), ", ", at / table_.rows(), ") is ", table_(at),
                   "; it must be finite in the weights' scalar type");
    }
  }

  Index dimension() const { return dimension_; }
  const Support& support() const { return support_; }
  Index first_lag() const { return first_lag_; }
  Index last_lag() const { return first_lag_ + table_.rows() - 1; }
  const Table& table() const { return table_; }

 private:
  Index dimension_;
  Support support_;
  Index first_lag_;
  Table table_;
};

}  // namespace fastrope

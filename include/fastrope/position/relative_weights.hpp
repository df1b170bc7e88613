// The paper's general weights: one sparse matrix W_t for each lag t.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <atomic>
#include <cmath>
#include <memory>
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

struct RotaryPieces;
struct WeightsAccess;

/// Weights by a formula. Their table is built when it is first asked for, and then kept.
template <class Table>
class WeightFormula {
 public:
  WeightFormula() = default;
  WeightFormula(const WeightFormula&) = delete;
  WeightFormula& operator=(const WeightFormula&) = delete;
  virtual ~WeightFormula() { delete table_.load(); }

  /// Null if the weights are not rotary in pieces.
  virtual const RotaryPieces* pieces() const = 0;

  bool has_table() const { return table_.load() != nullptr; }

  /// Threads that ask at once may each build one, and all get the same. So there is no lock that a
  /// fork() could leave held.
  const Table& table() const {
    const Table* kept = table_.load();
    if (kept != nullptr) return *kept;
    auto fresh = std::make_unique<const Table>(tabulate());
    return table_.compare_exchange_strong(kept, fresh.get()) ? *fresh.release() : *kept;
  }

 private:
  virtual Table tabulate() const = 0;

  mutable std::atomic<const Table*> table_{nullptr};
};

}  // namespace detail

/// Gives the logit scale · qᵀ W_t k. Owns a copy of its table, or the formula of ready-made
/// weights; immutable and safe to share.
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
  Index last_lag() const { return first_lag_ + (formula_ ? formula_lags_ : table_.rows()) - 1; }
  /// Ready-made weights build it at the first call, at O(d) a lag, and share it with their copies.
  const Table& table() const { return formula_ ? formula_->table() : table_; }

 private:
  friend struct detail::WeightsAccess;

  Index dimension_;
  Support support_;
  Index first_lag_;
  Table table_;
  std::shared_ptr<const detail::WeightFormula<Table>> formula_;  // in place of table_
  Index formula_lags_ = 0;
};

namespace detail {

struct WeightsAccess {
  template <class Scalar, class Formula>
  static RelativeWeights<Scalar> from_formula(Index d, Support support, Index first_lag,
                                              Index last_lag, std::shared_ptr<Formula> formula) {
    const typename RelativeWeights<Scalar>::Table no_rows(0, length(support));
    RelativeWeights<Scalar> weights(d, std::move(support), first_lag, no_rows);
    weights.formula_ = std::move(formula);
    weights.formula_lags_ = last_lag - first_lag + 1;
    return weights;
  }

  template <class Scalar>
  static const RotaryPieces* pieces_of(const RelativeWeights<Scalar>& weights) {
    return weights.formula_ ? weights.formula_->pieces() : nullptr;
  }

  template <class Scalar>
  static bool has_table(const RelativeWeights<Scalar>& weights) {
    return !weights.formula_ || weights.formula_->has_table();
  }
};

}  // namespace detail

}  // namespace fastrope

// The paper's general weights: one sparse matrix W_t for each lag t.
#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <type_traits>
#include <utility>
#include <vector>

#include "fastrope/core/errors.hpp"
#include "fastrope/core/lags.hpp"
#include "fastrope/core/limits.hpp"
#include "fastrope/detail/arithmetic.hpp"
#include "fastrope/detail/buffer.hpp"
#include "fastrope/detail/eigen.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {

/// The (query coordinate, key coordinate) places where W_t may be non-zero.
using Support = std::vector<std::pair<Index, Index>>;

}  // namespace FASTROPE_RELEASE

namespace FASTROPE_DETAIL {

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

/// Where the entries of some weights come from: a stored table, or a formula. The classes behind it
/// own an Eigen matrix, and the virtual calls keep that with the source file that made it.
class WeightSource {
 public:
  WeightSource() = default;
  WeightSource(const WeightSource&) = delete;
  WeightSource& operator=(const WeightSource&) = delete;
  virtual ~WeightSource() = default;

  /// The address of a RelativeWeights::Table. A formula builds it at the first call, and keeps it.
  virtual const void* whole_table() const = 0;
  /// The rows of some lags, which the weights must have. A formula may write them to `room`.
  virtual ConstTensorView rows(LagRange lags, Buffer<char>& room) const = 0;
  virtual bool has_table() const { return true; }
  /// Null if the weights are not rotary in pieces.
  virtual const RotaryPieces* pieces() const { return nullptr; }
};

inline namespace FASTROPE_EIGEN {

template <class Table>
ConstTensorView rows_of_table(const Table& table, Index first_lag, LagRange lags) {
  const auto* const first = table.size() > 0 ? &table(lags.first - first_lag, 0) : nullptr;
  return {first, Shape{1, 1, lags.last + 1 - lags.first, table.cols()},
          Strides{0, 0, table.rowStride(), table.colStride()}};
}

template <class Table>
class StoredWeights final : public WeightSource {
 public:
  template <class Derived>
  StoredWeights(Index first_lag, const Eigen::DenseBase<Derived>& table) : first_lag_(first_lag) {
    const auto& entries = stored(table);
    allocate(table_, table.rows(), table.cols());
    for (Index s = 0; s < table.cols(); ++s) {
      for (Index r = 0; r < table.rows(); ++r) {
        table_(r, s) = static_cast<typename Table::Scalar>(entries.coeff(r, s));
        if (std::isfinite(table_(r, s))) continue;
        fail("table(", r, ", ", s, ") is ", table_(r, s),
             "; it must be finite in the weights' scalar type");
      }
    }
  }

  const void* whole_table() const override { return &table_; }
  ConstTensorView rows(LagRange lags, Buffer<char>&) const override {
    return rows_of_table(table_, first_lag_, lags);
  }

 private:
  Index first_lag_;
  Table table_;
};

}  // namespace FASTROPE_EIGEN
}  // namespace FASTROPE_DETAIL

inline namespace FASTROPE_RELEASE {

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
  FASTROPE_PER_EIGEN RelativeWeights(Index d, Support support, Index first_lag,
                                     const Eigen::DenseBase<Derived>& table)
      : dimension_(d), support_(std::move(support)), lags_{first_lag, first_lag} {
    const detail::DefaultArithmetic arithmetic;
    detail::check_support(d, support_);
    detail::require_between("first_lag", first_lag, -limits::position, limits::position);
    if (table.cols() != detail::length(support_)) {
      detail::fail("table has ", table.cols(), " columns; it needs one for each of the ",
                   support_.size(), " entries of support");
    }
    lags_.last = first_lag + table.rows() - 1;
    source_ = std::make_shared<detail::StoredWeights<Table>>(first_lag, table);
  }

  /// Copies share the table. A move is a copy, so that no weights are ever without one.
  RelativeWeights(const RelativeWeights&) = default;
  RelativeWeights& operator=(const RelativeWeights&) = default;

  Index dimension() const { return dimension_; }
  const Support& support() const { return support_; }
  Index first_lag() const { return lags_.first; }
  Index last_lag() const { return lags_.last; }
  /// Ready-made weights build it at the first call, at O(d) a lag, and share it with their copies.
  const Table& table() const { return *static_cast<const Table*>(source_->whole_table()); }

 private:
  friend struct detail::WeightsAccess;

  RelativeWeights(std::shared_ptr<const detail::WeightSource> source, Index d, Support support,
                  detail::LagRange lags)
      : dimension_(d), support_(std::move(support)), lags_(lags), source_(std::move(source)) {}

  Index dimension_;
  Support support_;
  detail::LagRange lags_;
  std::shared_ptr<const detail::WeightSource> source_;
};

}  // namespace FASTROPE_RELEASE

namespace FASTROPE_DETAIL {

struct WeightsAccess {
  template <class Scalar>
  static RelativeWeights<Scalar> from(std::shared_ptr<const WeightSource> source, Index d,
                                      Support support, LagRange lags) {
    return {std::move(source), d, std::move(support), lags};
  }

  template <class Scalar>
  static const WeightSource& source_of(const RelativeWeights<Scalar>& weights) {
    return *weights.source_;
  }
};

}  // namespace FASTROPE_DETAIL
}  // namespace fastrope

// A bias on the logits that depends on the head and the lag alone: a table, ALiBi or T5's buckets.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <cmath>
#include <memory>
#include <utility>
#include <vector>

#include "fastrope/core/errors.hpp"
#include "fastrope/core/limits.hpp"

namespace fastrope {

class LagBias;

namespace detail {

/// One head of a LagBias, unchecked, for inner loops. It has a table or a slope, never both.
struct HeadBias {
  const double* table;  // lags past either end take that end's entry
  Index rows;
  Index first_lag;
  double slope;

  double at(Index lag) const {
    return table[std::clamp<Index>(lag - first_lag, 0, rows - 1)] -
           slope * std::abs(static_cast<double>(lag));
  }

  /// Over the lags first, …, last.
  double largest(Index first, Index last) const {
    double found = std::max({at(first), at(last), at(std::clamp<Index>(0, first, last))});
    for (Index lag = std::max(first, first_lag); lag <= std::min(last, first_lag + rows - 1); ++lag)
      found = std::max(found, at(lag));
    return found;
  }

  /// out[j] is the bias at lag top − j, less the offset, and at least `least`.
  template <class Real>
  void tabulate(Index top, Index count, double offset, double least, Real* out) const {
    if (slope == 0) {
      for (Index j = 0; j < count; ++j) {
        const double entry = table[std::clamp<Index>(top - j - first_lag, 0, rows - 1)];
        out[j] = static_cast<Real>(std::max(entry - offset, least));
      }
      return;
    }
    // In fixed steps, which compilers vectorise. `out` has room for a whole last step.
    constexpr int step = 8;
    const double gain = -slope;
    for (Index j = 0; j < count; j += step) {
      const auto lag = static_cast<double>(top - j);
      for (int k = 0; k < step; ++k) {
        const double term = gain * std::abs(lag - k) - offset;
        out[j + k] = static_cast<Real>(term > least ? term : least);
      }
    }
  }
};

inline HeadBias bias_of_head(const LagBias& bias, Index head);

}  // namespace detail

/// Immutable, and cheap to copy. A bias with one head serves every head.
/// Each way to make one throws InvalidArgument for an empty or non-finite argument.
class LagBias {
 public:
  /// table(r, h) is the bias of head h at lag first_lag + r. A lag that a call needs and the table
  /// lacks is an error.
  template <class Derived>
  LagBias(Index first_lag, const Eigen::DenseBase<Derived>& table)
      : LagBias(first_lag, Eigen::MatrixXd(table.derived().template cast<double>()), false) {}

  /// ALiBi: −slopes[h] · |t|.
  static LagBias alibi_with_slopes(const std::vector<double>& slopes) {
    for (std::size_t h = 0; h < slopes.size(); ++h) {
      if (std::abs(slopes[h]) <= 1e290) continue;  // so that no lag overflows it
      detail::fail("slopes[", h, "] is ", slopes[h], "; it must be finite, and within 1e290");
    }
    detail::require_between("the number of slopes", detail::length(slopes), 1, limits::heads);
    LagBias bias(0, Eigen::MatrixXd::Zero(1, detail::length(slopes)), true);
    bias.slopes_ = slopes;
    return bias;
  }

  /// ALiBi with the slopes of its paper, as BLOOM has them: 2^(−8(h+1)/p) for the largest power of
  /// two p ≤ heads, then every other slope of 2p heads.
  static LagBias alibi(Index heads) {
    detail::require_between("heads", heads, 1, limits::heads);
    const double p = std::exp2(std::floor(std::log2(static_cast<double>(heads))));
    std::vector<double> slopes;
    for (Index head = 0; head < heads; ++head) {
      const auto h = static_cast<double>(head);
      slopes.push_back(std::exp2(-8 * (h < p ? h + 1 : h - p + 0.5) / p));
    }
    return alibi_with_slopes(slopes);
  }

  /// T5: buckets(b, h) is the learned bias of bucket b and head h. Half the buckets of a direction
  /// hold one distance each, and the rest grow geometrically up to max_distance.
  template <class Derived>
  static LagBias t5(const Eigen::DenseBase<Derived>& buckets, bool bidirectional,
                    Index max_distance = 128) {
    const Index count = bidirectional ? buckets.rows() / 2 : buckets.rows();
    detail::require_between("the number of buckets in a direction", count, 2, Index{1} << 20);
    detail::require_between("max_distance", max_distance, count / 2 + 1, Index{1} << 24);
    const Eigen::MatrixXd values = buckets.derived().template cast<double>();
    Eigen::MatrixXd table(2 * max_distance + 1, values.cols());
    for (Index lag = -max_distance; lag <= max_distance; ++lag) {
      Index bucket = t5_bucket(std::max<Index>(lag, 0), count, max_distance);
      if (bidirectional && lag < 0) bucket = count + t5_bucket(-lag, count, max_distance);
      table.row(lag + max_distance) = values.row(bucket);
    }
    return {-max_distance, std::move(table), true};
  }

  Index heads() const { return table_->cols(); }
  Index first_lag() const { return unbounded_ ? -2 * limits::position : first_lag_; }
  Index last_lag() const {
    return unbounded_ ? 2 * limits::position : first_lag_ + table_->rows() - 1;
  }

  /// The bias of a head at a lag. Throws InvalidArgument if it has no such head or lag.
  double operator()(Index head, Index lag) const {
    if (heads() == 1) head = 0;
    detail::require_between("the bias's head", head, 0, heads() - 1);
    detail::require_between("the bias's lag", lag, first_lag(), last_lag());
    return detail::bias_of_head(*this, head).at(lag);
  }

 private:
  friend detail::HeadBias detail::bias_of_head(const LagBias& bias, Index head);

  LagBias(Index first_lag, Eigen::MatrixXd table, bool unbounded)
      : first_lag_(first_lag), unbounded_(unbounded) {
    detail::require_between("first_lag", first_lag, -limits::position, limits::position);
    if (table.size() == 0) {
      detail::fail("the bias table is ", table.rows(), " x ", table.cols(), "; it needs an entry");
    }
    for (Index at = 0; at < table.size(); ++at) {
      if (std::isfinite(table(at))) continue;
      detail::fail("the bias of head ", at / table.rows(), " at lag ",
                   first_lag + at % table.rows(), " is ", table(at), "; it must be finite");
    }
    table_ = std::make_shared<const Eigen::MatrixXd>(std::move(table));
  }

  // In float, as the models were trained: a distance on the edge of a bucket depends on it.
  static Index t5_bucket(Index distance, Index count, Index max_distance) {
    const Index single = count / 2;
    if (distance < single) return distance;
    const auto range = std::log(static_cast<double>(max_distance) / static_cast<double>(single));
    const float share = std::log(static_cast<float>(distance) / static_cast<float>(single)) /
                        static_cast<float>(range);
    return std::min(count - 1,
                    single + static_cast<Index>(share * static_cast<float>(count - single)));
  }

  Index first_lag_;
  bool unbounded_;  // lags past either end of the table take that end's row
  std::shared_ptr<const Eigen::MatrixXd> table_;
  std::vector<double> slopes_;
};

inline detail::HeadBias detail::bias_of_head(const LagBias& bias, Index head) {
  if (bias.heads() == 1) head = 0;
  const Index rows = bias.table_->rows();
  return {bias.table_->data() + head * rows, rows, bias.first_lag_,
          bias.slopes_.empty() ? 0 : bias.slopes_[to_size(head)]};
}

}  // namespace fastrope

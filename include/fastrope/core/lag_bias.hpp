// A bias on the logits that depends on the head and the lag alone: a table on a line or on a grid,
// ALiBi or T5's buckets.
#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <utility>
#include <vector>

#include "fastrope/core/errors.hpp"
#include "fastrope/core/grid.hpp"
#include "fastrope/core/limits.hpp"
#include "fastrope/detail/arithmetic.hpp"
#include "fastrope/detail/eigen.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {

class LagBias;

}  // namespace FASTROPE_RELEASE

namespace FASTROPE_DETAIL {

/// One head of a LagBias, unchecked, for inner loops. It has a table or a slope, never both.
struct HeadBias {
  const double* table;  // lags past either end take that end's entry
  Index rows;
  Index first_lag;
  double slope;
  const Grid* grid;  // null on a line. On a grid, a lag is the difference of two places.
  bool is_table;     // the caller gave an entry for each lag
  double largest_entry;

  double at(Index lag) const {
    return table[std::clamp<Index>(lag - first_lag, 0, rows - 1)] -
           slope * std::abs(static_cast<double>(lag));
  }

  /// Over the lags first, …, last; on a grid, over all.
  double largest(Index first, Index last) const {
    if (grid != nullptr) return largest_entry;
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

}  // namespace FASTROPE_DETAIL

inline namespace FASTROPE_RELEASE {

/// Immutable, and cheap to copy. A bias with one head serves every head.
/// Each way to make one throws InvalidArgument for an empty or non-finite argument.
class LagBias {
 public:
  /// table(r, h) is the bias of head h at lag first_lag + r. A lag that a call needs and the table
  /// lacks is an error.
  template <class Derived>
  FASTROPE_PER_EIGEN LagBias(Index first_lag, const Eigen::DenseBase<Derived>& table)
      : LagBias(first_lag, table.rows(), table.cols(), by_columns(table), false) {}

  /// The queries and the keys are both the cells of a grid of one to three axes, in row-major
  /// order. The table has a column for each head, and a row for each offset, query minus key. The
  /// offsets are in row-major order too, from 1 − extent to extent − 1 on each axis, as Swin stores
  /// them. For operator(), an offset's lag is its row's index less (rows − 1) / 2. Positions and
  /// query_offset do not change the bias.
  template <class Derived>
  FASTROPE_PER_EIGEN static LagBias on_grid(const std::vector<Index>& extents,
                                            const Eigen::DenseBase<Derived>& table) {
    const detail::Grid grid = checked_grid(extents, table.rows());
    return LagBias(-(table.rows() / 2), table.rows(), table.cols(), by_columns(table), false)
        .with_grid(grid);
  }

  /// ALiBi: −slopes[h] · |t|.
  static LagBias alibi_with_slopes(const std::vector<double>& slopes) {
    const detail::DefaultArithmetic arithmetic;
    for (std::size_t h = 0; h < slopes.size(); ++h) {
      if (std::abs(slopes[h]) <= 1e290) continue;  // so that no lag overflows it
      detail::fail("slopes[", h, "] is ", slopes[h], "; it must be finite, and within 1e290");
    }
    detail::require_between("the number of slopes", detail::length(slopes), 1, limits::heads);
    LagBias bias(0, 1, detail::length(slopes), std::vector<double>(slopes.size()), true);
    bias.slopes_ = slopes;
    return bias;
  }

  /// ALiBi with the slopes of its paper, as BLOOM has them: 2^(−8(h+1)/p) for the largest power of
  /// two p ≤ heads, then every other slope of 2p heads.
  static LagBias alibi(Index heads) {
    detail::require_between("heads", heads, 1, limits::heads);
    const detail::DefaultArithmetic arithmetic;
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
  FASTROPE_PER_EIGEN static LagBias t5(const Eigen::DenseBase<Derived>& buckets, bool bidirectional,
                                       Index max_distance = 128) {
    const Index count = bidirectional ? buckets.rows() / 2 : buckets.rows();
    detail::require_between("the number of buckets in a direction", count, 2, Index{1} << 20);
    detail::require_between("max_distance", max_distance, count / 2 + 1, Index{1} << 24);
    const detail::DefaultArithmetic arithmetic;
    const std::vector<double> values = by_columns(buckets);
    const Index rows = 2 * max_distance + 1;
    std::vector<double> table(detail::to_size(rows * buckets.cols()));
    for (Index lag = -max_distance; lag <= max_distance; ++lag) {
      Index bucket = t5_bucket(std::max<Index>(lag, 0), count, max_distance);
      if (bidirectional && lag < 0) bucket = count + t5_bucket(-lag, count, max_distance);
      for (Index head = 0; head < buckets.cols(); ++head)
        table.data()[head * rows + lag + max_distance] =
            values.data()[head * buckets.rows() + bucket];
    }
    return {-max_distance, rows, buckets.cols(), std::move(table), true};
  }

  Index heads() const { return heads_; }
  Index first_lag() const { return unbounded_ ? -2 * limits::position : first_lag_; }
  Index last_lag() const { return unbounded_ ? 2 * limits::position : first_lag_ + rows_ - 1; }

  /// The bias of a head at a lag. Throws InvalidArgument if it has no such head or lag.
  double operator()(Index head, Index lag) const {
    if (heads() == 1) head = 0;
    detail::require_between("the bias's head", head, 0, heads() - 1);
    detail::require_between("the bias's lag", lag, first_lag(), last_lag());
    return detail::bias_of_head(*this, head).at(lag);
  }

 private:
  friend detail::HeadBias detail::bias_of_head(const LagBias& bias, Index head);

  /// `table` has the rows of one head after those of another.
  LagBias(Index first_lag, Index rows, Index heads, std::vector<double> table, bool unbounded)
      : first_lag_(first_lag), rows_(rows), heads_(heads), unbounded_(unbounded) {
    const detail::DefaultArithmetic arithmetic;
    detail::require_between("first_lag", first_lag, -limits::position, limits::position);
    if (table.empty())
      detail::fail("the bias table is ", rows, " x ", heads, "; it needs an entry");
    for (Index at = 0; at < rows * heads; ++at) {
      const double entry = table[detail::to_size(at)];
      if (std::isfinite(entry)) continue;
      detail::fail("the bias of head ", at / rows, " at lag ", first_lag + at % rows, " is ", entry,
                   "; it must be finite");
    }
    table_ = std::make_shared<const std::vector<double>>(std::move(table));
  }

  static detail::Grid checked_grid(const std::vector<Index>& extents, Index rows) {
    using detail::Grid;
    detail::require_between("the number of extents", detail::length(extents), 1, Grid::most_axes);
    Grid grid;
    for (const Index extent : extents) {
      detail::require_between("an extent", extent, 1, Grid::most_cells);
      detail::require_between("the number of cells", grid.cells() * extent, 1, Grid::most_cells);
      // An axis of one cell changes no place, and the kernels are fastest on long rows.
      if (extent > 1) grid = {grid.height, grid.width, extent};
    }
    const Index offsets = (2 * grid.depth - 1) * grid.plane_stride();
    if (rows != offsets) {
      detail::fail("the bias table has ", rows, " rows; it needs one for each of the grid's ",
                   offsets, " offsets, the product of 2 * extent - 1");
    }
    return grid;
  }

  LagBias with_grid(const detail::Grid& grid) && {
    grid_ = grid;
    is_on_grid_ = true;
    largest_entries_ = std::vector<double>(detail::to_size(heads_));
    for (Index head = 0; head < heads_; ++head) {
      const double* const column = table_->data() + head * rows_;
      largest_entries_[detail::to_size(head)] = *std::max_element(column, column + rows_);
    }
    return std::move(*this);
  }

  template <class Derived>
  FASTROPE_PER_EIGEN static std::vector<double> by_columns(
      const Eigen::DenseBase<Derived>& matrix) {
    const detail::DefaultArithmetic arithmetic;
    const auto& entries = detail::stored(matrix);
    std::vector<double> columns;
    columns.reserve(detail::to_size(matrix.size()));
    for (Index c = 0; c < matrix.cols(); ++c) {
      for (Index r = 0; r < matrix.rows(); ++r)
        columns.push_back(static_cast<double>(entries.coeff(r, c)));
    }
    return columns;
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
  Index rows_;
  Index heads_;
  bool unbounded_;  // lags past either end of the table take that end's row
  std::shared_ptr<const std::vector<double>> table_;
  std::vector<double> slopes_;
  bool is_on_grid_ = false;
  detail::Grid grid_;
  std::vector<double> largest_entries_;  // on a grid, for each head
};

}  // namespace FASTROPE_RELEASE

inline detail::HeadBias detail::bias_of_head(const LagBias& bias, Index head) {
  if (bias.heads() == 1) head = 0;
  return {bias.table_->data() + head * bias.rows_,
          bias.rows_,
          bias.first_lag_,
          bias.slopes_.empty() ? 0 : bias.slopes_[to_size(head)],
          bias.is_on_grid_ ? &bias.grid_ : nullptr,
          !bias.unbounded_,
          bias.is_on_grid_ ? bias.largest_entries_[to_size(head)] : 0};
}

}  // namespace fastrope

// What a backward call is asked for, and what it returns.
#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "fastrope/core/report.hpp"
#include "fastrope/core/span.hpp"
#include "fastrope/core/view.hpp"
#include "fastrope/detail/eigen.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {

/// What is asked of a backward call beyond dQ, dK and dV from dO. An aggregate that may gain
/// members at its end.
struct GradientRequest {
  /// Also the gradient of the table of a RelativeWeights.
  bool table = false;
  /// Also the gradient of Options::sink_logits.
  bool sink_logits = false;
  /// The loss's gradient by each row's log-sum-exp, laid out as BatchResult::log_sum_exp. Empty if
  /// the loss depends on the output alone. An entry is not read where the log-sum-exp is −∞.
  std::vector<double> d_log_sum_exp{};
  /// A gradient that is too large for its type is written as an infinity, as a loss scaler expects,
  /// and the call does not throw. Where infinite terms of both signs meet, it is NaN.
  bool allow_overflow = false;
  /// Also the gradient of Options::lag_bias, which must have been made from a table, on a line or a
  /// grid.
  bool lag_bias = false;
};

/// Where a batched call writes: views with the shapes of Q, K and V, in any layouts and element
/// types. An aggregate that may gain members at its end.
struct GradientViews {
  TensorView dQ;
  TensorView dK;
  TensorView dV;
};

inline namespace FASTROPE_EIGEN {

/// What a single-head backward call returns. May gain members at its end.
template <class Scalar>
struct Gradients {
  Eigen::Matrix<Scalar, Eigen::Dynamic, Eigen::Dynamic> dQ;  ///< m × d
  Eigen::Matrix<Scalar, Eigen::Dynamic, Eigen::Dynamic> dK;  ///< n × d
  Eigen::Matrix<Scalar, Eigen::Dynamic, Eigen::Dynamic> dV;  ///< n × dv
  /// For fft and low_rank, no entry of dQ, dK or dV is off by more than its error_bound, which
  /// scales with dO and may exceed the tolerance. Its rounding_bound is always 0.
  Report report;
  /// If requested, shaped as RelativeWeights::table(); else empty.
  Eigen::MatrixXd d_table;
  /// If requested, as long as Options::sink_logits; else empty.
  std::vector<double> d_sink_logits;
  /// If requested, shaped as the table of Options::lag_bias; else empty.
  Eigen::MatrixXd d_lag_bias{};
};

/// What a batched backward call returns beside dQ, dK and dV. May gain members at its end.
struct BatchGradients {
  /// Laid out as in BatchResult. An error_bound covers the dQ of its query head, and the dK and dV
  /// of that head's key head.
  std::vector<Report> reports;
  Eigen::MatrixXd d_table;            ///< As in Gradients, summed over the batch and the heads.
  std::vector<double> d_sink_logits;  ///< As in Gradients, summed over the batch.
  /// As in Gradients, summed over the batch, and over the heads if the table has one column.
  Eigen::MatrixXd d_lag_bias{};
};

}  // namespace FASTROPE_EIGEN

}  // namespace FASTROPE_RELEASE

namespace FASTROPE_DETAIL {

/// BatchGradients as the engine makes them, which must not allocate an Eigen matrix.
struct GradientOutcomes {
  std::vector<Report> reports;
  std::vector<double> d_sink_logits;
  Index table_rows = 0;  // both are 0 unless the table's gradient is requested
  Index table_columns = 0;
  Span used_rows;          // of the table; the gradient of the others is 0
  Buffer<double> d_table;  // of those rows, column by column
  Index bias_heads = 0;
  Buffer<double> d_lag_bias;  // head by head
};

inline namespace FASTROPE_EIGEN {

inline BatchGradients gradients_of(GradientOutcomes outcomes) {
  BatchGradients result{std::move(outcomes.reports), {}, std::move(outcomes.d_sink_logits)};
  allocate(result.d_table, outcomes.table_rows, outcomes.table_columns);
  std::fill_n(result.d_table.data(), result.d_table.size(), 0.0);
  const Span rows = outcomes.used_rows;
  for (Index s = 0; s < outcomes.table_columns; ++s) {
    for (Index r = 0; r < rows.size(); ++r)
      result.d_table(rows.begin + r, s) = outcomes.d_table[s * rows.size() + r];
  }
  const Index heads = outcomes.bias_heads;
  allocate(result.d_lag_bias, heads > 0 ? outcomes.d_lag_bias.size() / heads : 0, heads);
  for (Index head = 0, at = 0; head < heads; ++head) {
    for (Index r = 0; r < result.d_lag_bias.rows(); ++r)
      result.d_lag_bias(r, head) = outcomes.d_lag_bias[at++];
  }
  return result;
}

}  // namespace FASTROPE_EIGEN
}  // namespace FASTROPE_DETAIL
}  // namespace fastrope

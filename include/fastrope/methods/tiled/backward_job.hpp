// What the tiled kernel's backward pass is asked to do.
#pragma once

#include <algorithm>
#include <limits>

#include "fastrope/methods/backward_head.hpp"
#include "fastrope/methods/tiled/job.hpp"
#include "fastrope/methods/tiled/packed_weights.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Some rows of one head.
struct BackwardJob {
  const BackwardHead* backward = nullptr;
  const Index* rows = nullptr;    // rising; null is all
  Index count = 0;                // of the rows
  const bool* skipped = nullptr;  // for each row of the head, unless null: whether to leave it out
  const std::vector<Index>* skipped_keys = nullptr;  // rising; null is none
  const TokenBounds* surveyed = nullptr;             // as in TiledJob, as is the next
  double weight_norm = 1;
  /// Taken off each rotated key in dQ. The other parts of the row must do the same, and the caller
  /// adds it back, times the sum of the row's s_ij.
  const double* key_centre = nullptr;
  double key_error_per_weight = 0;  // of a GradientBound, if the sums have key_errors
  double work_share = 0;            // of the whole call, for reporting progress
};

/// What the kernels take of a row. A row that is left out gets weights of 0.
template <class Real>
SoftmaxRow<Real> softmax_row(const BackwardRow& row, bool is_left_out = false) {
  constexpr double largest = 0.25 * static_cast<double>(std::numeric_limits<Real>::max());
  const double log_sum = is_left_out ? largest : std::min(row.log_sum * log2_e, largest);
  const auto rounded = static_cast<Real>(log_sum);
  return {rounded, static_cast<Real>(log_sum - rounded), static_cast<Real>(row.mean)};
}

/// A job as its workers share it.
template <class Real>
struct PreparedBackwardJob : BackwardJob {
  PreparedBackwardJob(const BackwardJob& job, const Context& context)
      : BackwardJob(job), head(*job.backward->head), upstream_head(with_upstream(*job.backward)) {
    logits.head = &head;
    logits.rows = rows;
    logits.count = count;
    logits.surveyed = surveyed;
    logits.weight_norm = weight_norm;
    products = logits;
    products.head = &upstream_head;
    weights.cover(head);
    weights.pack(context);
  }

  PreparedBackwardJob(const PreparedBackwardJob&) = delete;
  PreparedBackwardJob& operator=(const PreparedBackwardJob&) = delete;

  const Head& head;
  Head upstream_head;
  TiledJob logits;
  TiledJob products;
  PackedWeights<Real> weights;
};

}  // namespace fastrope::FASTROPE_DETAIL

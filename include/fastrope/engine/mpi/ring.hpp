// Exact distributed attention: blocks of keys go round a ring, and results merge by log-sum-exp.
#pragma once

#include <algorithm>
#include <limits>

#include "fastrope/engine/mpi/agreement.hpp"

namespace fastrope::detail {

template <class Scalar>
Result<Scalar> attend_by_ring(MpiTeam& team, const Slice<Scalar>& slice, const SliceLayout& layout,
                              const Rotary& rope, Options options) {
  const int rank = team.rank();
  const int size = team.size();
  const Index d = slice.k.cols();
  const Index dv = slice.v.cols();
  const bool wants_log_sum = options.log_sum_exp;
  options.method = Method::tiled;
  options.log_sum_exp = true;

  typename Slice<Scalar>::Matrix block;  // keys beside their values
  typename Slice<Scalar>::Matrix incoming;
  Eigen::MatrixXd total;
  BatchResult merged;
  team.together([&] {
    Index longest = 0;
    for (int other = 0; other < size; ++other) longest = std::max(longest, layout.count(other));
    block.resize(longest, d + dv);
    incoming.resize(size > 1 ? longest : 0, d + dv);
    block.topLeftCorner(slice.k.rows(), d) = slice.k;
    block.topRightCorner(slice.k.rows(), dv) = slice.v;
    total.setZero(slice.q.rows(), dv);
    merged.reports.resize(1);
    merged.log_sum_exp.setConstant(slice.q.rows(), -std::numeric_limits<double>::infinity());
  });

  // A causal block is of no use to the ranks before its own, so it stops at the last one.
  const auto rows_held = [&](int holder, int step) -> Index {
    return options.causal && holder < step ? 0 : layout.count((holder - step + size) % size);
  };
  for (int step = 0; step < size; ++step) {
    if (step > 0) {
      const Index row_bytes = (d + dv) * Index{sizeof(Scalar)};
      const int next = (rank + 1) % size;
      team.shift(block.data(), rows_held(next, step) * row_bytes, next, incoming.data(),
                 rows_held(rank, step) * row_bytes, (rank + size - 1) % size);
      block.swap(incoming);
    }
    team.together([&] {
      options.query_offset = layout.start(rank) - layout.start((rank - step + size) % size);
      const Index rows = rows_held(rank, step);
      const Result<Scalar> part = rope_attention(slice.q, block.topLeftCorner(rows, d),
                                                 block.topRightCorner(rows, dv), rope, options);
      merge_batched_attention(view_of(total), merged, view_of(part.output),
                              {{part.report}, part.log_sum_exp});
      merged.reports.front().instruction_set = part.report.instruction_set;
    });
  }
  Result<Scalar> result;
  team.together([&] {
    result.output = total.cast<Scalar>();
    result.report = merged.reports.front();
    if (wants_log_sum) result.log_sum_exp.swap(merged.log_sum_exp);
  });
  return result;
}

}  // namespace fastrope::detail

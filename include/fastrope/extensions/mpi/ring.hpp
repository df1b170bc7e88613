// Exact distributed attention: blocks of keys go round a ring, and results merge by log-sum-exp.
#pragma once

#include <algorithm>
#include <limits>
#include <type_traits>

#include "fastrope/extensions/mpi/agreement.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The output over one block of keys is held in float at least. Double would make the kernel
/// compute in double, so it is taken only if float's rounding could matter to the tolerance.
inline bool parts_need_double(ScalarType type, double tolerance, double largest_value) {
  return type == ScalarType::float64 ||
         (tolerance > 0 && tolerance < 16 * unit_roundoff<float> * largest_value);
}

/// `attend(Q, K, V, output, options)` and `merge` are the public batched calls of one process.
template <class Scalar, class Attend, class Merge>
Result<Scalar> attend_by_ring(MpiTeam& team, const Slice<Scalar>& slice, const SliceLayout& layout,
                              Options options, const Attend& attend, const Merge& merge) {
  const int rank = team.rank();
  const int size = team.size();
  const Index d = slice.k.cols();
  const Index dv = slice.v.cols();
  constexpr ScalarType type = scalar_type_of<Scalar>();
  const bool in_double = parts_need_double(type, layout.bounds.tolerance, layout.largest_value);
  const bool wants_log_sum = options.log_sum_exp;
  options.method = Method::tiled;
  options.log_sum_exp = true;

  typename Slice<Scalar>::Matrix block;  // keys beside their values
  typename Slice<Scalar>::Matrix incoming;
  Eigen::MatrixXf float_part;
  Eigen::MatrixXd double_part;
  Eigen::MatrixXd total;
  BatchResult merged;
  team.together([&] {
    Index longest = 0;
    for (int other = 0; other < size; ++other) longest = std::max(longest, layout.count(other));
    block.resize(longest, d + dv);
    incoming.resize(size > 1 ? longest : 0, d + dv);
    block.topLeftCorner(slice.k.rows(), d) = slice.k;
    block.topRightCorner(slice.k.rows(), dv) = slice.v;
    float_part.resize(in_double ? 0 : slice.q.rows(), dv);
    double_part.resize(in_double ? slice.q.rows() : 0, dv);
    total.setZero(slice.q.rows(), dv);
    merged.reports.resize(1);
    merged.log_sum_exp.setConstant(slice.q.rows(), -std::numeric_limits<double>::infinity());
  });
  const TensorView part = in_double ? view_of(double_part) : view_of(float_part);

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
      const auto keys = block.topLeftCorner(rows, d);
      const auto values = block.topRightCorner(rows, dv);
      const BatchResult partial =
          attend(view_of(slice.q), view_of(keys), view_of(values), part, options);
      merge(view_of(total), merged, part, partial);
      merged.reports.front().instruction_set = partial.reports.front().instruction_set;
    });
  }
  Result<Scalar> result;
  team.together([&] {
    // A mean of values of this type fits in it.
    result.output = total.unaryExpr([](double entry) { return from_double<Scalar>(entry); });
    result.report = merged.reports.front();
    if constexpr (!std::is_same_v<Scalar, double>) {
      result.report.rounding_bound +=
          traits_of(type).unit_roundoff * (layout.largest_value + result.report.rounding_bound) +
          traits_of(type).smallest;
    }
    if (!wants_log_sum) return;
    result.log_sum_exp.swap(merged.log_sum_exp);
    result.log_sum_exp_residual.swap(merged.log_sum_exp_residual);
  });
  return result;
}

}  // namespace fastrope::FASTROPE_DETAIL

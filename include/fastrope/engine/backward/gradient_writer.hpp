// From the sums over rotated tokens to the caller's views: turns them back, checks and stores them.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/core/staged_output.hpp"
#include "fastrope/methods/backward_plan.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// One gradient of one head.
struct GradientRows {
  const char* name;
  Index sequence;  // these three are for a message
  Index head;
  Index first_token;
  TokenPositions positions;
  OutputRows rows{};
  bool allow_overflow = false;
};

[[noreturn, gnu::cold]] inline void refuse_gradient(const GradientRows& to, Index first_row,
                                                    const double* rows) {
  Index at = 0;
  while (can_hold(to.rows.type, rows[at])) ++at;
  fail(describe_place(to.name, to.sequence, to.head,
                      to.first_token + first_row + at / to.rows.width, at % to.rows.width),
       " would be ", rows[at], "; it must fit ", to.name, "'s type, ", traits_of(to.rows.type).name,
       ", whose largest value is ", traits_of(to.rows.type).largest);
}

/// Destroys `sums`, which has a row for each of to.rows. Returns a bound on the error that this
/// step adds. Throws InvalidArgument for an entry that the view's type cannot hold, unless that is
/// allowed.
inline double write_gradient(double* sums, const GradientRows& to, const Context& context,
                             int threads) {
  constexpr Index rows_per_task = 1024;
  constexpr Index step = 32;
  const Index count = to.rows.count;
  const Index width = to.rows.width;
  const Rows all{sums, ScalarType::float64, count, width, width, 1};
  Buffer<double> largest;
  largest.zeros(ceil_div(count, rows_per_task));
  const int team = std::min(threads, context.threads_for(static_cast<double>(count * width)));
  context.parallel_for(team, largest.size(), [&](Index task, int) {
    const Span own = Span{0, count}.nth(task, rows_per_task);
    Rotator<double> rotator;
    Buffer<double> turned(step * width);
    for (Index piece = 0; piece < ceil_div(own.size(), step); ++piece) {
      const Span rows = own.nth(piece, step);
      reflect_pairs(to.positions, sums + rows.begin * width, rows.size(), width);
      rotator.read(context, all, to.positions, rows, turned.data(), width);
      reflect_pairs(to.positions, turned.data(), rows.size(), width);
      const double size = context.kernels<double>().largest_entry(
          {turned.data(), 0, 1, rows.size() * width}, nullptr);
      const bool fits = can_hold(to.rows.type, size);
      if (!fits && !to.allow_overflow) refuse_gradient(to, rows.begin, turned.data());
      largest[task] = fits ? std::max(largest[task], size) : infinity;
      write_rows(context, turned.data(), width, to.rows.rows(rows));
    }
  });
  double size = 0;
  for (Index task = 0; task < largest.size(); ++task) size = std::max(size, largest[task]);
  const ScalarTraits type = traits_of(to.rows.type);
  return (1.01 * type.unit_roundoff + 2 * rotation_roundings<double> * unit_roundoff<double>)*size +
         type.smallest;
}

}  // namespace fastrope::FASTROPE_DETAIL

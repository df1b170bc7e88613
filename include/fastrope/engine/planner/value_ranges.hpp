// The range of each column of V, which turns a relative error of the weights into an absolute one.
#pragma once

#include <algorithm>

#include "fastrope/expansion/row_bound.hpp"
#include "fastrope/methods/head.hpp"

namespace fastrope::detail {

struct ValueRanges {
  Buffer<ValueColumn> columns;
  double half_span = 0;  // the largest of a column
  double farthest = 0;   // of any value from its column's mean

  ValueRanges(const Rows& values, const Context& context, int threads) {
    constexpr Index step = 64;
    const Index dv = values.width;
    Buffer<Tally> found;
    found.assign(threads * dv, {});
    context.parallel_for(threads, threads, [&](Index task, int) {
      const Span all = Span{0, values.count}.piece(task, ceil_div(values.count, threads));
      Buffer<double> rows(step * dv);
      for (Index piece = 0; piece < ceil_div(all.size(), step); ++piece) {
        const Span span = all.piece(piece, step);
        read_rows(context, values.rows(span), rows.data(), dv);
        for (Index c = 0; c < dv; ++c) {
          Tally tally = found[task * dv + c];
          for (Index at = c; at < span.size() * dv; at += dv)
            tally.add({rows[at], rows[at], rows[at]});
          found[task * dv + c] = tally;
        }
      }
    });
    columns.resize(dv);
    for (Index c = 0; c < dv; ++c) {
      Tally& tally = found[c];
      for (Index task = 1; task < threads; ++task) tally.add(found[task * dv + c]);
      const double centre = (tally.low + tally.high) / 2;
      const double mean = tally.sum / static_cast<double>(values.count);
      ValueColumn& column = columns[c];
      column.centre = centre;
      column.low = tally.low - centre;
      column.high = tally.high - centre;
      column.unit = std::max(column.reach(), 1e-300);
      half_span = std::max(half_span, column.reach());
      farthest = std::max({farthest, tally.high - mean, mean - tally.low});
    }
  }

 private:
  struct Tally {
    double sum = 0;
    double low = infinity;
    double high = -infinity;

    void add(const Tally& more) {
      *this = {sum + more.sum, std::min(low, more.low), std::max(high, more.high)};
    }
  };
};

}  // namespace fastrope::detail

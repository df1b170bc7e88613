// The range of each column of V, which turns a relative error of the weights into an absolute one.
#pragma once

#include <algorithm>

#include "fastrope/expansion/row_bound.hpp"
#include "fastrope/methods/polynomial/token_columns.hpp"

namespace fastrope::FASTROPE_DETAIL {

struct ValueRanges {
  Buffer<ValueColumn> columns;
  double half_span = 0;       // the largest of a column
  double farthest = 0;        // of any value from its column's mean
  double largest_centre = 0;  // in magnitude

  /// Of the keys that the masks do not hide; there must be one.
  ValueRanges(const Head& head, const Context& context, int threads) {
    const Index dv = head.dv();
    const FixedArray<Tally> tallies(threads);
    context.parallel_for(threads, threads, [&](Index task, int) {
      tallies[task].take(head, context, Span{0, head.n()}.nth(task, ceil_div(head.n(), threads)));
    });
    columns.resize(dv);
    for (Index c = 0; c < dv; ++c) {
      double low = infinity;
      double high = -infinity;
      double sum = 0;
      double count = 0;
      for (Index task = 0; task < threads; ++task) {
        const Tally& tally = tallies[task];
        count += tally.count;
        for (Index at = c; at < token_step * dv; at += dv) {
          low = std::min(low, tally.low[at]);
          high = std::max(high, tally.high[at]);
          sum += tally.sum[at];
        }
      }
      ValueColumn& column = columns[c];
      column.centre = (low + high) / 2;
      column.low = low - column.centre;
      column.high = high - column.centre;
      column.unit = std::max(column.reach(), 1e-300);
      half_span = std::max(half_span, column.reach());
      farthest = std::max({farthest, high - sum / count, sum / count - low});
      largest_centre = std::max(largest_centre, std::abs(column.centre));
    }
  }

 private:
  /// Takes token_step values as one row, so that any dv fills whole vectors.
  struct Tally {
    Buffer<double> low;
    Buffer<double> high;
    Buffer<double> sum;
    double count = 0;

    void take(const Head& head, const Context& context, Span keys) {
      const Index dv = head.dv();
      const Index step = dv <= 16 ? 16 * token_step : 4 * token_step;
      Buffer<double> values(step * dv);
      double* const rows = values.data();
      RangeTally tally;
      tally.rows = rows;
      tally.width = token_step * dv;
      tally.low = low.assign(tally.width, infinity);
      tally.high = high.assign(tally.width, -infinity);
      tally.sum = sum.zeros(tally.width);
      for (Index piece = 0; piece < ceil_div(keys.size(), step); ++piece) {
        const Span span = keys.nth(piece, step);
        read_rows(context, head.v.rows(span), rows, dv);
        Index used = head.masks.any() ? 0 : span.size();
        for (Index j = used; j < span.size(); ++j) {
          if (key_term(head, span.begin + j) > -infinity)
            std::memmove(rows + used++ * dv, rows + j * dv, to_size(dv) * sizeof(double));
        }
        // Repeats change no range, and the mean only steers the forecast.
        for (Index j = 0; used % token_step != 0; ++j)
          std::copy_n(rows + j * dv, dv, rows + used++ * dv);
        tally.count = used / token_step;
        context.kernels<double>().tokens.tally(tally);
        count += static_cast<double>(used);
      }
    }
  };
};

}  // namespace fastrope::FASTROPE_DETAIL

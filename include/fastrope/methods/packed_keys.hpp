// Keys, values and lag weights, turned and converted to the precision of the exact kernels.
#pragma once

#include <cstring>

#include "fastrope/detail/buffer.hpp"
#include "fastrope/methods/head.hpp"

namespace fastrope::detail {

/// Zeroes the rows of keys that no query sees: a weight of 0 would not cancel a NaN.
template <class Real>
void clear_dead_rows(const Head& head, Span keys, Real* rows, Index stride) {
  for (Index j = keys.begin; j < keys.end && head.live != nullptr; ++j, rows += stride) {
    if (!head.live[j]) std::memset(rows, 0, to_size(stride) * sizeof(Real));
  }
}

template <class Real>
struct PackedKeys {
  Span span;
  Buffer<Real> keys;  // d apart
  Buffer<Real> values;
  Index value_stride = 0;

  [[gnu::noinline]] void reserve(const Head& head, Span range) {
    span = range;
    // Values are read down their columns, and a stride of a power of two uses few cache sets.
    const Index line = 64 / sizeof(Real);
    value_stride = head.dv() + (head.dv() % (2 * line) == 0 ? line : 0);
    keys.resize(span.size() * head.d());
    values.resize(span.size() * value_stride);
  }

  /// Fills in `part` of the span. `centre` is taken off the values first, if it is not null.
  [[gnu::noinline]] void fill(const Head& head, const Context& context, Span part,
                              Turner<Real>& turner, const double* centre) {
    Buffer<double> wide;
    for (Index piece = 0; piece < ceil_div(part.size(), turn_base); ++piece) {
      const Span rows = part.piece(piece, turn_base);
      Real* const key = keys.data() + (rows.begin - span.begin) * head.d();
      Real* const value = values.data() + (rows.begin - span.begin) * value_stride;
      turner.read(context, head.k, head.key_places, rows, key, head.d());
      if (centre == nullptr) {
        read_rows(context, head.v.rows(rows), value, value_stride);
      } else {
        const Index dv = head.dv();
        read_rows(context, head.v.rows(rows), wide.resize(rows.size() * dv), dv);
        for (Index j = 0; j < rows.size(); ++j) {
          for (Index c = 0; c < dv; ++c)
            value[j * value_stride + c] = static_cast<Real>(wide[j * dv + c] - centre[c]);
        }
      }
      clear_dead_rows(head, rows, key, head.d());
      clear_dead_rows(head, rows, value, value_stride);
    }
  }
};

/// General weights, an entry of the support in each row, with room for a panel past either end.
template <class Real>
struct PackedWeights {
  Buffer<Real> data;
  Index stride = 0;

  void fill(const Head& head, const Context& context) {
    if (head.is_rotary) return;
    const Rows& table = head.weights;
    stride = table.count + 2 * widest_panel;
    data.zeros(table.width * stride + widest_panel);
    read_rows(
        context,
        {table.data, table.type, table.width, table.count, table.column_stride, table.row_stride},
        data.data() + widest_panel, stride);
  }

  /// The first entry's weight at i − j = difference.
  const Real* at(const Head& head, Index difference) const {
    return data.data() + widest_panel + difference - head.lowest;
  }
};

}  // namespace fastrope::detail

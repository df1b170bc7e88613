// One head of a caller's buffer, and the reading and writing of its rows at working precision.
#pragma once

#include <type_traits>

#include "fastrope/core/context.hpp"
#include "fastrope/core/span.hpp"
#include "fastrope/core/view.hpp"
#include "fastrope/detail/scalar_type.hpp"

namespace fastrope::detail {

template <class Void>
struct BasicRows {
  Void* data = nullptr;
  ScalarType type = ScalarType::float64;
  Index count = 0;
  Index width = 0;
  Index row_stride = 0;
  Index column_stride = 0;

  Void* address(Index row, Index column) const {
    using Byte = std::conditional_t<std::is_const_v<Void>, const char, char>;
    if (data == nullptr) return nullptr;
    return static_cast<Byte*>(data) + (row * row_stride + column * column_stride) * bytes_of(type);
  }

  BasicRows rows(Span span) const {
    return {span.size() > 0 ? address(span.begin, 0) : data,
            type,
            span.size(),
            width,
            row_stride,
            column_stride};
  }

  BasicRows columns(Span span) const {
    return {span.size() > 0 ? address(0, span.begin) : data,
            type,
            count,
            span.size(),
            row_stride,
            column_stride};
  }

  bool is_contiguous() const { return column_stride == 1 || width <= 1; }
};

using Rows = BasicRows<const void>;
using OutputRows = BasicRows<void>;

/// An extent of 1 repeats.
template <class Void>
BasicRows<Void> head_of(const BasicTensorView<Void>& view, Index batch, Index head) {
  const Shape& shape = view.shape();
  const Strides& strides = view.strides();
  BasicRows<Void> rows{view.data(),
                       type_of(view),
                       shape.tokens,
                       shape.coordinates,
                       shape.batch > 1 ? strides.batch : 0,
                       shape.heads > 1 ? strides.head : 0};
  const bool empty = shape.tokens == 0 || shape.coordinates == 0;  // and so perhaps null
  if (!empty) rows.data = rows.address(batch, head);
  rows.row_stride = !empty && shape.tokens > 1 ? strides.token : 0;
  rows.column_stride = !empty && shape.coordinates > 1 ? strides.coordinate : 0;
  return rows;
}

[[gnu::noinline]] inline double element(const Rows& rows, Index row, Index column) {
  return visit_floating(rows.type, rows.address(row, column),
                        [](const auto* at) { return to_double(*at); });
}

[[gnu::noinline]] inline void set_element(const OutputRows& rows, Index row, Index column,
                                          double value) {
  visit_floating(rows.type, rows.address(row, column), [value](auto* at) {
    *at = from_double<std::remove_pointer_t<decltype(at)>>(value);
  });
}

template <class From, class To>
[[gnu::noinline]] void copy_strided(const Rows& from, const OutputRows& to) {
  for (Index r = 0; r < from.count; ++r) {
    const From* const in = static_cast<const From*>(from.data) + r * from.row_stride;
    To* const out = static_cast<To*>(to.data) + r * to.row_stride;
    for (Index c = 0; c < from.width; ++c)
      out[c * to.column_stride] = from_double<To>(static_cast<double>(in[c * from.column_stride]));
  }
}

inline void copy_by_element(const Rows& from, const OutputRows& to) {
  if (bytes_of(from.type) > 2) {
    return visit_floating(to.type, to.data, [&](auto* out) {
      using To = std::remove_pointer_t<decltype(out)>;
      (from.type == ScalarType::float32 ? copy_strided<float, To> : copy_strided<double, To>)(from,
                                                                                              to);
    });
  }
  for (Index r = 0; r < from.count; ++r) {
    for (Index c = 0; c < from.width; ++c) set_element(to, r, c, element(from, r, c));
  }
}

/// The kernels that read one element type, by default Real itself.
template <class Real>
const StorageKernels<Real>& storage_of(const Kernels<Real>& kernels,
                                       ScalarType type = scalar_type_of<Real>()) {
  return kernels.storage[static_cast<std::size_t>(type)];
}

template <class Real>
void copy_to_real(const Kernels<Real>& kernels, const Rows& from, const OutputRows& to) {
  auto* const out = static_cast<Real*>(to.data);
  const bool same = from.type == to.type;
  if (from.is_contiguous() && to.is_contiguous()) {
    storage_of(kernels, from.type)
        .convert({from.data, from.row_stride, from.count, from.width}, out, to.row_stride);
  } else if (same && from.row_stride == 1 && to.is_contiguous()) {
    kernels.transpose({from.data, from.column_stride, from.width, from.count}, 1, out,
                      to.row_stride);
  } else if (same && to.row_stride == 1 && from.is_contiguous()) {
    kernels.transpose({from.data, from.row_stride, from.count, from.width}, 1, out,
                      to.column_stride);
  } else {
    copy_by_element(from, to);
  }
}

/// Copies between any two element types and layouts of one shape.
[[gnu::noinline]] inline void copy_rows(const Context& context, const Rows& from,
                                        const OutputRows& to) {
  if (from.count == 0 || from.width == 0) return;
  if (bytes_of(to.type) == 2) {
    copy_by_element(from, to);
  } else if (to.type == ScalarType::float32) {
    copy_to_real(context.kernels<float>(), from, to);
  } else {
    copy_to_real(context.kernels<double>(), from, to);
  }
}

template <class Real>
void read_rows(const Context& context, const Rows& from, Real* out, Index stride) {
  copy_rows(context, from, {out, scalar_type_of<Real>(), from.count, from.width, stride, 1});
}

template <class Real>
void write_rows(const Context& context, const Real* in, Index stride, const OutputRows& to) {
  copy_rows(context, {in, scalar_type_of<Real>(), to.count, to.width, stride, 1}, to);
}

}  // namespace fastrope::detail

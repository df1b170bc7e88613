// One head of a caller's buffer, and the reading and writing of its rows at working precision.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>

#include "fastrope/core/context.hpp"
#include "fastrope/core/span.hpp"
#include "fastrope/core/view.hpp"
#include "fastrope/detail/buffer.hpp"
#include "fastrope/detail/scalar_type.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Rows that are stored a page at a time. Slot s is row s % rows of page table[s / rows].
struct Pages {
  const Index* table = nullptr;
  Index rows = 0;
  Index stride = 0;  // between pages, in elements
};

/// With `pages`, row j is in slot first_slot + j, `data` is in page 0, and `row_stride` holds only
/// within a page. In q8_0, `data` and address() are those of the block that holds the entry.
template <class Void>
struct BasicRows {
  Void* data = nullptr;
  ScalarType type = ScalarType::float64;
  std::int32_t first_in_block = 0;  // in q8_0: where column 0 is within its block
  Index count = 0;
  Index width = 0;
  Index row_stride = 0;
  Index column_stride = 0;
  const Pages* pages = nullptr;
  Index first_slot = 0;

  BasicRows() = default;
  BasicRows(Void* start, ScalarType element, Index row_count, Index column_count, Index row_step,
            Index column_step)
      : data(start),
        type(element),
        count(row_count),
        width(column_count),
        row_stride(row_step),
        column_stride(column_step) {}

  Void* address(Index row, Index column) const {
    return moved((is_paged() ? paged_offset(row) : row * row_stride) + column * column_stride);
  }

  BasicRows rows(Span span) const {
    BasicRows part = *this;
    part.count = span.size();
    if (is_paged()) {
      part.first_slot += span.begin;
    } else if (part.count > 0) {
      part.data = moved(span.begin * row_stride);
    }
    return part;
  }

  BasicRows columns(Span span) const {
    BasicRows part = *this;
    part.width = span.size();
    if (part.width > 0) part.data = moved(span.begin * column_stride);
    if (type == ScalarType::q8_0)
      part.first_in_block =
          static_cast<std::int32_t>((first_in_block + span.begin) % Q8Block::size);
    return part;
  }

  /// Only of rows that are neither paged nor in q8_0.
  BasicRows transposed() const { return {data, type, width, count, column_stride, row_stride}; }

  bool is_paged() const { return pages != nullptr; }
  bool is_contiguous() const { return column_stride == 1 || width <= 1; }
  /// Whether transposed() may be called, and gives contiguous rows.
  bool has_contiguous_columns() const { return row_stride == 1 && !is_paged(); }

  /// Calls visit(run, first) for each run of rows that are evenly spaced, and so not paged.
  template <class Visit>
  void for_each_run(const Visit& visit) const {
    BasicRows run = *this;
    run.pages = nullptr;
    const Index* page = is_paged() ? pages->table + first_slot / pages->rows : nullptr;
    Index skipped = is_paged() ? first_slot % pages->rows : 0;
    for (Index first = 0; first < count; first += run.count, skipped = 0) {
      if (page != nullptr) {
        run.data = moved(*page++ * pages->stride + skipped * row_stride);
        run.count = std::min(pages->rows - skipped, count - first);
      }
      visit(run, first);
    }
  }

 private:
  Void* moved(Index elements) const {
    using Byte = std::conditional_t<std::is_const_v<Void>, const char, char>;
    if (data == nullptr) return nullptr;
    return static_cast<Byte*>(data) + bytes_of(type, first_in_block + elements);
  }

  [[gnu::noinline]] Index paged_offset(Index row) const {
    const Index slot = first_slot + row;
    return pages->table[slot / pages->rows] * pages->stride + slot % pages->rows * row_stride;
  }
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

/// A boolean is read as what it adds to a logit: 0 if it is true, else −∞.
[[gnu::noinline]] inline double element(const Rows& rows, Index row, Index column) {
  if (rows.type == ScalarType::boolean)
    return *static_cast<const bool*>(rows.address(row, column))
               ? 0
               : -std::numeric_limits<double>::infinity();
  if (rows.type == ScalarType::q8_0) {
    const Q8Block& block = *static_cast<const Q8Block*>(rows.address(row, column));
    return to_double(block.scale) * block.values[(rows.first_in_block + column) % Q8Block::size];
  }
  return visit_floating(rows.type, rows.address(row, column),
                        [](const auto* at) { return to_double(*at); });
}

[[gnu::noinline]] inline void set_element(const OutputRows& rows, Index row, Index column,
                                          double value) {
  visit_floating(rows.type, rows.address(row, column), [value](auto* at) {
    *at = from_double<std::remove_pointer_t<decltype(at)>>(value);
  });
}

/// The kernels that read one element type, by default Real itself.
template <class Real>
const StorageKernels<Real>& storage_of(const Kernels<Real>& kernels,
                                       ScalarType type = scalar_type_of<Real>()) {
  return kernels.storage[static_cast<std::size_t>(type)];
}

/// Moves elements of one size between any two layouts.
template <class Bits>
void move_elements(const Rows& from, const OutputRows& to) {
  for (Index r = 0; r < from.count; ++r) {
    const Bits* const in = static_cast<const Bits*>(from.data) + r * from.row_stride;
    Bits* const out = static_cast<Bits*>(to.data) + r * to.row_stride;
    for (Index c = 0; c < from.width; ++c)
      std::memcpy(out + c * to.column_stride, in + c * from.column_stride, sizeof(Bits));
  }
}

/// Copies between two layouts of one element type.
inline void rearrange(const Context& context, Rows from, OutputRows to) {
  if (from.column_stride != 1) {
    from = from.transposed();
    to = to.transposed();
  }
  const Index bytes = bytes_of(from.type);
  if (bytes >= 4 && from.column_stride == 1 && to.row_stride == 1) {
    const StoredRows rows{from.data, from.row_stride, from.count, from.width};
    if (bytes == 4)
      context.kernels<float>().transpose(rows, static_cast<float*>(to.data), to.column_stride);
    if (bytes == 8)
      context.kernels<double>().transpose(rows, static_cast<double*>(to.data), to.column_stride);
    return;
  }
  if (from.width < from.count && from.width < 4) {  // The longer loop goes inside.
    from = from.transposed();
    to = to.transposed();
  }
  (bytes == 1   ? move_elements<std::uint8_t>
   : bytes == 2 ? move_elements<std::uint16_t>
   : bytes == 4 ? move_elements<std::uint32_t>
                : move_elements<std::uint64_t>)(from, to);
}

/// Converts contiguous rows, if a kernel does so directly. Only float is rounded to 16 bits.
inline bool convert_rows(const Context& context, const Rows& from, const OutputRows& to) {
  StoredRows rows{from.data, from.row_stride, from.count, from.width};
  if (from.row_stride == from.width && to.row_stride == from.width)
    rows = {from.data, 0, 1, from.count * from.width};
  rows.first_in_block = from.first_in_block;
  if (to.type == ScalarType::float32) {
    storage_of(context.kernels<float>(), from.type)
        .convert(rows, static_cast<float*>(to.data), to.row_stride);
  } else if (to.type == ScalarType::float64) {
    storage_of(context.kernels<double>(), from.type)
        .convert(rows, static_cast<double*>(to.data), to.row_stride);
  } else if (from.type == ScalarType::float32) {
    storage_of(context.kernels<float>(), to.type).narrow(rows, to.data, to.row_stride);
  } else {
    return false;
  }
  return true;
}

/// Copies between any two element types and layouts of one shape. What no one kernel does goes in
/// two steps, a tile at a time. Only `from` may be paged or in q8_0.
[[gnu::noinline]] inline void copy_rows(const Context& context, const Rows& from,
                                        const OutputRows& to) {
  if (from.count == 0 || from.width == 0) return;
  if (from.is_paged()) {
    return from.for_each_run([&](const Rows& run, Index first) {
      copy_rows(context, run, to.rows({first, first + run.count}));
    });
  }
  const bool along_rows = from.is_contiguous() && to.is_contiguous();
  if (along_rows && convert_rows(context, from, to)) return;
  if (from.type == to.type) return rearrange(context, from, to);
  if (!from.is_contiguous() && from.row_stride == 1)
    return copy_rows(context, from.transposed(), to.transposed());

  constexpr Index tile_entries = 1024;
  alignas(64) double memory[tile_entries];
  const Index width = std::min<Index>(from.width, from.count < 16 ? tile_entries / from.count : 64);
  const Index height = tile_entries / width;
  const ScalarType between = !from.is_contiguous() ? from.type
                             : along_rows          ? ScalarType::float32
                                                   : to.type;
  for (Index row = 0; row < from.count; row += height) {
    for (Index column = 0; column < from.width; column += width) {
      const Span rows{row, std::min(row + height, from.count)};
      const Span columns{column, std::min(column + width, from.width)};
      copy_rows(context, from.rows(rows).columns(columns),
                {memory, between, rows.size(), columns.size(), width, 1});
      copy_rows(context, {memory, between, rows.size(), columns.size(), width, 1},
                to.rows(rows).columns(columns));
    }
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

inline void write_zeros(const Context& context, const OutputRows& to) {
  if (to.count == 0) return;
  Buffer<float> zeros;
  write_rows(context, zeros.zeros(to.width), 0, to);
}

}  // namespace fastrope::FASTROPE_DETAIL

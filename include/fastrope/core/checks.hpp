// The rules that views, and lists of numbers, must keep.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <string>
#include <vector>

#include "fastrope/core/errors.hpp"
#include "fastrope/core/limits.hpp"
#include "fastrope/core/view.hpp"

namespace fastrope::FASTROPE_DETAIL {

inline bool is_empty(const Shape& shape) {
  return shape.batch == 0 || shape.heads == 0 || shape.tokens == 0 || shape.coordinates == 0;
}

[[gnu::cold]] inline std::string describe(const Shape& shape) {
  return text("(", shape.batch, ", ", shape.heads, ", ", shape.tokens, ", ", shape.coordinates,
              ")");
}

/// The caller's own indices of an entry, for a message.
[[gnu::cold]] inline std::string describe_place(const char* name, Index batch, Index head,
                                                Index row, Index column) {
  return text(name, "(", row, ", ", column, ") of head ", head, " in batch entry ", batch);
}

struct Axis {
  const char* name;
  Index extent;
  Index stride;
};

inline std::array<Axis, 4> axes_of(const ConstTensorView& view) {
  const Shape& shape = view.shape();
  const Strides& strides = view.strides();
  return {{{"batch entries", shape.batch, strides.batch},
           {"heads", shape.heads, strides.head},
           {"tokens", shape.tokens, strides.token},
           {"coordinates", shape.coordinates, strides.coordinate}}};
}

/// What a view is for, which decides its limits and its element types.
enum class Holds {
  numbers,  // floating point
  cache,    // those or q8_0, in batch entries or in pages
  boolean_mask,
  additive_mask,
};

inline void check_blocks(const char* name, const ConstTensorView& view) {
  const Shape& shape = view.shape();
  if (shape.coordinates % Q8Block::size != 0)
    fail(name, " has ", shape.coordinates, " coordinates; q8_0 needs a multiple of 32");
  const std::array<Axis, 4> axes = axes_of(view);
  for (const Axis& axis : axes) {
    const bool is_last = &axis == &axes.back();
    if (axis.extent <= 1 || (is_last ? axis.stride == 1 : axis.stride % Q8Block::size == 0))
      continue;
    fail(name, "'s stride between ", axis.name, " is ", axis.stride, "; q8_0 needs ",
         is_last ? "1" : "a multiple of 32");
  }
}

inline void check_view(const char* name, const ConstTensorView& view,
                       Holds holds = Holds::numbers) {
  const bool boolean = holds == Holds::boolean_mask;
  const bool is_mask = boolean || holds == Holds::additive_mask;
  const Index most_heads = holds == Holds::cache ? limits::tokens : limits::heads;
  const std::array<Index, 4> most{most_heads, limits::heads, limits::tokens,
                                  is_mask ? limits::tokens : limits::coordinates};
  std::size_t at = 0;
  for (const Axis& axis : axes_of(view)) {
    const Index limit = most[at++];
    if (axis.extent < 0)
      fail(name, " has ", axis.extent, " ", axis.name, "; the number must be >= 0");
    if (axis.extent > limit)
      fail<LimitExceeded>(name, " has ", axis.extent, " ", axis.name, "; the limit is ", limit);
    if (std::abs(static_cast<double>(axis.stride)) * static_cast<double>(axis.extent - 1) >
        0x1p56) {
      fail(name, "'s stride between ", axis.name, " is ", axis.stride,
           "; an axis must span at most 2^56 elements");
    }
  }
  const Index heads = view.shape().batch * view.shape().heads;
  if (heads > most_heads)
    fail<LimitExceeded>(name, " has ", heads, " heads in all; the limit is ", most_heads);
  if (view.data() == nullptr && !is_empty(view.shape())) {
    fail(name, " is a null pointer with shape ", describe(view.shape()),
         "; only an empty view may be null");
  }
  const bool in_blocks = type_of(view) == ScalarType::q8_0;
  if (in_blocks && holds == Holds::cache) return check_blocks(name, view);
  if (in_blocks || (type_of(view) == ScalarType::boolean) != boolean) {
    fail(name, " holds ", traits_of(type_of(view)).name, "; it must hold ",
         boolean ? "bool" : "floating-point numbers");
  }
}

inline void check_same(const char* name, Index value, const char* what, const char* other,
                       Index expected) {
  if (value != expected)
    fail(name, " has ", value, " ", what, "; it must have as many as ", other, ", ", expected);
}

inline void check_shape(const char* name, const ConstTensorView& view, const Shape& expected,
                        Holds holds = Holds::numbers) {
  check_view(name, view, holds);
  const Shape& shape = view.shape();
  if (shape.batch != expected.batch || shape.heads != expected.heads ||
      shape.tokens != expected.tokens || shape.coordinates != expected.coordinates) {
    fail(name, " has shape ", describe(shape), "; it must be ", describe(expected));
  }
}

/// Each axis, by rising stride, must step over all the smaller ones.
inline void check_output(const char* name, const ConstTensorView& output, const Shape& expected,
                         Holds holds = Holds::numbers) {
  check_shape(name, output, expected, holds);
  const std::array<Axis, 4> axes = axes_of(output);
  for (const Axis& axis : axes) {
    if (axis.extent <= 1 || is_empty(expected)) continue;
    Index inner = 0;
    for (const Axis& other : axes) {
      if (&other == &axis || other.extent <= 1 || std::abs(other.stride) > std::abs(axis.stride))
        continue;
      inner += std::abs(other.stride) * (other.extent - 1);
    }
    if (std::abs(axis.stride) <= inner) {
      fail(name, "'s stride between ", axis.name, " is ", axis.stride, "; it must exceed ", inner,
           ", or entries could overlap");
    }
  }
}

inline void check_entry(const char* name, const std::vector<Index>& entries, std::size_t i,
                        Index low, Index high) {
  if (entries[i] < low || entries[i] > high)
    fail(name, "[", i, "] is ", entries[i], "; it must lie in [", low, ", ", high, "]");
}

inline void check_entries(const char* name, const std::vector<Index>& entries, Index low,
                          Index high) {
  for (std::size_t i = 0; i < entries.size(); ++i) check_entry(name, entries, i, low, high);
}

inline void check_positions(const char* name, const std::vector<Index>& positions,
                            const Shape& shape, Index axes) {
  const Index each = length(positions) / axes;
  if (length(positions) % axes != 0 ||
      (each != shape.tokens && each != shape.batch * shape.tokens)) {
    fail(name, " has ", positions.size(), " entries; it needs one for each of ", shape.tokens,
         " tokens, or that many for each of ", shape.batch, " batch entries",
         axes > 1 ? text(", on each of the rope's ", axes, " axes") : "");
  }
  check_entries(name, positions, -limits::position, limits::position);
}

}  // namespace fastrope::FASTROPE_DETAIL

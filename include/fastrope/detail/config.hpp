// What every header assumes of the compiler, and the index type.
#pragma once

#include <cstddef>

#if !defined(__GNUC__) && !defined(__clang__)
#error "fastrope needs GCC or Clang: its kernels use their vector extensions"
#endif

// After #error the compiler would go on, and bury the message. A missing file stops it.
#if __cplusplus < 201703L
#include "fastrope needs C++17 or later: add -std=c++17"
#endif

#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || \
    (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "fastrope's bounds and input checks need IEEE arithmetic: add -fno-fast-math for this file"
#endif

// Marks the entry points that <fastrope/instantiate.hpp> can compile once for a whole project.
#ifdef FASTROPE_PRECOMPILED
#define FASTROPE_ENTRY
#else
#define FASTROPE_ENTRY inline
#endif

namespace fastrope {

/// Sizes, positions, lags and strides. The same type as Eigen::Index.
using Index = std::ptrdiff_t;
static_assert(sizeof(Index) == 8, "fastrope needs a 64-bit target");

namespace detail {

constexpr std::size_t to_size(Index count) {
  return static_cast<std::size_t>(count);
}

template <class Container>
constexpr Index length(const Container& container) {
  return static_cast<Index>(container.size());
}

constexpr Index ceil_div(Index count, Index step) {
  return (count + step - 1) / step;
}

constexpr Index round_up(Index count, Index step) {
  return ceil_div(count, step) * step;
}

}  // namespace detail
}  // namespace fastrope

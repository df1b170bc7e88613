// What every header assumes of the compiler, the namespaces, and the index type.
#pragma once

#include <cstddef>

#if !defined(__GNUC__) && !defined(__clang__)
#error "fastrope needs GCC or Clang: its kernels use their vector extensions"
#endif

// After #error the compiler would go on, and bury the message. A missing file stops it.
#if __cplusplus < 201703L
#include "fastrope needs C++17 or later: add -std=c++17"
#endif

#ifndef __cpp_exceptions
#include "fastrope reports bad input by exceptions: add -fexceptions for this file"
#endif

#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || \
    (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "fastrope's bounds and input checks need IEEE arithmetic: add -fno-fast-math for this file"
#endif

// nvcc hands `#pragma GCC unroll` on to the host's compiler, but warns each time that it does.
#ifdef __NVCC_DIAG_PRAGMA_SUPPORT__
#pragma nv_diag_suppress 1675
#endif

// The linker and the loader keep one copy of each inline function and variable of one name. So code
// that is not the same everywhere must not have the same name everywhere. Namespaces give it
// different ones without a user having to spell them.
//
// The inline namespace FASTROPE_RELEASE holds the public names, so that plug-ins built on two
// releases share nothing. It changes with every release.
#define FASTROPE_RELEASE v1_2

// FASTROPE_TARGET names the flags of this file, so that one built for a newer processor, or with
// OpenMP, keeps its copy of the engine to itself. A precompiled engine has only one copy, which all
// files call.
#if defined(FASTROPE_PRECOMPILED)
#define FASTROPE_PROCESSOR precompiled
#elif defined(__AVX512F__)
#define FASTROPE_PROCESSOR for_avx512
#elif defined(__AVX2__)
#define FASTROPE_PROCESSOR for_avx2
#elif defined(__AVX__)
#define FASTROPE_PROCESSOR for_avx
#elif defined(__SSE3__)
#define FASTROPE_PROCESSOR for_sse3
#elif defined(__ARM_FEATURE_SVE)
#define FASTROPE_PROCESSOR for_sve
#else
#define FASTROPE_PROCESSOR for_any
#endif

#define FASTROPE_JOIN_NOW(first, second) first##second
#define FASTROPE_JOIN(first, second) FASTROPE_JOIN_NOW(first, second)
#define FASTROPE_QUOTE_NOW(name) #name
#define FASTROPE_QUOTE(name) FASTROPE_QUOTE_NOW(name)

#if defined(_OPENMP) && !defined(FASTROPE_PRECOMPILED)
#define FASTROPE_TARGET FASTROPE_JOIN(FASTROPE_PROCESSOR, _openmp)
#else
#define FASTROPE_TARGET FASTROPE_PROCESSOR
#endif

// The real name of `fastrope::detail`, which has the release and the target in it. It cannot be
// within an inline namespace instead: Clang leaves those out of a symbol unless every file that
// opens the namespace spells them.
#define FASTROPE_DETAIL \
  FASTROPE_JOIN(FASTROPE_JOIN(detail_, FASTROPE_RELEASE), FASTROPE_JOIN(_, FASTROPE_TARGET))

// Gives a function outside `detail` a name for each target, as those within it have.
#define FASTROPE_PER_TARGET [[gnu::abi_tag(FASTROPE_QUOTE(FASTROPE_TARGET))]]

// Marks the entry points that <fastrope/instantiate.hpp> can compile once for a whole project.
#ifdef FASTROPE_PRECOMPILED
#define FASTROPE_ENTRY
#else
#define FASTROPE_ENTRY FASTROPE_PER_TARGET inline
#endif

namespace fastrope {
inline namespace FASTROPE_RELEASE {

/// Sizes, positions, lags and strides. The same type as Eigen::Index.
using Index = std::ptrdiff_t;
static_assert(sizeof(Index) == 8, "fastrope needs a 64-bit target");

}  // namespace FASTROPE_RELEASE

namespace FASTROPE_DETAIL {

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

}  // namespace FASTROPE_DETAIL

namespace detail = FASTROPE_DETAIL;

}  // namespace fastrope

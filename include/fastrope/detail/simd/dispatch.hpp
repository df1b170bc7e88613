// Builds the kernels once for each instruction set, and picks a set at run time.
//
// The bodies (*.inc) are included in a namespace of their own for each target, so the linker never
// merges functions built for different ones, and no compiler flag is needed.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#include "fastrope/detail/scalar_type.hpp"
#include "fastrope/detail/simd/gradient_kernels.hpp"
#include "fastrope/detail/simd/instruction_set.hpp"
#include "fastrope/detail/simd/integer_kernels.hpp"
#include "fastrope/detail/simd/intrinsics.hpp"
#include "fastrope/detail/simd/kernels.hpp"
#include "fastrope/detail/simd/spectrum_kernels.hpp"

// nvcc reads a file twice. Its pass for the device has no use for the kernels, and crashes on them.
#ifndef __CUDA_ARCH__

#define FASTROPE_PRAGMA(text) _Pragma(#text)
#define FASTROPE_UNROLL FASTROPE_PRAGMA(GCC unroll 16)
#ifdef __clang__
#define FASTROPE_BEGIN_TARGET(name) \
  FASTROPE_PRAGMA(clang attribute push(__attribute__((target(name))), apply_to = function))
#define FASTROPE_END_TARGET FASTROPE_PRAGMA(clang attribute pop)
#else
#define FASTROPE_BEGIN_TARGET(name) \
  FASTROPE_PRAGMA(GCC push_options) FASTROPE_PRAGMA(GCC target(name))
#define FASTROPE_END_TARGET FASTROPE_PRAGMA(GCC pop_options)
#endif

// Clang has no macro for -fassociative-math, which would undo the kernels' rounding steps.
#if defined(__clang__) && defined(__x86_64__)
#pragma float_control(precise, on, push)
#endif

#define FASTROPE_VECTOR_BYTES 16
namespace fastrope::FASTROPE_DETAIL::portable {
#include "fastrope/detail/simd/table.inc"
}
#undef FASTROPE_VECTOR_BYTES

#ifdef __x86_64__
FASTROPE_BEGIN_TARGET("avx2,fma,f16c")
#define FASTROPE_VECTOR_BYTES 32
#define FASTROPE_USE_AVX2
namespace fastrope::FASTROPE_DETAIL::avx2 {
#include "fastrope/detail/simd/table.inc"
}
#undef FASTROPE_USE_AVX2
#undef FASTROPE_VECTOR_BYTES
FASTROPE_END_TARGET

#ifndef FASTROPE_EMULATE_AVX512
FASTROPE_BEGIN_TARGET("avx512f,avx512dq,avx2,fma,f16c")
#define FASTROPE_USE_AVX512
#endif
#define FASTROPE_VECTOR_BYTES 64
namespace fastrope::FASTROPE_DETAIL::avx512 {
#include "fastrope/detail/simd/table.inc"
}
#undef FASTROPE_VECTOR_BYTES
#ifndef FASTROPE_EMULATE_AVX512
#undef FASTROPE_USE_AVX512
FASTROPE_END_TARGET
#endif
#endif

#if defined(__clang__) && defined(__x86_64__)
#pragma float_control(pop)
#endif

#undef FASTROPE_END_TARGET
#undef FASTROPE_BEGIN_TARGET
#undef FASTROPE_UNROLL
#undef FASTROPE_PRAGMA

#endif  // __CUDA_ARCH__

namespace fastrope::FASTROPE_DETAIL {

/// Some parts of the kernels of `set`, or null if that is not one of `Sets`, a set of bit_of().
/// Only those sets are compiled.
template <class Real, unsigned Parts, unsigned Sets = every_set>
const Kernels<Real>* kernels_of([[maybe_unused]] InstructionSet set) {
#ifndef __CUDA_ARCH__
#ifdef __x86_64__
  if constexpr ((Sets & bit_of(InstructionSet::avx512)) != 0) {
    if (set == InstructionSet::avx512) return &avx512::table<Real, Parts>;
  }
  if constexpr ((Sets & bit_of(InstructionSet::avx2)) != 0) {
    if (set == InstructionSet::avx2) return &avx2::table<Real, Parts>;
  }
#endif
  if constexpr ((Sets & bit_of(InstructionSet::portable)) != 0) {
    if (set == InstructionSet::portable) return &portable::table<Real, Parts>;
  }
#endif
  return nullptr;
}

}  // namespace fastrope::FASTROPE_DETAIL

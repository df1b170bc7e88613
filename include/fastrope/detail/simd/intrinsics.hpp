// The compiler's intrinsics that the kernels use.
#pragma once

#if defined(__aarch64__)
#include <arm_neon.h>
#elif defined(__x86_64__)

// <immintrin.h> declares every x86 extension, which takes GCC almost as long as Eigen does. Its
// parts refuse to be included alone unless its guard is defined. They have guards of their own, so
// a program can still include the whole before or after this. Only the versions of GCC with which
// that has been tried take this way.
#if !defined(_IMMINTRIN_H_INCLUDED) && !defined(__clang__) && !defined(__NVCC__) && \
    !defined(__INTEL_COMPILER) && !defined(__NVCOMPILER) && __GNUC__ >= 12 && __GNUC__ <= 15
#define _IMMINTRIN_H_INCLUDED  // NOLINT(*-reserved-identifier)
// clang-format off
#include <smmintrin.h>
#include <avxintrin.h>
#include <avx2intrin.h>
#include <fmaintrin.h>
#include <f16cintrin.h>
#include <avx512fintrin.h>
#include <avx512dqintrin.h>
// clang-format on
#undef _IMMINTRIN_H_INCLUDED
#else
#include <immintrin.h>
#endif

#endif

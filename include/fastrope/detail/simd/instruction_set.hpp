// The instruction sets that the kernels are built for, and which of them this processor has.
#pragma once

#include "fastrope/detail/config.hpp"

#ifdef __x86_64__
#include <cpuid.h>
#endif

namespace fastrope {
inline namespace FASTROPE_RELEASE {

/// `portable` is 128-bit vectors: SSE2 on x86-64, NEON on AArch64. `avx2` includes FMA and F16C,
/// and `avx512` is its F, DQ and BW parts.
enum class InstructionSet { automatic, portable, avx2, avx512 };

inline const char* to_string(InstructionSet set) {
  switch (set) {
    case InstructionSet::automatic:
      return "automatic";
    case InstructionSet::portable:
      return "portable";
    case InstructionSet::avx2:
      return "avx2";
    case InstructionSet::avx512:
      return "avx512";
  }
  return "unknown";
}

/// Whether this processor and its operating system can run the kernels of `set`.
inline bool is_supported(InstructionSet set) {
#ifdef FASTROPE_EMULATE_AVX512  // For tests: the 512-bit tiling, built from 128-bit instructions.
  if (set == InstructionSet::avx512) return true;
#endif
#ifdef __x86_64__
  static const bool has_avx2 = [] {
    __builtin_cpu_init();
    unsigned eax = 0;
    unsigned ebx = 0;
    unsigned ecx = 0;
    unsigned edx = 0;
    const bool has_f16c = __get_cpuid(1, &eax, &ebx, &ecx, &edx) != 0 && (ecx & bit_F16C) != 0;
    return has_f16c && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  }();
  if (set == InstructionSet::avx2) return has_avx2;
  if (set == InstructionSet::avx512)
    return has_avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
           __builtin_cpu_supports("avx512bw");
#endif
  return set == InstructionSet::automatic || set == InstructionSet::portable;
}

/// The set that InstructionSet::automatic stands for on this processor.
inline InstructionSet best_instruction_set() {
  if (is_supported(InstructionSet::avx512)) return InstructionSet::avx512;
  return is_supported(InstructionSet::avx2) ? InstructionSet::avx2 : InstructionSet::portable;
}

}  // namespace FASTROPE_RELEASE

namespace FASTROPE_DETAIL {

/// Sets of instruction sets, and of methods, have a bit for each.
template <class Enum>
constexpr unsigned bit_of(Enum value) {
  return 1U << static_cast<unsigned>(value);
}

/// From the fastest down.
inline constexpr InstructionSet instruction_sets[] = {InstructionSet::avx512, InstructionSet::avx2,
                                                      InstructionSet::portable};
inline constexpr unsigned every_set = ~0U;

}  // namespace FASTROPE_DETAIL
}  // namespace fastrope

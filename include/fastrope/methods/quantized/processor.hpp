// What this processor can do with 16-bit integers.
#pragma once

#include "fastrope/detail/simd/instruction_set.hpp"
#include "fastrope/detail/simd/integer_kernels.hpp"

namespace fastrope::FASTROPE_DETAIL {

enum class IntegerUnits {
  shared,  // their products and sums take the units that a float's multiply-add does
  spare,   // other units take the sums, as from Zen 3 on
  fused    // one instruction does both: VNNI
};

/// `set` is one that the processor supports.
template <class = void>
IntegerUnits integer_units([[maybe_unused]] InstructionSet set) {
#ifdef __x86_64__
  struct Found {
    bool is_zen = false;
    bool has_wide_vnni = false;
    bool has_narrow_vnni = false;
  };
  static const Found found = [] {
    Found has;
    unsigned eax = 0;
    unsigned ebx = 0;
    unsigned ecx = 0;
    unsigned edx = 0;
    constexpr unsigned family_of_zen_3 = 0x19;
    has.is_zen = __builtin_cpu_is("amd") && __get_cpuid(1, &eax, &ebx, &ecx, &edx) != 0 &&
                 (eax >> 8 & 0xF) + (eax >> 20 & 0xFF) >= family_of_zen_3;
    if (__get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) == 0) return has;
    has.has_wide_vnni = (ecx >> 11 & 1) != 0;
    has.has_narrow_vnni =
        eax >= 1 && __get_cpuid_count(7, 1, &eax, &ebx, &ecx, &edx) != 0 && (eax >> 4 & 1) != 0;
    return has;
  }();
  if (set == InstructionSet::portable) return IntegerUnits::shared;
  const bool has_vnni = set == InstructionSet::avx512 ? found.has_wide_vnni : found.has_narrow_vnni;
  if (has_vnni && compiler_has_vnni) return IntegerUnits::fused;
  if (found.is_zen) return IntegerUnits::spare;
#endif
  return IntegerUnits::shared;
}

}  // namespace fastrope::FASTROPE_DETAIL

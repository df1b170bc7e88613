// The floating-point environment that every bound assumes.
#pragma once

#include <cfenv>
#include <cstdint>

#include "fastrope/detail/config.hpp"

#if defined(__x86_64__) && !defined(__CUDA_ARCH__)
#define FASTROPE_HAS_X87
#endif

namespace fastrope::FASTROPE_DETAIL {

/// A thread's floating-point settings and flags; by default, those with which a program starts.
///
/// On x86-64, most of what std::fegetenv and std::fesetenv cost is for the x87 unit. That is nearly
/// always as it started, and then only the register of the vector unit is read and written.
class ArithmeticState {
 public:
  static ArithmeticState of_this_thread() {
    ArithmeticState state;
    state.is_whole_ = !x87_is_untouched();
    if (state.is_whole_) std::fegetenv(&state.whole_);
#ifdef FASTROPE_HAS_X87
    asm volatile("stmxcsr %0" : "=m"(state.vector_unit_) : : "memory");
#endif
    return state;
  }

  [[gnu::noinline]] void give_to_this_thread() const {
    if (is_whole_ || !x87_is_untouched()) std::fesetenv(is_whole_ ? &whole_ : FE_DFL_ENV);
#ifdef FASTROPE_HAS_X87
    asm volatile("ldmxcsr %0" : : "m"(vector_unit_) : "memory");
#endif
  }

 private:
  /// False on other processors.
  static bool x87_is_untouched() {
    std::uint16_t control = 0;
    std::uint16_t status = 0;
#ifdef FASTROPE_HAS_X87
    asm volatile("fnstcw %0\n\tfnstsw %1" : "=m"(control), "=m"(status));
#endif
    return control == 0x37F && (status & 0xFF) == 0;
  }

  bool is_whole_ = false;
  std::fenv_t whole_{};
  [[maybe_unused]] std::uint32_t vector_unit_ = 0x1F80;
};

/// While this lives, the thread rounds to nearest, keeps subnormal numbers and traps on nothing,
/// whatever the host has set. The host then gets back its own settings and its own flags.
class DefaultArithmetic {
 public:
  [[gnu::noinline]] DefaultArithmetic() { ArithmeticState().give_to_this_thread(); }
  ~DefaultArithmetic() { of_host_.give_to_this_thread(); }
  DefaultArithmetic(const DefaultArithmetic&) = delete;
  DefaultArithmetic& operator=(const DefaultArithmetic&) = delete;

 private:
  ArithmeticState of_host_ = ArithmeticState::of_this_thread();
};

}  // namespace fastrope::FASTROPE_DETAIL

#undef FASTROPE_HAS_X87

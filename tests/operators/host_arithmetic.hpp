// A host whose floating-point environment is as far from the default as it can be.
#pragma once

#include <cfenv>

#ifdef __x86_64__
#include <xmmintrin.h>
#endif

#include "support/catch.hpp"

namespace support {

/// While this lives, the thread rounds upward, and where the system allows it also flushes
/// subnormal numbers to zero and traps on every exception. At its end it checks that the settings
/// are still those, and that no flag has been raised.
class HostArithmetic {
 public:
  [[gnu::noinline]] HostArithmetic() {
    std::fegetenv(&before_);
    std::feclearexcept(FE_ALL_EXCEPT);
    std::fesetround(FE_UPWARD);
#ifdef __GLIBC__
    feenableexcept(FE_ALL_EXCEPT);
#endif
#ifdef __x86_64__
    constexpr unsigned flush_results_and_inputs = 0x8040;
    _mm_setcsr(_mm_getcsr() | flush_results_and_inputs);
#endif
    controls_ = controls();
  }

  [[gnu::noinline]] ~HostArithmetic() {
    const bool is_unchanged = std::fegetround() == FE_UPWARD && controls() == controls_ &&
                              std::fetestexcept(FE_ALL_EXCEPT) == 0;
    std::fesetenv(&before_);
    CHECK(is_unchanged);
  }

  HostArithmetic(const HostArithmetic&) = delete;
  HostArithmetic& operator=(const HostArithmetic&) = delete;

 private:
  static unsigned controls() {
#ifdef __x86_64__
    return _mm_getcsr();
#else
    return 0;
#endif
  }

  std::fenv_t before_;
  unsigned controls_;
};

/// Returns what `call` returns in that host. The call must do no arithmetic of its own.
template <class Call>
auto in_host_arithmetic(const Call& call) {
  const HostArithmetic host;
  return call();
}

}  // namespace support

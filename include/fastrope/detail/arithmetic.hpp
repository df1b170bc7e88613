// The floating-point environment that every bound assumes.
#pragma once

#include <cfenv>

#include "fastrope/detail/config.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// While this lives, the thread rounds to nearest, keeps subnormal numbers and traps on nothing,
/// whatever the host has set. The host then gets back its own settings and its own flags.
class DefaultArithmetic {
 public:
  [[gnu::noinline]] DefaultArithmetic() {
    std::fegetenv(&of_host_);
    std::fesetenv(FE_DFL_ENV);
  }
  [[gnu::noinline]] ~DefaultArithmetic() { std::fesetenv(&of_host_); }
  DefaultArithmetic(const DefaultArithmetic&) = delete;
  DefaultArithmetic& operator=(const DefaultArithmetic&) = delete;

 private:
  std::fenv_t of_host_;
};

}  // namespace fastrope::FASTROPE_DETAIL

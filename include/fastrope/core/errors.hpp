// The exceptions of the library, and the helpers that word them.
#pragma once

#include <array>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <stdexcept>
#include <string>
#include <string_view>
#include <type_traits>

#include "fastrope/detail/config.hpp"

namespace fastrope {

// These are outside FASTROPE_RELEASE, so that a host catches them from a plug-in built on any
// release. They must never gain a member.

/// An argument breaks a rule. The message names the argument, its value and the rule.
struct InvalidArgument : std::invalid_argument {
  using std::invalid_argument::invalid_argument;
};

/// The method asked for does not apply to this input, or cannot meet the tolerance on it.
struct MethodUnavailable : std::runtime_error {
  using std::runtime_error::runtime_error;
};

/// The work is past a stated limit or the caller's memory limit. Thrown before allocating for it.
struct LimitExceeded : std::length_error {
  using std::length_error::length_error;
};

/// Stored bytes are truncated, altered or not what was expected.
struct FormatError : std::runtime_error {
  using std::runtime_error::runtime_error;
};

/// The progress callback returned false.
struct Cancelled : std::runtime_error {
  using std::runtime_error::runtime_error;
};

namespace FASTROPE_DETAIL {

[[gnu::noinline]] inline void append(std::string& message, const char* words) {
  message += words;
}

inline void append(std::string& message, std::string_view words) {
  message += words;
}

template <class Number, class = std::enable_if_t<std::is_arithmetic_v<Number>>>
[[gnu::noinline]] void append(std::string& message, Number number) {
  std::array<char, 32> digits{};
  if constexpr (std::is_integral_v<Number>) {
    std::snprintf(digits.data(), digits.size(), "%lld", static_cast<long long>(number));
  } else {
    std::snprintf(digits.data(), digits.size(), "%.6g", static_cast<double>(number));
  }
  append(message, digits.data());
}

/// A number that is shown with every digit needed to tell it from its neighbours. A message that
/// says that two numbers differ shows both this way.
struct AllDigits {
  double number;
};

[[gnu::noinline]] inline void append(std::string& message, AllDigits all) {
  std::array<char, 32> digits{};
  for (const int count : {6, 15, 17}) {
    std::snprintf(digits.data(), digits.size(), "%.*g", count, all.number);
    if (std::strtod(digits.data(), nullptr) == all.number) break;
  }
  append(message, digits.data());
}

/// Strings and numbers, one after the other. They come by value so that literals of all lengths
/// share one instantiation, and each place that words a message costs one call to compile.
template <class... Parts>
[[gnu::noinline, gnu::cold]] std::string text(Parts... parts) {  // NOLINT(*-value-param)
  std::string message;
  (append(message, parts), ...);
  return message;
}

template <class Error = InvalidArgument, class... Parts>
[[noreturn, gnu::noinline, gnu::cold]] void fail(Parts... parts) {  // NOLINT(*-value-param)
  std::string message = text("fastrope: ");
  (append(message, parts), ...);
  throw Error(message);
}

[[gnu::noinline]] inline void require_finite(std::string_view name, double value) {
  if (!std::isfinite(value)) fail(name, " is ", value, "; it must be finite");
}

[[gnu::noinline]] inline void require_positive(std::string_view name, double value) {
  if (!std::isfinite(value) || value <= 0) fail(name, " is ", value, "; it must be finite and > 0");
}

[[gnu::noinline]] inline void require_non_negative(std::string_view name, double value) {
  if (!std::isfinite(value) || value < 0) fail(name, " is ", value, "; it must be finite and >= 0");
}

[[gnu::noinline]] inline void require_between(std::string_view name, Index value, Index low,
                                              Index high) {
  if (value < low || value > high) {
    fail(name, " is ", value, "; it must lie in [", low, ", ", high, "]");
  }
}

}  // namespace FASTROPE_DETAIL
}  // namespace fastrope

// The exceptions of the library, and the helpers that word them.
#pragma once

#include <array>
#include <cmath>
#include <cstdio>
#include <initializer_list>
#include <stdexcept>
#include <string>
#include <string_view>
#include <type_traits>

#include "fastrope/detail/config.hpp"

namespace fastrope {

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

namespace detail {

/// A piece of a message. Erasing its type keeps the code at each throw site small.
class Phrase {
 public:
  template <class T>
  explicit Phrase(const T& value) {
    if constexpr (std::is_integral_v<T>) {
      kind_ = Kind::integer;
      integer_ = static_cast<long long>(value);
    } else if constexpr (std::is_floating_point_v<T>) {
      kind_ = Kind::real;
      real_ = static_cast<double>(value);
    } else {
      text_ = value;
    }
  }

  void append_to(std::string& message) const {
    std::array<char, 32> digits{};
    if (kind_ == Kind::integer) std::snprintf(digits.data(), digits.size(), "%lld", integer_);
    if (kind_ == Kind::real) std::snprintf(digits.data(), digits.size(), "%.6g", real_);
    message += kind_ == Kind::text ? text_ : std::string_view(digits.data());
  }

 private:
  enum class Kind { text, integer, real };
  Kind kind_ = Kind::text;
  std::string_view text_;
  long long integer_ = 0;
  double real_ = 0;
};

[[gnu::noinline]] inline std::string join(std::initializer_list<Phrase> phrases) {
  std::string message;
  for (const Phrase& phrase : phrases) phrase.append_to(message);
  return message;
}

template <class Error>
[[noreturn, gnu::noinline, gnu::cold]] void throw_joined(std::initializer_list<Phrase> phrases) {
  throw Error("fastrope: " + join(phrases));
}

/// Strings and numbers, one after the other.
template <class... Parts>
std::string text(const Parts&... parts) {
  return join({Phrase(parts)...});
}

template <class Error = InvalidArgument, class... Parts>
[[noreturn]] void fail(const Parts&... parts) {
  throw_joined<Error>({Phrase(parts)...});
}

inline void require_finite(std::string_view name, double value) {
  if (!std::isfinite(value)) fail(name, " is ", value, "; it must be finite");
}

inline void require_positive(std::string_view name, double value) {
  if (!std::isfinite(value) || value <= 0) fail(name, " is ", value, "; it must be finite and > 0");
}

inline void require_non_negative(std::string_view name, double value) {
  if (!std::isfinite(value) || value < 0) fail(name, " is ", value, "; it must be finite and >= 0");
}

inline void require_between(std::string_view name, Index value, Index low, Index high) {
  if (value < low || value > high) {
    fail(name, " is ", value, "; it must lie in [", low, ", ", high, "]");
  }
}

}  // namespace detail
}  // namespace fastrope

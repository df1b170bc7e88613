// Reading untrusted bytes: every length is checked before anything is allocated for it.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdio>
#include <cstring>
#include <string>
#include <string_view>
#include <vector>

#include "fastrope/core/errors.hpp"

namespace example {

using fastrope::FormatError;
using fastrope::Index;
using fastrope::detail::length;
using fastrope::detail::text;
using fastrope::detail::to_size;

inline constexpr bool host_is_big_endian = __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__;

/// Throws an Error that says the given strings and numbers, one after the other.
template <class Error = FormatError, class... Parts>
[[noreturn]] void refuse(const Parts&... parts) {
  throw Error(text(parts...));
}

/// The start of some foreign text, in quotes and safe to print.
inline std::string quote(std::string_view foreign) {
  constexpr std::size_t longest = 40;
  std::string quoted = "'";
  for (const char c : foreign.substr(0, longest)) {
    std::array<char, 8> escaped{c};
    if (c < ' ' || c > '~') {
      std::snprintf(escaped.data(), escaped.size(), "\\x%02x", static_cast<unsigned char>(c));
    }
    quoted += escaped.data();
  }
  return quoted + (foreign.size() > longest ? "...'" : "'");
}

/// As Python prints a tuple: (), (3,) or (2, 3).
inline std::string python_tuple(const std::vector<Index>& numbers) {
  std::string tuple;
  for (const Index number : numbers) tuple += text(tuple.empty() ? "" : ", ", number);
  return text("(", tuple, numbers.size() == 1 ? ",)" : ")");
}

inline bool starts_with(std::string_view bytes, std::string_view prefix) {
  return bytes.substr(0, prefix.size()) == prefix;
}

/// Consumes bytes from the front. Each call throws FormatError, naming `what`, if too few are left.
class ByteReader {
 public:
  explicit ByteReader(std::string_view bytes) : rest_(bytes) {}

  Index remaining() const { return length(rest_); }
  std::string_view rest() const { return rest_; }

  std::string_view take(Index count, std::string_view what) {
    if (count < 0 || count > remaining()) {
      refuse("truncated: ", count, " bytes are needed for ", what, " and ", remaining(), " remain");
    }
    const std::string_view taken = rest_.substr(0, to_size(count));
    rest_.remove_prefix(taken.size());
    return taken;
  }

  /// As many numbers as the product of `extents`, converted to the host's byte order.
  template <class T>
  std::vector<T> array(const std::vector<Index>& extents, std::string_view what,
                       bool big_endian = false) {
    Index size = sizeof(T);
    for (const Index extent : extents) {
      if (__builtin_mul_overflow(size, extent, &size)) {
        refuse("the size of ", what, " overflows 64 bits");
      }
    }
    const std::string_view bytes = take(size, what);
    std::vector<T> numbers(bytes.size() / sizeof(T));
    char* const first = reinterpret_cast<char*>(numbers.data());
    std::copy(bytes.begin(), bytes.end(), first);
    if (big_endian != host_is_big_endian) {
      for (char* at = first; at != first + size; at += sizeof(T)) std::reverse(at, at + sizeof(T));
    }
    return numbers;
  }

  /// The same in little-endian order, for numbers that must all be finite.
  template <class T>
  std::vector<T> finite_array(const std::vector<Index>& extents, std::string_view what) {
    std::vector<T> all = array<T>(extents, what);
    const auto bad = std::find_if(all.begin(), all.end(), [](T x) { return !std::isfinite(x); });
    if (bad != all.end()) {
      refuse("entry ", bad - all.begin(), " of ", what, " is ", *bad, "; it must be finite");
    }
    return all;
  }

  /// One little-endian number.
  template <class T>
  T number(std::string_view what) {
    return array<T>({}, what).front();
  }

 private:
  std::string_view rest_;
};

}  // namespace example

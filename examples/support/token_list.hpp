// A text file of token numbers, as a program prints it or an editor saves it.
#pragma once

#include <algorithm>
#include <charconv>
#include <string>
#include <vector>

#include "bytes.hpp"

namespace example {
namespace detail {

/// Drops a byte-order mark, and narrows the UTF-16 that one announces, as Windows saves it.
inline std::string narrow_text(std::string_view bytes) {
  if (starts_with(bytes, "\xEF\xBB\xBF")) return std::string(bytes.substr(3));
  const bool big_endian = starts_with(bytes, "\xFE\xFF");
  if (!big_endian && !starts_with(bytes, "\xFF\xFE")) return std::string(bytes);
  ByteReader reader(bytes.substr(2));
  const Index units = (reader.remaining() + 1) / 2;
  std::string narrow;
  for (const char16_t unit : reader.array<char16_t>({units}, "UTF-16 text", big_endian)) {
    narrow += unit < 128 ? static_cast<char>(unit) : '?';
  }
  return narrow;
}

}  // namespace detail

/// Whole numbers in [0, vocabulary), apart by white space or commas, bare or in the brackets of a
/// Python or JSON list. Throws FormatError with the line and the word.
inline std::vector<Index> parse_token_list(std::string_view bytes, Index vocabulary) {
  const std::string list = detail::narrow_text(bytes);
  constexpr std::string_view separators = " \t\r\n,[]";
  std::vector<Index> tokens;
  for (std::size_t first = list.find_first_not_of(separators); first != std::string::npos;) {
    const std::size_t last = std::min(list.find_first_of(separators, first), list.size());
    Index token = 0;
    const auto [end, error] = std::from_chars(list.data() + first, list.data() + last, token);
    if (error != std::errc() || end != list.data() + last || token < 0 || token >= vocabulary) {
      refuse("line ", 1 + std::count(list.data(), list.data() + first, '\n'), " has ",
             quote(list.substr(first, last - first)), "; a token must be a whole number in [0, ",
             vocabulary - 1, "]");
    }
    tokens.push_back(token);
    first = list.find_first_not_of(separators, last);
  }
  return tokens;
}

}  // namespace example

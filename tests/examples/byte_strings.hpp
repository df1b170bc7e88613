// Numbers as the bytes of a file, for the tests of the examples' parsers.
#pragma once

#include <algorithm>
#include <cstring>
#include <string>
#include <vector>

#include "../examples/support/bytes.hpp"

namespace support {

template <class T>
std::string bytes_of(const std::vector<T>& numbers, bool big_endian = false) {
  std::string bytes;
  for (const T& number : numbers) {
    std::string one(sizeof(T), '\0');
    std::memcpy(one.data(), &number, sizeof(T));
    if (big_endian != example::host_is_big_endian) std::reverse(one.begin(), one.end());
    bytes += one;
  }
  return bytes;
}

}  // namespace support

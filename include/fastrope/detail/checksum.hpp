// CRC-64/XZ over 64-bit words, each taken as its eight bytes from the lowest.
#pragma once

#include <array>
#include <cstdint>
#include <cstring>

namespace fastrope::FASTROPE_DETAIL {

inline std::uint64_t bits_of(double value) {
  std::uint64_t bits = 0;
  std::memcpy(&bits, &value, sizeof bits);
  return bits;
}

constexpr std::array<std::uint64_t, 256> crc_steps() {
  std::array<std::uint64_t, 256> steps{};
  for (std::size_t byte = 0; byte < steps.size(); ++byte) {
    std::uint64_t state = byte;
    for (int bit = 0; bit < 8; ++bit) state = (state >> 1) ^ ((state & 1) * 0xC96C5795D7870F42);
    steps[byte] = state;
  }
  return steps;
}

class Checksum {
 public:
  void add(std::uint64_t word) {
    static constexpr std::array<std::uint64_t, 256> steps = crc_steps();
    state_ ^= word;
    for (int byte = 0; byte < 8; ++byte) state_ = steps[state_ & 0xFF] ^ (state_ >> 8);
  }

  std::uint64_t value() const { return ~state_; }

 private:
  std::uint64_t state_ = ~std::uint64_t{0};
};

}  // namespace fastrope::FASTROPE_DETAIL

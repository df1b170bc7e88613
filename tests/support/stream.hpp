// A streaming state as bytes, and the state that tests/attention/state_version_1.bin holds.
#pragma once

#include <sstream>
#include <string>

#include "fastrope/attention/streaming.hpp"
#include "fastrope/detail/checksum.hpp"
#include "fastrope/extensions/stream/bytes.hpp"

namespace support {

inline constexpr auto saved = fastrope::detail::saved_bytes<fastrope::StreamingAttention>;
inline constexpr auto load = fastrope::detail::load_bytes<fastrope::StreamingAttention>;

/// Puts right both checksums of a saved state, so that what lies behind them is reached.
inline std::string resealed(std::string bytes) {
  fastrope::detail::Checksum checksum;
  const std::size_t words = bytes.size() / 8;
  for (std::size_t at = 0; at < words; ++at) {
    std::uint64_t word = 0;
    for (std::size_t byte = 0; byte < 8; ++byte) {
      char& stored = bytes[8 * at + byte];
      if (at == 16 || at + 1 == words) stored = static_cast<char>(checksum.value() >> 8 * byte);
      word |= std::uint64_t{static_cast<unsigned char>(stored)} << 8 * byte;
    }
    checksum.add(word);
  }
  return bytes;
}

/// Empty, with the declarations of the stored file.
inline fastrope::StreamingAttention stored_kind(double tolerance = 1e-4, double base = 10000) {
  return {4, 2, fastrope::Rotary(4, fastrope::Pairing::interleaved, base), {2, 2, tolerance}};
}

}  // namespace support

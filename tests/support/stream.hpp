// A streaming state as bytes, and the state that tests/attention/state_version_1.bin holds.
#pragma once

#include <sstream>
#include <string>

#include "fastrope/attention/streaming.hpp"
#include "fastrope/detail/checksum.hpp"

namespace support {

inline std::string saved(const fastrope::StreamingAttention& state) {
  std::ostringstream out;
  state.save(out);
  return out.str();
}

inline void load(fastrope::StreamingAttention& state, const std::string& bytes) {
  std::istringstream in(bytes);
  state.load(in);
}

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

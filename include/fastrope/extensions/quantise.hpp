// Writes rows in any element type of a cache, q8_0 included.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>

#include "fastrope/core/rows.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The block that ggml's reference makes of these numbers as floats: the largest magnitude becomes
/// 127, and halves round away from zero. The numbers have passed can_hold.
inline Q8Block quantise(const double* numbers) {
  float entries[Q8Block::size];
  for (Index c = 0; c < Q8Block::size; ++c) entries[c] = static_cast<float>(numbers[c]);
  // Magnitudes are in the order of their bits, and a maximum of integers is vectorised.
  std::int32_t bits[Q8Block::size];
  std::memcpy(bits, entries, sizeof bits);
  std::int32_t top = 0;
  for (const std::int32_t entry : bits) top = std::max(top, entry & 0x7FFFFFFF);
  float largest = 0;
  std::memcpy(&largest, &top, sizeof largest);
  const float step = largest / 127;
  const float inverse = step > 0x1p-128F ? 1 / step : 0;  // A smaller step has no finite inverse.
  Q8Block block{Eigen::half(step), {}};
  for (Index c = 0; c < Q8Block::size; ++c) {
    const auto halves = static_cast<int>(entries[c] * inverse * 2);
    block.values[c] = static_cast<std::int8_t>(halves - halves / 2);
  }
  return block;
}

/// `numbers` holds the rows one after the other.
inline void store_rows(const Context& context, const double* numbers, const OutputRows& to) {
  if (to.type != ScalarType::q8_0) return write_rows(context, numbers, to.width, to);
  for (Index row = 0; row < to.count; ++row) {
    for (Index c = 0; c < to.width; c += Q8Block::size)
      *static_cast<Q8Block*>(to.address(row, c)) = quantise(numbers + row * to.width + c);
  }
}

}  // namespace fastrope::FASTROPE_DETAIL

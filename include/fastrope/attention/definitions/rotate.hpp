// The definitions behind rotate.hpp, kept apart so that a project can compile them once.
#pragma once

#include <vector>

#include "fastrope/attention/rotate.hpp"
#include "fastrope/attention/toolkit.hpp"
#include "fastrope/extensions/rotate.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {

FASTROPE_ENTRY void rotate(const ConstTensorView& input, const TensorView& output,
                           const Rotary& rope, Index first_position, const Threading& threading) {
  detail::check_rotation(input, output, rope, threading);
  const auto positions = detail::BatchPositions::rising("first_position", first_position);
  detail::rotate_heads(detail::row_tools(), input, output, rope, positions, threading);
}

FASTROPE_ENTRY void rotate_at(const ConstTensorView& input, const TensorView& output,
                              const Rotary& rope, const std::vector<Index>& positions,
                              const Threading& threading) {
  detail::check_rotation(input, output, rope, threading);
  const auto listed = detail::BatchPositions::listed("positions", positions, input.shape(), rope);
  detail::rotate_heads(detail::row_tools(), input, output, rope, listed, threading);
}

FASTROPE_ENTRY void shift_rotated(const ConstTensorView& input, const TensorView& output,
                                  const Rotary& rope, Index distance, const Threading& threading) {
  detail::check_rotation(input, output, rope, threading);
  const auto distances = detail::BatchPositions::constant("distance", distance);
  detail::rotate_heads(detail::row_tools(), input, output, detail::without_attention_factor(rope),
                       distances, threading);
}

FASTROPE_ENTRY void shift_rotated(const ConstTensorView& input, const TensorView& output,
                                  const Rotary& rope, const std::vector<Index>& distances,
                                  const Threading& threading) {
  detail::check_rotation(input, output, rope, threading);
  const auto listed = detail::BatchPositions::listed("distances", distances, input.shape(), rope);
  detail::rotate_heads(detail::row_tools(), input, output, detail::without_attention_factor(rope),
                       listed, threading);
}

}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

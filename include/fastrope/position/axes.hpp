// The usual ways to share a rope's pairs between several axes of position.
//
// Each costs O(rope.size()), and throws InvalidArgument for sizes that do not fit.
#pragma once

#include <cstddef>
#include <utility>
#include <vector>

#include "fastrope/position/rotary.hpp"

namespace fastrope {
namespace FASTROPE_DETAIL {

inline void check_sections(const Rotary& rope, const std::vector<Index>& sections) {
  const Index pairs = rope.size() / 2;
  require_between("the number of sections", length(sections), 1, limits::axes);
  Index total = 0;
  for (std::size_t axis = 0; axis < sections.size(); ++axis) {
    if (sections[axis] < 0 || sections[axis] > pairs)
      fail("sections[", axis, "] is ", sections[axis], "; it must lie in [0, ", pairs, "]");
    total += sections[axis];
  }
  if (total != pairs)
    fail("the sections add up to ", total, "; they must add up to the ", pairs, " rotating pairs");
}

}  // namespace FASTROPE_DETAIL

inline namespace FASTROPE_RELEASE {

/// Qwen2-VL's M-RoPE: the first sections[0] pairs take axis 0, the next sections[1] axis 1, and so
/// on. The sections add up to the number of pairs.
inline Rotary with_sections(const Rotary& rope, const std::vector<Index>& sections) {
  detail::check_sections(rope, sections);
  std::vector<Index> axis_of_pair;
  for (Index axis = 0; axis < detail::length(sections); ++axis)
    axis_of_pair.insert(axis_of_pair.end(), detail::to_size(sections[detail::to_size(axis)]), axis);
  return rope.with_axes(detail::length(sections), std::move(axis_of_pair));
}

/// Qwen3-VL's M-RoPE: the axes take pairs in turn. Once an axis has had its section, its turns go
/// to axis 0. The sections add up to the number of pairs.
inline Rotary with_interleaved_sections(const Rotary& rope, const std::vector<Index>& sections) {
  detail::check_sections(rope, sections);
  const Index axes = detail::length(sections);
  std::vector<Index> axis_of_pair;
  for (Index pair = 0; pair < rope.size() / 2; ++pair)
    axis_of_pair.push_back(pair / axes < sections[detail::to_size(pair % axes)] ? pair % axes : 0);
  return rope.with_axes(axes, std::move(axis_of_pair));
}

/// RoPE for images (2 axes), video or point clouds (3): each axis in turn has size / (2 · axes)
/// pairs, with the frequencies of Rotary(size / axes, pairing, base).
inline Rotary axial_rotary(Index size, Pairing pairing, Index axes, double base = 10000) {
  detail::require_between("the rotary size", size, 0, limits::coordinates);
  detail::require_between("the number of axes", axes, 1, limits::axes);
  if (size % (2 * axes) != 0) {
    detail::fail("the rotary size is ", size, "; for ", axes, " axes it must be a multiple of ",
                 2 * axes);
  }
  const Rotary one(size / axes, pairing, base);
  std::vector<double> frequencies;
  for (Index axis = 0; axis < axes; ++axis)
    frequencies.insert(frequencies.end(), one.frequencies().begin(), one.frequencies().end());
  return with_sections(Rotary::from_frequencies(std::move(frequencies), pairing),
                       std::vector<Index>(detail::to_size(axes), one.size() / 2));
}

}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

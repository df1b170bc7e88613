// A run of indices, and its division into shorter runs.
#pragma once

#include <algorithm>

#include "fastrope/detail/config.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The indices begin, …, end − 1.
struct Span {
  Index begin = 0;
  Index end = 0;

  Index size() const { return end > begin ? end - begin : 0; }
  Span within(Span other) const { return {std::max(begin, other.begin), std::min(end, other.end)}; }
  /// The shortest span that holds both.
  Span joined(Span other) const {
    if (size() == 0 || other.size() == 0) return size() == 0 ? other : *this;
    return {std::min(begin, other.begin), std::max(end, other.end)};
  }
  /// The indices that are so far from the beginning.
  Span part(Span offsets) const { return {begin + offsets.begin, begin + offsets.end}; }
  /// Run number `index`, when this is cut into runs of length `step`. The last may be shorter.
  Span nth(Index index, Index step) const {
    return {begin + index * step, std::min(end, begin + (index + 1) * step)};
  }
};

}  // namespace fastrope::FASTROPE_DETAIL

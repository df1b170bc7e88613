// The value that a dropped key counts as having.
#pragma once

#include <algorithm>

#include "fastrope/detail/buffer.hpp"
#include "fastrope/methods/head.hpp"

namespace fastrope::detail {

/// Writes the mean of a few of the head's values. The bound holds for any centre; one near the true
/// mean makes the reaches short, and the error unbiased.
inline void sample_centre(const Head& head, const Context& context, double* centre) {
  const Index samples = std::min<Index>(head.n(), 48);
  Buffer<double> value(head.dv());
  std::fill_n(centre, head.dv(), 0.0);
  double count = 0;
  for (Index draw = 0; draw < samples; ++draw) {
    const Index key = (2 * draw + 1) * head.n() / (2 * samples);
    if (head.masks.live != nullptr && !head.masks.live[key]) continue;
    read_rows(context, head.v.rows({key, key + 1}), value.data(), 0);
    ++count;
    context.kernels<double>().blend(centre, 1 - 1 / count, value.data(), 1 / count, head.dv());
  }
}

}  // namespace fastrope::detail

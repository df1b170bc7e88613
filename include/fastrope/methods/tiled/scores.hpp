// What the exact kernels do to logits between the product and the exponential. All in base 2.
#pragma once

#include <algorithm>
#include <limits>

#include "fastrope/methods/head.hpp"

namespace fastrope::detail {

/// A finite term stays finite, so that a mask of the most negative float still is a number.
template <class Real>
Real in_base_2(double term) {
  constexpr double most = 0.49 * static_cast<double>(std::numeric_limits<Real>::max());
  return static_cast<Real>(std::clamp(term * log2_e, -most, most));
}

template <class Real>
void apply_soft_cap(const Head& head, const Kernels<Real>& kernels, Real* scores, Index panels) {
  if (head.logits.soft_cap == 0) return;
  const Real cap = std::max(in_base_2<Real>(head.logits.soft_cap), Real{1e-30F});
  kernels.soft_cap(scores, panels, cap);
}

/// out[r] is the bias at i − j = differences.end − 1 − r, or 0 where no query sees that lag.
template <class Real>
void read_bias(const Head& head, Span differences, Real* out) {
  for (Index s = differences.end; s-- > differences.begin;) {
    const bool seen = s >= head.band.lowest && s <= head.band.highest;
    *out++ =
        seen ? in_base_2<Real>((*head.logits.bias)(head.id.query_head, s + head.band.offset)) : 0;
  }
}

/// Biases and masks one query's scores against `keys`, which are `stride` apart. `bias` has an
/// entry for each of the keys, or is null.
template <class Real>
[[gnu::noinline]] void mask_scores(const Head& head, Index row, Span keys, const Real* bias,
                                   Real* scores, Index stride) {
  constexpr Real hidden = -std::numeric_limits<Real>::infinity();
  const Index count = keys.size();
  const Span visible = head.keys_of(row);
  const Index begin = std::clamp<Index>(visible.begin - keys.begin, 0, count);
  const Index end = std::clamp(visible.end - keys.begin, begin, count);
  for (Index j = 0; j < begin; ++j) scores[j * stride] = hidden;
  for (Index j = end; j < count; ++j) scores[j * stride] = hidden;
  for (Index j = begin; j < end && bias != nullptr; ++j) scores[j * stride] += bias[j];
  if (const Rows& mask = head.masks.additive; mask.data != nullptr) {
    visit_floating(mask.type, mask.address(row, keys.begin), [&](const auto* terms) {
      for (Index j = begin; j < end; ++j) {
        const double term = to_double(terms[j * mask.column_stride]);
        if (term != 0) scores[j * stride] += term == -infinity ? hidden : in_base_2<Real>(term);
      }
    });
  }
  if (head.masks.boolean.data == nullptr) return;
  const auto* const allowed = static_cast<const bool*>(head.masks.boolean.address(row, keys.begin));
  const Real terms[] = {hidden, 0};
  for (Index j = begin; j < end; ++j) {
    scores[j * stride] += terms[allowed[j * head.masks.boolean.column_stride] ? 1 : 0];
  }
}

}  // namespace fastrope::detail

// Finds the rows of an additive mask in which PyTorch's sums would lose the logits to rounding.
#pragma once

#include <algorithm>
#include <cmath>

#include "binding.hpp"

namespace fastrope::python {

/// Near these numbers, floats are 64 apart and doubles 128. Some models mask with the first.
inline constexpr double drowns_floats = -1e9;
inline constexpr double drowns_doubles = -1e18;

/// Whether a row has finite terms, and none above `limit`.
template <class Term>
bool has_row_of_type_below(const ConstTensorView& mask, double limit) {
  const Shape& shape = mask.shape();
  const Strides& strides = mask.strides();
  const auto distinct = [](Index extent, Index stride) {
    return stride == 0 ? std::min<Index>(extent, 1) : extent;
  };
  const auto is_below = [&](const Term* row) {
    bool has_finite_term = false;
    for (Index j = 0; j < shape.coordinates; ++j) {
      const auto term = static_cast<double>(row[j * strides.coordinate]);
      if (term > limit) return false;
      has_finite_term = has_finite_term || std::isfinite(term);
    }
    return has_finite_term;
  };
  for (Index b = 0; b < distinct(shape.batch, strides.batch); ++b) {
    for (Index h = 0; h < distinct(shape.heads, strides.head); ++h) {
      const Term* head =
          static_cast<const Term*>(mask.data()) + b * strides.batch + h * strides.head;
      for (Index i = 0; i < distinct(shape.tokens, strides.token); ++i) {
        if (is_below(head + i * strides.token)) return true;
      }
    }
  }
  return false;
}

/// The same for any floating-point mask.
inline bool has_row_below(const ConstTensorView& mask, double limit) {
  switch (mask.element_type()) {
    case ElementType::float32:
      return has_row_of_type_below<float>(mask, limit);
    case ElementType::float64:
      return has_row_of_type_below<double>(mask, limit);
    case ElementType::float16:
      return has_row_of_type_below<Eigen::half>(mask, limit);
    default:
      return has_row_of_type_below<Eigen::bfloat16>(mask, limit);
  }
}

}  // namespace fastrope::python

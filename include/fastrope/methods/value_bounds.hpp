// What the caller has declared about the size of a head's values, so that they need not be read.
#pragma once

#include <algorithm>

#include "fastrope/core/rows.hpp"

namespace fastrope::detail {

struct ValueBounds {
  double largest = -1;  // of the bounds; negative if there are none
  Rows each;            // a row for each key, or null if `largest` is for all

  bool any() const { return largest >= 0; }

  /// Writes the bounds of a block of keys, and 0 for those that no query sees and past its end.
  template <class Real>
  void read(const Context& context, Span keys, const bool* live, Real* out) const {
    if (each.data != nullptr) {
      read_rows(context, each.rows(keys), out, 1);
    } else {
      std::fill_n(out, keys.size(), static_cast<Real>(largest));
    }
    for (Index j = 0; j < keys.size() && live != nullptr; ++j)
      out[j] = live[keys.begin + j] ? out[j] : 0;
    std::fill(out + keys.size(), out + keys_per_block, Real{0});
  }
};

}  // namespace fastrope::detail

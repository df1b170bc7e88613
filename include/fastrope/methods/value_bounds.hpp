// What the caller has declared about the size of a head's values, so that they need not be read.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

#include "fastrope/core/rows.hpp"
#include "fastrope/detail/checksum.hpp"

namespace fastrope::FASTROPE_DETAIL {

struct ValueBounds {
  double largest = -1;  // of the bounds; negative if there are none
  Rows each;            // a row for each key, or null if `largest` is for all

  bool any() const { return largest >= 0; }

  /// Sets `largest` from `each`, for a head of n keys. Returns the first key whose bound is
  /// negative or not finite, or −1.
  Index find_largest(const Context& context, Index n, const bool* live) {
    const Kernels<double>& kernels = context.kernels<double>();
    for (Index first = 0; first < n; first += keys_per_block) {
      double block[keys_per_block];
      read(context, Span{first, n}.nth(0, keys_per_block), live, block);
      std::uint64_t signs = 0;
      for (const double bound : block) signs |= bits_of(bound + 0.0);
      const double top = kernels.largest_entry({block, 0, 1, keys_per_block}, nullptr);
      for (Index j = 0; signs >> 63 != 0 || !std::isfinite(top); ++j) {
        if (!std::isfinite(block[j]) || block[j] < 0) return first + j;
      }
      largest = std::max(largest, top);
    }
    return -1;
  }

  /// Writes the bounds of a block of keys, and 0 for those that no query sees and past its end.
  template <class Real>
  void read(const Context& context, Span keys, const bool* live, Real* out) const {
    if (each.data != nullptr) {
      read_rows(context, each.rows(keys), out, 1);
    } else {
      std::fill_n(out, keys_per_block, static_cast<Real>(largest));
    }
    for (Index j = 0; j < keys.size() && live != nullptr; ++j)
      out[j] = live[keys.begin + j] ? out[j] : 0;
    std::fill(out + keys.size(), out + keys_per_block, Real{0});
  }
};

}  // namespace fastrope::FASTROPE_DETAIL

// The centres and the typical sizes of a head's keys and values, from a few of them. The bound
// holds whatever they are, and is tightest when they are right.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/detail/simd/integer_kernels.hpp"
#include "fastrope/methods/sample.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// λ: what rounding typically changes a token by, over its length. A residual is uniform on ±1/2.
template <class = void>
double typical_residual(Index d) {
  return std::sqrt(static_cast<double>(d + 1) / 12) / longest_token;
}

template <class Real>
struct HeadScales {
  Buffer<Real> key_centre;  // after rotation
  Buffer<double> value_centre;
  double key_norm = 0;  // the root mean square of ‖k − key_centre‖₂ over the sampled keys
  double reach = 0;     // that of ‖v − value_centre‖∞
  double centre_size = 0;  // the largest entry of the values' centre

  [[gnu::cold]] void sample(const Assignment& own, const Context& context) {
    const Head& head = *own.head;
    const Index d = head.d();
    const Index dv = head.dv();
    const TokenBounds& tokens = own.survey.tokens;
    sample_centre(head, context, value_centre.resize(dv));
    centre_size = largest_entry_of(value_centre.data(), dv, context);
    Buffer<double> token(std::max(d, dv));
    Buffer<double> mean;
    mean.zeros(d);
    Rotator<double> rotator;
    double count = 0;
    double key_squares = 0;
    double reach_squares = 0;
    const auto blend = context.kernels<double>().blend;
    for_sampled_keys(head, [&](Span key) {
      ++count;
      rotator.read(context, head.k, head.weights.keys, key, token.data(), d);
      blend(mean.data(), 1 - 1 / count, token.data(), 1 / count, d);
      key_squares += squares_of(token.data(), d, context);
      read_rows(context, head.v.rows(key), token.data(), dv);
      blend(token.data(), 1, value_centre.data(), -1, dv);
      const double largest = largest_entry_of(token.data(), dv, context);
      reach_squares += largest * largest;
    });
    count = std::max(count, 1.0);
    key_centre.zeros(d + 1);
    for (Index c = 0; c < d; ++c) key_centre[c] = static_cast<Real>(mean[c]);
    // A token's cost grows with the square of its size over the typical one. So the typical sizes
    // are at least a fixed share of the largest, and the powers of two keep them from being 0.
    const double variance = key_squares / count - squares_of(mean.data(), d, context);
    key_norm = std::max(std::sqrt(std::max(variance, 0.0)), tokens.key_norm / 64) + 0x1p-36;
    reach = std::max(std::sqrt(reach_squares / count), (tokens.value - centre_size) / 4) +
            0x1p-12 * tokens.value + 0x1p-120;
  }

 private:
  static double largest_entry_of(const double* row, Index width, const Context& context) {
    return context.kernels<double>().largest_entry({row, width, 1, width}, nullptr);
  }
  static double squares_of(const double* row, Index width, const Context& context) {
    return context.kernels<double>().longest_row({row, width, 1, width});
  }
};

}  // namespace fastrope::FASTROPE_DETAIL

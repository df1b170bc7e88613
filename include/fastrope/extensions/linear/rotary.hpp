// Linear attention with rotary weights: running sums over the rotated keys.
#pragma once

#include <cmath>

#include "fastrope/extensions/linear/call.hpp"
#include "fastrope/position/rotator.hpp"

namespace fastrope::FASTROPE_DETAIL::linear {

/// Hands out the rows of a matrix in rising order, in double, and rotated if `positions` says so.
class TokenReader {
 public:
  TokenReader(const Context& context, const Rows& tokens, const TokenPositions& positions)
      : context_(context),
        tokens_(tokens),
        positions_(positions),
        rows_(rows_per_read * tokens.width) {}

  const double* row(Index token) {
    if (token >= held_.end) {
      held_ = Span{token, tokens_.count}.nth(0, rows_per_read);
      rotator_.read(context_, tokens_, positions_, held_, rows_.data(), tokens_.width);
    }
    return rows_.data() + (token - held_.begin) * tokens_.width;
  }

  static constexpr Index rows_per_read = 16;

 private:
  const Context& context_;
  Rows tokens_;
  TokenPositions positions_;
  Rotator<double> rotator_;
  Buffer<double> rows_;
  Span held_;
};

/// Writes what the rounding of each coordinate of a rotated token is relative to: the length of its
/// pair, or a little more.
inline void write_sizes(const Rotary& rope, const double* token, Index d, double* sizes) {
  for (Index c = 0; c < d; ++c) sizes[c] = std::abs(token[c]);
  const Index pairs = rope.size() / 2;
  for (Index pair = 0; pair < pairs; ++pair) {
    const auto [first, second] = pair_coordinates(rope, pair);
    sizes[first] = sizes[second] = sizes[first] + sizes[second];
  }
}

/// Row i is q_iᵀ Σ_j k_j v_jᵀ / q_iᵀ Σ_j k_j for the rotated tokens, and the sums only ever gain
/// keys.
inline void attend_rotary(const Call& call, const Rotary& rope) {
  const Index d = call.q.width;
  const Index dv = call.v.width;
  TokenReader queries(call.context, call.q, {&rope, call.lags.offset});
  TokenReader keys(call.context, call.k, {&rope, 0});
  TokenReader values(call.context, call.v, {});
  Buffer<double> products;  // Σ_j k_j v_jᵀ, a row for each coordinate
  Buffer<PreciseSum<double>> key_sums;
  Buffer<double> key_sizes;
  Buffer<double> sizes(d);
  Buffer<double> weighted;
  products.zeros(d * dv);
  key_sums.assign(d, {});
  key_sizes.zeros(d);
  const double rounding = (static_cast<double>(d + 4) + 2 * rotation_roundings<double>)*roundoff;
  for (Index i = call.live_rows().begin, j = 0; i < call.q.count; ++i) {
    for (; j < call.keys_seen(i); ++j) {
      const double* const key = keys.row(j);
      const double* const value = values.row(j);
      write_sizes(rope, key, d, sizes.data());
      for (Index c = 0; c < d; ++c) {
        key_sizes[c] += sizes[c];
        key_sums[c].add(key[c]);
        add_multiple(products.data() + c * dv, key[c], value, dv);
      }
    }
    const double* const query = queries.row(i);
    write_sizes(rope, query, d, sizes.data());
    weighted.zeros(dv);
    double sum = 0;
    double mass = 0;
    for (Index c = 0; c < d; ++c) {
      sum += call.scale * query[c] * key_sums[c].value();
      mass += sizes[c] * key_sizes[c];
      add_multiple(weighted.data(), call.scale * query[c], products.data() + c * dv, dv);
    }
    call.store(i, weighted.data(), sum, rounding * std::abs(call.scale) * mass);
  }
}

}  // namespace fastrope::FASTROPE_DETAIL::linear

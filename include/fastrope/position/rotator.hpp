// Rotates runs of tokens to their positions.
#pragma once

#include <algorithm>
#include <limits>
#include <type_traits>

#include "fastrope/core/rows.hpp"
#include "fastrope/detail/buffer.hpp"
#include "fastrope/position/rotary.hpp"

namespace fastrope::detail {

/// Where the tokens of a head are, and how they turn. Without a rope they are left as they are.
struct TokenPositions {
  const Rotary* rope = nullptr;
  Index first = 0;
  const Index* ids = nullptr;  // overrides `first`

  Index operator[](Index token) const { return ids != nullptr ? ids[token] : first + token; }
  /// At most the factor by which turning lengthens a token.
  double gain() const { return rope != nullptr ? std::max(1.0, rope->attention_factor()) : 1; }
};

/// A turned token is off by at most this many roundings of its norm.
template <class Real>
inline constexpr double rotation_roundings = sizeof(Real) == 4 ? 10 : 32;

/// One worker's state. A token turns by the last digit of its position, from a table, and then by
/// the rest, which changes once in 64 positions; so a sine is computed once in 4,096.
template <class Real>
class Rotator {
 public:
  /// Reads the tokens `span` of a head into `out` and turns them.
  [[gnu::noinline]] void read(const Context& context, const Rows& tokens, const TokenPositions& at,
                              Span span, Real* out, Index stride) {
    read_rows(context, tokens.rows(span), out, stride);
    if (at.rope == nullptr || at.rope->size() == 0) return;
    const auto turn = context.kernels<Real>().turn;
    const Index size = at.rope->size();
    const bool interleaved = at.rope->pairing() == Pairing::interleaved;
    for (Index token = span.begin, run = 0; token < span.end; token += run, out += run * stride) {
      const Index position = at[token];
      const Index digit = position & (turn_base - 1);
      const Index most = std::min(turn_base - digit, span.end - token);
      run = at.ids == nullptr ? most : 1;
      while (run < most && at[token + run] == position + run) ++run;
      turn(out, stride, run, size, interleaved, units(*at.rope) + digit * 2 * size, 2 * size);
      turn(out, stride, run, size, interleaved, rest(*at.rope, position - digit), 0);
    }
  }

 private:
  static const Real* units(const Rotary& rope) {
    if constexpr (std::is_same_v<Real, float>) {
      return turn_tables(rope).units_in_float.data();
    } else {
      return turn_tables(rope).units.data();
    }
  }

  const Real* rest(const Rotary& rope, Index position) {
    if (position == rest_position_) return rest_.data();
    const Index size = rope.size();
    const Index low = position & (turn_base * turn_base - 1);
    if (position - low != high_position_) {
      write_turns(rope.pairing(), rope.frequencies(), position - low, high_.resize(2 * size));
      high_position_ = position - low;
    }
    const double* const tens = turn_tables(rope).tens.data() + low / turn_base * 2 * size;
    const double gain = rope.attention_factor();
    rest_.resize(2 * size);
    for (Index c = 0, s = size; c < size; ++c, ++s) {
      rest_[c] = static_cast<Real>(gain * (high_[c] * tens[c] - high_[s] * tens[s]));
      rest_[s] = static_cast<Real>(gain * (high_[s] * tens[c] + high_[c] * tens[s]));
    }
    rest_position_ = position;
    return rest_.data();
  }

  // A Rotator serves one rope.
  Buffer<double> high_;
  Buffer<Real> rest_;
  Index high_position_ = std::numeric_limits<Index>::min();
  Index rest_position_ = std::numeric_limits<Index>::min();
};

}  // namespace fastrope::detail

// Rotates runs of tokens to their positions.
#pragma once

#include <algorithm>
#include <limits>
#include <type_traits>
#include <utility>

#include "fastrope/core/rows.hpp"
#include "fastrope/detail/buffer.hpp"
#include "fastrope/position/rotary.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Where the tokens of a head are, and how they turn. Without a rope they are left as they are.
struct TokenPositions {
  const Rotary* rope = nullptr;
  Index first = 0;
  const Index* ids = nullptr;  // overrides `first`, which is the same on every axis
  Index axis_stride = 0;       // between the ids of two axes
  double growth = 1;           // if the rope fades: the most that any of these tokens grows by

  Index on_axis(Index axis, Index token) const {
    return ids != nullptr ? ids[axis * axis_stride + token] : first + token;
  }
  bool rotates() const { return rope != nullptr && rope->size() > 0; }
  /// Whether pairs also grow and shrink with their position.
  bool fades() const { return rope != nullptr && !turn_tables(*rope).growth.empty(); }
  /// At most the factor by which turning lengthens a token.
  double gain() const {
    return rope != nullptr ? growth * std::max(1.0, rope->attention_factor()) : 1;
  }
};

/// A turned token is off by at most this many roundings of its norm.
template <class Real>
inline constexpr double rotation_roundings = sizeof(Real) == 4 ? 10 : 32;

/// Remembers rows of cosines and sines by a number. It holds one row for as long as the numbers
/// come in order, and more once they have jumped about.
template <class Real>
class TurnCache {
 public:
  /// The row of this number, or null.
  const Real* find(Index number) const {
    if (numbers_.empty() || numbers_[number & mask_] != number) return nullptr;
    return rows_.data() + (number & mask_) * width_;
  }

  /// Where to write the row of a number that was not found. This may overwrite any other row.
  Real* insert(Index number, Index width) {
    jumps_ = number == last_ + 1 ? 0 : jumps_ + 1;
    last_ = number;
    const bool grows = mask_ == 0 && jumps_ > 12 && width <= 1024;
    if (grows) mask_ = 1023;
    if (grows || numbers_.empty()) {
      width_ = width;
      numbers_.assign(mask_ + 1, std::numeric_limits<Index>::min());
      rows_.resize((mask_ + 1) * width);
    }
    numbers_[number & mask_] = number;
    return rows_.data() + (number & mask_) * width_;
  }

  void clear() { std::fill_n(numbers_.data(), numbers_.size(), std::numeric_limits<Index>::min()); }

 private:
  Buffer<Index> numbers_;
  Buffer<Real> rows_;
  Index mask_ = 0;
  Index width_ = 0;
  Index last_ = 0;
  Index jumps_ = 0;
};

/// One worker's state, for ropes of one size. A token turns by the last digit of its position, from
/// a table, and then by the rest, which changes once in 64 positions; so a sine is computed once in
/// 4,096.
template <class Real>
class Rotator {
 public:
  /// Reads the tokens `span` of a head into `out` and turns them.
  void read(const Context& context, const Rows& tokens, const TokenPositions& at, Span span,
            Real* out, Index stride) {
    read_rows(context, tokens.rows(span), out, stride);
    if (!at.rotates()) return;
    if (at.ids == nullptr || at.rope->axes() == 1)
      return turn(context, at, all_axes, span, out, stride);
    // A pass multiplies the pairs of the other axes by exactly 1, so it adds no rounding to them.
    for (Index axis = 0; axis < at.rope->axes(); ++axis) turn(context, at, axis, span, out, stride);
  }

 private:
  static constexpr Index all_axes = -1;

  [[gnu::noinline]] void turn(const Context& context, const TokenPositions& at, Index axis,
                              Span span, Real* out, Index stride) {
    const Rotary& rope = *at.rope;
    if (std::exchange(rope_, &rope) != &rope) {
      highs_.clear();
      rests_.clear();
    }
    const Real* turns[2 * turn_base];
    Rotation<Real> rotation;
    rotation.rows = {out + rope.first_coordinate(), stride, 0, rope.size()};
    rotation.interleaved = rope.pairing() == Pairing::interleaved;
    rotation.turns = turns;
    WorkingRows<Real>& waiting = rotation.rows;
    const auto rotate_waiting = [&] {
      if (waiting.count > 0) context.kernels<Real>().rotate(rotation);
      waiting.data += std::exchange(waiting.count, 0) * stride;
    };
    const Real* const digits = last_digits(rope) + (axis + 1) * turn_base * 2 * waiting.width;
    const Index kinds = rope.axes() > 1 ? rope.axes() + 1 : 1;  // of turns for one position
    for (Index token = span.begin; token < span.end; ++token) {
      const Index position = at.on_axis(std::max<Index>(axis, 0), token);
      const Index digit = position & (turn_base - 1);
      const Index rest = (position - digit) / turn_base;
      const Index number = rest * kinds + axis + 1;
      const Real* rest_turns = rests_.find(number);
      if (rest_turns == nullptr || waiting.count == turn_base) rotate_waiting();
      if (rest_turns == nullptr) {
        Real* const fresh = rests_.insert(number, 2 * waiting.width);
        compute_rest(rope, rest, fresh);
        if (axis != all_axes) keep_axis(rope.pairing(), rope.pair_axes(), axis, fresh);
        rest_turns = fresh;
      }
      turns[2 * waiting.count] = digits + digit * 2 * waiting.width;
      turns[2 * waiting.count++ + 1] = rest_turns;
    }
    rotate_waiting();
  }

  static const Real* last_digits(const Rotary& rope) {
    if constexpr (std::is_same_v<Real, float>) {
      return turn_tables(rope).units_in_float.data();
    } else {
      return turn_tables(rope).units.data();
    }
  }

  /// The turns of position 64 · rest, times the attention factor.
  void compute_rest(const Rotary& rope, Index rest, Real* turns) {
    const Index size = rope.size();
    const Index digit = rest & (turn_base - 1);
    const Index top = (rest - digit) / turn_base;
    const TurnTables& tables = turn_tables(rope);
    const double* high = top == 0 && tables.start.empty() ? tables.tens.data() : highs_.find(top);
    if (high == nullptr) {
      double* const fresh = highs_.insert(top, 2 * size);
      write_turns(rope.pairing(), tables, top * turn_base * turn_base, fresh);
      if (!tables.start.empty()) compose(fresh, tables.start.data(), 1, size, fresh);
      high = fresh;
    }
    const double* const tens = tables.tens.data() + digit * 2 * size;
    compose(high, tens, rope.attention_factor(), size, turns,
            tables.growth.empty() ? 0 : least_turn<Real>);
  }

  /// One turn after another, times the gain. Entries below `least` become 0. `out` may be `first`.
  template <class Out>
  static void compose(const double* first, const double* second, double gain, Index size, Out* out,
                      double least = 0) {
    for (Index c = 0, s = size; c < size; ++c, ++s) {
      const double cos = gain * (first[c] * second[c] - first[s] * second[s]);
      const double sin = gain * (first[s] * second[c] + first[c] * second[s]);
      out[c] = static_cast<Out>(std::abs(cos) < least ? 0 : cos);
      out[s] = static_cast<Out>(std::abs(sin) < least ? 0 : sin);
    }
  }

  const Rotary* rope_ = nullptr;  // whose turns the caches hold
  TurnCache<double> highs_;       // by position / 4,096
  TurnCache<Real> rests_;         // by position / 64, and by axis
};

}  // namespace fastrope::FASTROPE_DETAIL

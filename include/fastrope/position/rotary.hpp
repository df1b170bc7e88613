// Rotary position embedding: which coordinates pair up, and how fast each pair turns.
#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <utility>
#include <vector>

#include "fastrope/core/errors.hpp"
#include "fastrope/core/limits.hpp"
#include "fastrope/detail/arithmetic.hpp"
#include "fastrope/detail/buffer.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {

/// Pair p of r rotating coordinates is (2p, 2p + 1) if interleaved, (p, p + r/2) if half_split.
enum class Pairing { interleaved, half_split };

class Rotary;

}  // namespace FASTROPE_RELEASE

namespace FASTROPE_DETAIL {

struct Turn {
  double cos;
  double sin;
};

/// The rotation by position · frequency. The product's rounding error is carried along, so the
/// result is good to a few units in the last place at any position.
inline Turn turn_by(double position, double frequency) {
  const double angle = position * frequency;
  const double rest = std::fma(position, frequency, -angle);
  const Turn a{std::cos(angle), std::sin(angle)};
  const Turn b = std::abs(rest) < 0x1p-28 ? Turn{1, rest} : Turn{std::cos(rest), std::sin(rest)};
  return {a.cos * b.cos - a.sin * b.sin, a.sin * b.cos + a.cos * b.sin};
}

inline std::pair<Index, Index> pair_coordinates(Pairing pairing, Index pairs, Index pair) {
  if (pairing == Pairing::interleaved) return {2 * pair, 2 * pair + 1};
  return {pair, pair + pairs};
}

/// A position is written in this base; the turns of its last two digits are looked up.
inline constexpr Index turn_base = 64;

/// Writes a row of cosines and a row of signed sines, 2 · pairs long each, such that the rotated
/// token is x ∘ cos + partner(x) ∘ sin.
inline void write_turns(Pairing pairing, const std::vector<double>& frequencies, Index position,
                        double* out) {
  const Index pairs = length(frequencies);
  for (Index pair = 0; pair < pairs; ++pair) {
    const Turn turn = turn_by(static_cast<double>(position), frequencies[to_size(pair)]);
    const auto [first, second] = pair_coordinates(pairing, pairs, pair);
    out[first] = out[second] = turn.cos;
    out[2 * pairs + first] = -turn.sin;
    out[2 * pairs + second] = turn.sin;
  }
}

/// Leaves the pairs of the other axes as they are, in a row such as write_turns makes.
template <class Real>
void keep_axis(Pairing pairing, const std::vector<Index>& pair_axes, Index axis, Real* turns) {
  const Index pairs = length(pair_axes);
  for (Index pair = 0; pair < pairs; ++pair) {
    if (pair_axes[to_size(pair)] == axis) continue;
    const auto [first, second] = pair_coordinates(pairing, pairs, pair);
    turns[first] = turns[second] = 1;
    turns[2 * pairs + first] = turns[2 * pairs + second] = 0;
  }
}

struct TurnTables {
  std::vector<double> frequencies;
  Index axes = 1;
  std::vector<Index> pair_axes;
  /// The turns of positions 0, 1, …, 63. With several axes, those of each axis alone follow.
  Buffer<double> units;
  Buffer<float> units_in_float;
  Buffer<double> tens;  // of positions 0, 64, …, 63 · 64
  /// Only the ropes of a RotaryPiece have these two. With each position, pair p grows by
  /// exp(growth[p]); and `start` is the turns that position 0 has already made.
  std::vector<double> growth;
  std::vector<double> start;
};

/// The turns of a position with its growth, but without the start.
inline void write_turns(Pairing pairing, const TurnTables& tables, Index position, double* out) {
  write_turns(pairing, tables.frequencies, position, out);
  const Index pairs = length(tables.growth);
  for (Index pair = 0; pair < pairs; ++pair) {
    const double gain = std::exp(static_cast<double>(position) * tables.growth[to_size(pair)]);
    const auto [first, second] = pair_coordinates(pairing, pairs, pair);
    for (const Index at : {first, second, 2 * pairs + first, 2 * pairs + second}) out[at] *= gain;
  }
}

/// Where pairs grow and shrink, a cosine or a sine that has shrunk below this counts as 0, which
/// keeps subnormal numbers out of the kernels.
template <class Real>
inline constexpr double least_turn = sizeof(Real) == 4 ? 0x1p-50 : 0x1p-400;

inline const TurnTables& turn_tables(const Rotary& rope);

/// The same turns, sharing their tables, for tokens that carry the attention factor already.
inline Rotary without_attention_factor(Rotary rope);

/// The same pairs and axes, turning at other rates.
inline Rotary with_frequencies(const Rotary& rope, std::vector<double> frequencies,
                               double attention_factor);

/// The same pairs and attention factor, with the frequencies, growth and start of `tables`.
inline Rotary with_tables(const Rotary& rope, TurnTables tables);

}  // namespace FASTROPE_DETAIL

inline namespace FASTROPE_RELEASE {

/// Turns pair p of the token at position s by s · frequencies()[p]. The size() coordinates from
/// first_coordinate() on rotate, and the others pass through. Immutable, cheap to copy and safe
/// to share between threads.
class Rotary {
 public:
  /// The first `size` coordinates rotate, pair p with frequency base^(−2p/size). Size 0 is plain
  /// attention. Throws InvalidArgument for an odd or negative size, or a base that is not > 0.
  Rotary(Index size, Pairing pairing, double base = 10000)
      : Rotary(pairing, geometric(size, base), 1, base) {}

  /// One frequency for each pair, in radians per position. `attention_factor` multiplies the
  /// rotating coordinates of queries and of keys, as in YaRN and LongRoPE.
  /// Throws InvalidArgument for a frequency outside [−2^20, 2^20] or a factor that is not > 0.
  static Rotary from_frequencies(std::vector<double> frequencies, Pairing pairing,
                                 double attention_factor = 1) {
    return {pairing, std::move(frequencies), attention_factor, 0};
  }

  /// Plain attention: no coordinate rotates.
  static Rotary none() { return from_frequencies({}, Pairing::half_split); }

  /// The same rope on the coordinates from `first` on: DeepSeek's latent attention has 512 before
  /// its 64 that rotate. Throws InvalidArgument if `first` is negative or past the limit.
  Rotary starting_at(Index first) const {
    detail::require_between("the first rotating coordinate", first, 0,
                            limits::coordinates - size());
    Rotary moved = *this;
    moved.first_coordinate_ = first;
    return moved;
  }

  /// The same rope for tokens with a position on each of `count` axes, of which pair p takes that
  /// on axis_of_pair[p]. position/axes.hpp has the usual choices. Throws InvalidArgument unless
  /// 1 ≤ count ≤ limits::axes and each pair has an axis in [0, count).
  Rotary with_axes(Index count, std::vector<Index> axis_of_pair) const {
    detail::require_between("the number of axes", count, 1, limits::axes);
    if (axis_of_pair.size() != frequencies().size()) {
      detail::fail("axis_of_pair has ", axis_of_pair.size(), " entries; it needs one for each of ",
                   frequencies().size(), " rotating pairs");
    }
    for (std::size_t p = 0; p < axis_of_pair.size(); ++p) {
      if (axis_of_pair[p] >= 0 && axis_of_pair[p] < count) continue;
      detail::fail("axis_of_pair[", p, "] is ", axis_of_pair[p], "; it must lie in [0, ", count - 1,
                   "]");
    }
    Rotary split = *this;
    split.tabulate(frequencies(), count, std::move(axis_of_pair));
    return split;
  }

  Index size() const { return 2 * detail::length(data_->frequencies); }
  Pairing pairing() const { return pairing_; }
  const std::vector<double>& frequencies() const { return data_->frequencies; }
  double attention_factor() const { return attention_factor_; }
  /// The base of the frequencies, or 0 if they were supplied or scaled.
  double base() const { return base_; }
  Index first_coordinate() const { return first_coordinate_; }
  /// How many positions a token has.
  Index axes() const { return data_->axes; }
  /// The axis of each pair.
  const std::vector<Index>& pair_axes() const { return data_->pair_axes; }

 private:
  Rotary(Pairing pairing, std::vector<double> frequencies, double attention_factor, double base)
      : pairing_(pairing), attention_factor_(attention_factor), base_(base) {
    const detail::DefaultArithmetic arithmetic;
    detail::require_between("pairing", static_cast<Index>(pairing), 0, 1);
    detail::require_positive("attention_factor", attention_factor);
    std::vector<Index> pair_axes(frequencies.size());
    tabulate(std::move(frequencies), 1, std::move(pair_axes));
  }

  void tabulate(std::vector<double> frequencies, Index count, std::vector<Index> axis_of_pair) {
    detail::TurnTables tables;
    tables.frequencies = std::move(frequencies);
    tables.axes = count;
    tables.pair_axes = std::move(axis_of_pair);
    tabulate(std::move(tables));
  }

  /// Fills in the units and the tens.
  void tabulate(detail::TurnTables given) {
    const detail::DefaultArithmetic arithmetic;
    auto tables = std::make_shared<detail::TurnTables>(std::move(given));
    const std::vector<double>& frequencies = tables->frequencies;
    const Index count = tables->axes;
    const Index rotating = 2 * detail::length(frequencies);
    detail::require_between("the rotary size", rotating, 0, limits::coordinates);
    for (std::size_t p = 0; p < frequencies.size(); ++p) {
      if (std::abs(frequencies[p]) <= 0x1p20) continue;
      detail::fail("frequencies[", p, "] is ", frequencies[p], "; it must lie in [-2^20, 2^20]");
    }
    const Index entries = detail::turn_base * 2 * rotating;
    double* const units = tables->units.resize(count > 1 ? (count + 1) * entries : entries);
    double* const tens = tables->tens.resize(entries);
    for (Index digit = 0; digit < detail::turn_base; ++digit) {
      const Index row = digit * 2 * rotating;
      detail::write_turns(pairing_, *tables, digit, units + row);
      detail::write_turns(pairing_, *tables, digit * detail::turn_base, tens + row);
      for (Index axis = 0; axis < count && count > 1; ++axis) {
        double* const alone = units + (axis + 1) * entries + row;
        std::copy_n(units + row, 2 * rotating, alone);
        detail::keep_axis(pairing_, tables->pair_axes, axis, alone);
      }
    }
    float* const rounded = tables->units_in_float.resize(tables->units.size());
    for (Index at = 0; at < tables->units.size(); ++at) rounded[at] = static_cast<float>(units[at]);
    data_ = std::move(tables);
  }

  static std::vector<double> geometric(Index size, double base) {
    const detail::DefaultArithmetic arithmetic;
    detail::require_between("the rotary size", size, 0, limits::coordinates);
    if (size % 2 != 0) detail::fail("the rotary size is ", size, "; it must be even");
    detail::require_positive("the rotary base", base);
    std::vector<double> frequencies;
    for (Index p = 0; p < size; p += 2) {
      const long double exponent = -static_cast<long double>(p) / static_cast<long double>(size);
      frequencies.push_back(
          static_cast<double>(std::pow(static_cast<long double>(base), exponent)));
    }
    return frequencies;
  }

  friend const detail::TurnTables& detail::turn_tables(const Rotary& rope);
  friend Rotary detail::without_attention_factor(Rotary rope);
  friend Rotary detail::with_frequencies(const Rotary& rope, std::vector<double> frequencies,
                                         double attention_factor);
  friend Rotary detail::with_tables(const Rotary& rope, detail::TurnTables tables);

  Pairing pairing_;
  double attention_factor_;
  double base_;
  Index first_coordinate_ = 0;
  std::shared_ptr<const detail::TurnTables> data_;
};

}  // namespace FASTROPE_RELEASE

inline const detail::TurnTables& detail::turn_tables(const Rotary& rope) {
  return *rope.data_;
}

inline Rotary detail::without_attention_factor(Rotary rope) {
  rope.attention_factor_ = 1;
  return rope;
}

inline Rotary detail::with_frequencies(const Rotary& rope, std::vector<double> frequencies,
                                       double attention_factor) {
  require_positive("attention_factor", attention_factor);
  Rotary changed = rope;
  changed.attention_factor_ = attention_factor;
  changed.base_ = 0;
  changed.tabulate(std::move(frequencies), rope.axes(), rope.pair_axes());
  return changed;
}

inline Rotary detail::with_tables(const Rotary& rope, TurnTables tables) {
  Rotary changed = rope;
  changed.base_ = 0;
  tables.pair_axes = rope.pair_axes();
  changed.tabulate(std::move(tables));
  return changed;
}

namespace FASTROPE_DETAIL {

/// The two coordinates of a token that make a pair.
inline std::pair<Index, Index> pair_coordinates(const Rotary& rope, Index pair) {
  const auto [first, second] = pair_coordinates(rope.pairing(), rope.size() / 2, pair);
  return {rope.first_coordinate() + first, rope.first_coordinate() + second};
}

/// `owner` is the tokens' name in the possessive.
inline void check_rotary_fits(const Rotary& rope, const char* owner, Index coordinates) {
  if (rope.first_coordinate() + rope.size() <= coordinates) return;
  fail("the rotary size is ", rope.size(),
       rope.first_coordinate() > 0 ? text(", from coordinate ", rope.first_coordinate()) : "",
       rope.first_coordinate() > 0 ? "; it must end within " : "; it must be at most ", owner, " ",
       coordinates, " coordinates");
}

/// For a `caller` whose tokens are a sequence, with no positions of their own.
inline void require_one_axis(const Rotary& rope, const char* caller) {
  if (rope.axes() > 1) fail("the rope has ", rope.axes(), " axes; ", caller, " supports only one");
}

}  // namespace FASTROPE_DETAIL
}  // namespace fastrope

// Rotary position embedding: which coordinates pair up, and how fast each pair turns.
#pragma once

#include <cmath>
#include <memory>
#include <utility>
#include <vector>

#include "fastrope/core/errors.hpp"
#include "fastrope/core/limits.hpp"

namespace fastrope {

/// Pair p of r rotating coordinates is (2p, 2p + 1) if interleaved, (p, p + r/2) if half_split.
enum class Pairing { interleaved, half_split };

class Rotary;

namespace detail {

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

/// Positions are split as a multiple of this plus a remainder, whose turn is in a table.
inline constexpr Index turn_table_rows = 64;

inline std::pair<Index, Index> pair_coordinates(Pairing pairing, Index pairs, Index pair) {
  if (pairing == Pairing::interleaved) return {2 * pair, 2 * pair + 1};
  return {pair, pair + pairs};
}

/// Writes a row of cosines and a row of signed sines, 2 · pairs long each, such that the rotated
/// token is x ∘ cos + partner(x) ∘ sin.
inline void write_turns(Pairing pairing, const std::vector<double>& frequencies, double gain,
                        Index position, double* out) {
  const Index pairs = length(frequencies);
  for (Index pair = 0; pair < pairs; ++pair) {
    const Turn turn = turn_by(static_cast<double>(position), frequencies[to_size(pair)]);
    const auto [first, second] = pair_coordinates(pairing, pairs, pair);
    out[first] = out[second] = gain * turn.cos;
    out[2 * pairs + first] = -gain * turn.sin;
    out[2 * pairs + second] = gain * turn.sin;
  }
}

inline const double* turn_table(const Rotary& rope);

}  // namespace detail

/// Turns pair p of the token at position s by s · frequencies()[p]. Coordinates from size() on
/// pass through. Immutable, cheap to copy and safe to share between threads.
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

  Index size() const { return 2 * detail::length(data_->frequencies); }
  Pairing pairing() const { return pairing_; }
  const std::vector<double>& frequencies() const { return data_->frequencies; }
  double attention_factor() const { return attention_factor_; }
  /// The base of the frequencies, or 0 if they were supplied or scaled.
  double base() const { return base_; }

 private:
  struct Data {
    std::vector<double> frequencies;
    std::vector<double> turns;
  };

  Rotary(Pairing pairing, std::vector<double> frequencies, double attention_factor, double base)
      : pairing_(pairing), attention_factor_(attention_factor), base_(base) {
    detail::require_between("pairing", static_cast<Index>(pairing), 0, 1);
    detail::require_positive("attention_factor", attention_factor);
    const Index rotating = 2 * detail::length(frequencies);
    detail::require_between("the rotary size", rotating, 0, limits::coordinates);
    for (std::size_t p = 0; p < frequencies.size(); ++p) {
      if (std::abs(frequencies[p]) <= 0x1p20) continue;
      detail::fail("frequencies[", p, "] is ", frequencies[p], "; it must lie in [-2^20, 2^20]");
    }
    std::vector<double> turns(detail::to_size(detail::turn_table_rows * 2 * rotating));
    for (Index row = 0; row < detail::turn_table_rows; ++row) {
      detail::write_turns(pairing, frequencies, 1, row, turns.data() + row * 2 * rotating);
    }
    data_ = std::make_shared<const Data>(Data{std::move(frequencies), std::move(turns)});
  }

  static std::vector<double> geometric(Index size, double base) {
    detail::require_between("the rotary size", size, 0, limits::coordinates);
    if (size % 2 != 0) detail::fail("the rotary size is ", size, "; it must be even");
    detail::require_positive("the rotary base", base);
    std::vector<double> frequencies;
    for (Index p = 0; p < size; p += 2) {
      const long double exponent = -static_cast<long double>(p) / static_cast<long double>(size);
      frequencies.push_back(static_cast<double>(std::pow(static_cast<long double>(base), exponent)));
    }
    return frequencies;
  }

  friend const double* detail::turn_table(const Rotary& rope);

  Pairing pairing_;
  double attention_factor_;
  double base_;
  std::shared_ptr<const Data> data_;
};

inline const double* detail::turn_table(const Rotary& rope) {
  return rope.data_->turns.data();
}

}  // namespace fastrope

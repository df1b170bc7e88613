// The one formula behind the ready-made weights, as a table and as rotary pieces.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "fastrope/position/relative_weights.hpp"
#include "fastrope/position/rotary_pieces.hpp"

namespace fastrope::detail {

/// W_t = size(t, p) · R(−distance(t) · θ_p) on pair p. The defaults give RoPE itself.
struct TurnFormula {
  explicit TurnFormula(Rotary of) : rope(std::move(of)) {}

  Rotary rope;
  /// Beyond the window, the distance grows `slowdown` times slower than the lag.
  Index window = limits::position;
  double slowdown = 1;
  /// Pair p shrinks by ratios[p] ≤ 1 every `scale_base` lags. Not together with a slowdown.
  std::vector<double> ratios;
  double scale_base = 1;

  double distance(double lag) const {
    const auto edge = static_cast<double>(window);
    const double inside = std::clamp(lag, -edge, edge);
    return inside + (lag - inside) / slowdown;
  }

  double size(double lag, Index pair) const {
    const double gain = ratios.empty() ? 1 : std::pow(ratios[to_size(pair)], lag / scale_base);
    return rope.attention_factor() * rope.attention_factor() * gain;
  }

  /// None if the sizes are so extreme that the ropes could leave the range of a float.
  std::optional<RotaryPieces> pieces() const {
    if (rope.axes() > 1 || std::abs(std::log2(rope.attention_factor())) > 10) return {};
    constexpr Index endless = 4 * limits::position;
    RotaryPieces all;
    for (const double ratio : ratios)
      all.decay = std::max(all.decay, -std::log(ratio) / scale_base);
    if (all.decay > RotaryPieces::steepest_decay) return {};
    if (all.decay > 0) {
      all.pieces[0] = {{-endless, endless}, decaying(1), decaying(-1)};
    } else if (slowdown == 1) {
      all.pieces[0] = {{-endless, endless}, rope, rope};
    } else {
      std::optional<Rotary> keys;
      if (std::isfinite(slowdown) || rope.attention_factor() != 1) keys = slowed(0);
      all.pieces[0] = {{-endless, -window - 1}, slowed(-window), keys};
      all.pieces[1] = {{-window, window}, rope, rope};
      all.pieces[2] = {{window + 1, endless}, slowed(window), keys};
      for (const double frequency : rope.frequencies()) {
        if (std::isfinite(slowdown))
          all.rounded_frequency = std::max(all.rounded_frequency, std::abs(frequency));
      }
    }
    return all;
  }

 private:
  /// ratio^(t / scale_base) is a factor of the query's position times one of the key's.
  Rotary decaying(double sign) const {
    TurnTables tables;
    tables.frequencies = rope.frequencies();
    for (const double ratio : ratios) tables.growth.push_back(sign * std::log(ratio) / scale_base);
    return with_tables(rope, std::move(tables));
  }

  /// Beyond an edge, distance(t) = t / slowdown + (edge − edge / slowdown). The queries start with
  /// the second term.
  Rotary slowed(Index edge) const {
    TurnTables tables;
    std::vector<double> rest;
    for (const double frequency : rope.frequencies()) {
      tables.frequencies.push_back(frequency / slowdown);
      rest.push_back(frequency - frequency / slowdown);
    }
    tables.start.resize(edge != 0 ? to_size(2 * rope.size()) : 0);
    if (edge != 0) write_turns(rope.pairing(), rest, edge, tables.start.data());
    return with_tables(rope, std::move(tables));
  }
};

/// The table has four columns for each pair, and then one for each coordinate that passes through.
template <class Scalar>
class TurnWeights final : public WeightFormula<typename RelativeWeights<Scalar>::Table> {
 public:
  TurnWeights(TurnFormula formula, Index d, LagRange lags, std::optional<RotaryPieces> pieces)
      : formula_(std::move(formula)), d_(d), lags_(lags), pieces_(std::move(pieces)) {
    if (pieces_) pieces_->table_roundoff = std::numeric_limits<Scalar>::epsilon() / 2;
  }

  const RotaryPieces* pieces() const override { return pieces_ ? &*pieces_ : nullptr; }

 private:
  typename RelativeWeights<Scalar>::Table tabulate() const override {
    const Rotary& rope = formula_.rope;
    typename RelativeWeights<Scalar>::Table table(lags_.last - lags_.first + 1, d_ + rope.size());
    for (Index pair = 0; pair < rope.size() / 2; ++pair) {
      for (Index row = 0; row < table.rows(); ++row) {
        const auto lag = static_cast<double>(lags_.first + row);
        const double size = formula_.size(lag, pair);
        const Turn turn = turn_by(formula_.distance(lag), rope.frequencies()[to_size(pair)]);
        table(row, 4 * pair) = table(row, 4 * pair + 3) = static_cast<Scalar>(size * turn.cos);
        table(row, 4 * pair + 1) = static_cast<Scalar>(size * turn.sin);
        table(row, 4 * pair + 2) = static_cast<Scalar>(-size * turn.sin);
      }
    }
    table.rightCols(d_ - rope.size()).setOnes();
    return table;
  }

  TurnFormula formula_;
  Index d_;
  LagRange lags_;
  std::optional<RotaryPieces> pieces_;
};

/// Throws InvalidArgument now for all that would be wrong with the table.
template <class Scalar>
RelativeWeights<Scalar> weights_by(const TurnFormula& formula, Index d, LagRange lags,
                                   std::optional<RotaryPieces> pieces) {
  const Rotary& rope = formula.rope;
  require_between("the head size d", d, rope.first_coordinate() + rope.size(), limits::coordinates);
  require_one_axis(rope, "a table by lag");
  require_between("first_lag", lags.first, -limits::position, limits::position);
  require_between("last_lag", lags.last, lags.first - 1,
                  std::min(lags.first + 2 * limits::tokens, limits::position));
  Support support;
  for (Index pair = 0; pair < rope.size() / 2; ++pair) {
    const auto [a, b] = pair_coordinates(rope, pair);
    support.insert(support.end(), {{a, a}, {a, b}, {b, a}, {b, b}});
    const double largest = formula.size(static_cast<double>(lags.first), pair);
    if (lags.last >= lags.first && !(largest <= double{std::numeric_limits<Scalar>::max()}))
      fail("the weight at lag ", lags.first, " is ", largest, "; it must fit the scalar type");
  }
  for (Index a = 0; a < rope.first_coordinate(); ++a) support.emplace_back(a, a);
  for (Index a = rope.first_coordinate() + rope.size(); a < d; ++a) support.emplace_back(a, a);
  return WeightsAccess::from_formula<Scalar>(
      d, std::move(support), lags.first, lags.last,
      std::make_shared<TurnWeights<Scalar>>(formula, d, lags, std::move(pieces)));
}

}  // namespace fastrope::detail

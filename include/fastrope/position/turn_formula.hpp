// The one formula behind the ready-made weights, as a table and as rotary pieces.
#pragma once

#include <algorithm>
#include <atomic>
#include <cmath>
#include <limits>
#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "fastrope/position/relative_weights.hpp"
#include "fastrope/position/rotary_pieces.hpp"

namespace fastrope::FASTROPE_DETAIL {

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

inline namespace FASTROPE_EIGEN {

/// The table has four columns for each pair, and then one for each coordinate that passes through.
template <class Scalar>
class TurnWeights final : public WeightSource {
 public:
  TurnWeights(TurnFormula formula, Index d, LagRange lags, std::optional<RotaryPieces> pieces)
      : formula_(std::move(formula)),
        columns_(d + formula_.rope.size()),
        lags_(lags),
        pieces_(std::move(pieces)) {
    if (pieces_) pieces_->table_roundoff = std::numeric_limits<Scalar>::epsilon() / 2;
  }
  ~TurnWeights() override { delete table_.load(); }

  const void* whole_table() const override { return &table(); }
  bool has_table() const override { return table_.load() != nullptr; }
  const RotaryPieces* pieces() const override { return pieces_ ? &*pieces_ : nullptr; }

  /// Later calls reuse the whole table, so it is built if it is small, or not far larger than what
  /// this call needs.
  ConstTensorView rows(LagRange lags, Buffer<char>& room) const override {
    constexpr Index small_bytes = Index{16} << 20;
    const Index row_bytes = columns_ * Index{sizeof(Scalar)};
    const Index needed = lags.last + 1 - lags.first;
    const Index all = lags_.last + 1 - lags_.first;
    if (has_table() || all * row_bytes <= small_bytes || all <= 16 * needed)
      return rows_of_table(table(), lags_.first, lags);
    void* const memory = room.resize(needed * row_bytes);
    Eigen::Map<Table> part(static_cast<Scalar*>(memory), needed, columns_);
    tabulate(lags.first, part);
    return view_of(part);
  }

 private:
  using Table = typename RelativeWeights<Scalar>::Table;
  struct KeptTable : Table {};  // a type of this namespace, so that its destructor is this file's

  /// Threads that ask at once may each build one, and all get the same. So there is no lock that a
  /// fork() could leave held.
  const Table& table() const {
    const KeptTable* kept = table_.load();
    if (kept != nullptr) return *kept;
    auto fresh = std::make_unique<KeptTable>();
    allocate(*fresh, lags_.last + 1 - lags_.first, columns_);
    tabulate(lags_.first, {fresh->data(), fresh->rows(), columns_});
    return table_.compare_exchange_strong(kept, fresh.get()) ? *fresh.release() : *kept;
  }

  void tabulate(Index first_lag, Eigen::Map<Table> table) const {
    const DefaultArithmetic arithmetic;
    const Rotary& rope = formula_.rope;
    for (Index pair = 0; pair < rope.size() / 2; ++pair) {
      for (Index row = 0; row < table.rows(); ++row) {
        const auto lag = static_cast<double>(first_lag + row);
        const double size = formula_.size(lag, pair);
        const Turn turn = turn_by(formula_.distance(lag), rope.frequencies()[to_size(pair)]);
        table(row, 4 * pair) = table(row, 4 * pair + 3) = static_cast<Scalar>(size * turn.cos);
        table(row, 4 * pair + 1) = static_cast<Scalar>(size * turn.sin);
        table(row, 4 * pair + 2) = static_cast<Scalar>(-size * turn.sin);
      }
    }
    for (Index column = 2 * rope.size(); column < columns_; ++column) {
      for (Index row = 0; row < table.rows(); ++row) table(row, column) = 1;
    }
  }

  TurnFormula formula_;
  Index columns_;
  LagRange lags_;
  std::optional<RotaryPieces> pieces_;
  mutable std::atomic<const KeptTable*> table_{nullptr};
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
  return WeightsAccess::from<Scalar>(
      std::make_shared<TurnWeights<Scalar>>(formula, d, lags, std::move(pieces)), d,
      std::move(support), lags);
}

}  // namespace FASTROPE_EIGEN
}  // namespace fastrope::FASTROPE_DETAIL

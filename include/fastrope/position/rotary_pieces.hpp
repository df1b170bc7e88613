// Weights that are rotary on each of a few ranges of lags, so that they factor by position there.
#pragma once

#include <algorithm>
#include <cmath>
#include <optional>

#include "fastrope/core/lags.hpp"
#include "fastrope/position/rotary.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// On these lags, qᵀ W_t k is the dot product of q and k, each turned by its own rope, at any two
/// positions that are t apart.
struct RotaryPiece {
  LagRange lags;
  Rotary queries;
  std::optional<Rotary> keys;  // none leaves them as they are
};

/// The pieces cover every lag once.
struct RotaryPieces {
  static constexpr Index most = 3;
  /// The most that a query may grow by, when the weights decay and it is turned to a position
  /// before 0. Its key shrinks by as much, but the bounds by norms do not see that.
  static constexpr double most_query_growth = 4;
  /// No weight falls faster with the lag, in its logarithm. The ropes' tables then fit a double,
  /// and blocks of 32 queries can share an origin.
  static constexpr double steepest_decay = 0.043;

  std::optional<RotaryPiece> pieces[most];
  double decay = 0;           // of the weight that falls the fastest
  double table_roundoff = 0;  // of the scalar that the weights' table is in
  /// The fastest frequency, if the ropes' frequencies or the table's distances are rounded; else 0.
  double rounded_frequency = 0;

  /// How many neighbouring queries may have their positions counted from the last of them.
  Index queries_per_origin() const {
    const double reach = std::log(most_query_growth);
    return decay * limits::tokens <= reach ? limits::tokens : static_cast<Index>(reach / decay) + 1;
  }

  /// Bounds how far a logit by the pieces is from that by the table, at these lags, per unit of the
  /// bound by norms. Counted in docs/bound.md.
  double distance_from_table(LagRange lags) const {
    const auto longest = static_cast<double>(std::max(-lags.first, lags.last));
    const double exponents = decay * static_cast<double>(8192 + std::max<Index>(-lags.first, 0));
    const double dropped = decay > 0 ? 32 * least_turn<float> : 0;
    return table_roundoff + dropped +
           0x1p-53 * (32 + 8 * (rounded_frequency * longest + exponents));
  }
};

}  // namespace fastrope::FASTROPE_DETAIL

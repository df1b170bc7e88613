// The parameter type that takes either kind of position weights.
#pragma once

#include "fastrope/core/view.hpp"
#include "fastrope/position/relative_weights.hpp"
#include "fastrope/position/rotary.hpp"

namespace fastrope::detail {

/// Refers to a Rotary or a RelativeWeights for the length of one call.
struct WeightsRef {
  WeightsRef(const Rotary& rope) : rotary(&rope) {}

  template <class Scalar>
  WeightsRef(const RelativeWeights<Scalar>& weights)
      : support(&weights.support()),
        dimension(weights.dimension()),
        first_lag(weights.first_lag()),
        table(view_of(weights.table())) {}

  const Rotary* rotary = nullptr;
  const Support* support = nullptr;
  Index dimension = 0;
  Index first_lag = 0;
  ConstTensorView table;
};

}  // namespace fastrope::detail

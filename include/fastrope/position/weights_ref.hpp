// The parameter type that takes either kind of position weights.
#pragma once

#include "fastrope/core/view.hpp"
#include "fastrope/position/relative_weights.hpp"
#include "fastrope/position/rotary.hpp"

namespace fastrope {

class WeightsRef;

namespace detail {

/// A Rotary, or, if that is null, the parts of a RelativeWeights of either scalar.
struct AnyWeights {
  const Rotary* rotary = nullptr;
  const Support* support = nullptr;
  Index dimension = 0;
  Index first_lag = 0;
  Index last_lag = -1;
  const RotaryPieces* pieces = nullptr;  // if they are rotary in pieces
  const void* owner = nullptr;
  ConstTensorView (*table_of)(const void* owner) = nullptr;

  /// Builds it if it is not there yet.
  ConstTensorView table() const { return table_of(owner); }
};

inline const AnyWeights& contents_of(const WeightsRef& weights);

}  // namespace detail

/// What a call's `weights` argument converts to: it refers to a Rotary or a RelativeWeights without
/// copying it, and must not outlive it.
class WeightsRef {
 public:
  WeightsRef(const Rotary& rope) { contents_.rotary = &rope; }

  template <class Scalar>
  WeightsRef(const RelativeWeights<Scalar>& weights) {
    contents_.support = &weights.support();
    contents_.dimension = weights.dimension();
    contents_.first_lag = weights.first_lag();
    contents_.last_lag = weights.last_lag();
    contents_.pieces = detail::WeightsAccess::pieces_of(weights);
    contents_.owner = &weights;
    contents_.table_of = [](const void* owner) -> ConstTensorView {
      return view_of(static_cast<const RelativeWeights<Scalar>*>(owner)->table());
    };
  }

 private:
  friend const detail::AnyWeights& detail::contents_of(const WeightsRef& weights);

  detail::AnyWeights contents_;
};

inline const detail::AnyWeights& detail::contents_of(const WeightsRef& weights) {
  return weights.contents_;
}

}  // namespace fastrope

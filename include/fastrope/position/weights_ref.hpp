// The parameter type that takes either kind of position weights.
#pragma once

#include "fastrope/core/view.hpp"
#include "fastrope/position/relative_weights.hpp"
#include "fastrope/position/rotary.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {

class WeightsRef;

}  // namespace FASTROPE_RELEASE

namespace FASTROPE_DETAIL {

/// A Rotary, or, if that is null, the parts of a RelativeWeights of either scalar.
struct AnyWeights {
  const Rotary* rotary = nullptr;
  const Support* support = nullptr;
  Index dimension = 0;
  LagRange lags{0, -1};
  const WeightSource* source = nullptr;

  /// Null unless the weights are rotary in pieces.
  const RotaryPieces* pieces() const { return source != nullptr ? source->pieces() : nullptr; }
};

inline const AnyWeights& contents_of(const WeightsRef& weights);

}  // namespace FASTROPE_DETAIL

inline namespace FASTROPE_RELEASE {

/// What a call's `weights` argument converts to: it refers to a Rotary or a RelativeWeights without
/// copying it, and must not outlive it.
class WeightsRef {
 public:
  WeightsRef(const Rotary& rope) { contents_.rotary = &rope; }

  template <class Scalar>
  WeightsRef(const RelativeWeights<Scalar>& weights) {
    contents_.support = &weights.support();
    contents_.dimension = weights.dimension();
    contents_.lags = {weights.first_lag(), weights.last_lag()};
    contents_.source = &detail::WeightsAccess::source_of(weights);
  }

 private:
  friend const detail::AnyWeights& detail::contents_of(const WeightsRef& weights);

  detail::AnyWeights contents_;
};

}  // namespace FASTROPE_RELEASE

inline const detail::AnyWeights& detail::contents_of(const WeightsRef& weights) {
  return weights.contents_;
}

}  // namespace fastrope

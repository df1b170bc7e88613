// The error bound of the sparse method: what dropping keys did, plus rounding. Proved in
// docs/bound.md.
#pragma once

#include <algorithm>

#include "fastrope/methods/tiled/rounding.hpp"

namespace fastrope::detail {

/// `dropped` is as in TiledFindings; the factor covers the rounding of that sum itself.
inline double sparse_error_bound(double rounding, double dropped) {
  return rounding + 1.001 * dropped;
}

/// What a row may spend on dropped keys, per unit of its sum of weights. Not positive if rounding
/// takes the whole tolerance. The margin is for the rounding of a row's account.
inline double sparse_allowance(double tolerance, double rounding) {
  return std::clamp(0.99 * (tolerance - rounding), -1.0, 1e12);  // so that it fits a float account
}

}  // namespace fastrope::detail

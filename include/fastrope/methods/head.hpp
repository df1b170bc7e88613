// One query head's problem, with every option resolved: what a method is given.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "fastrope/core/lag_bias.hpp"
#include "fastrope/core/rows.hpp"
#include "fastrope/position/support_graph.hpp"
#include "fastrope/position/turner.hpp"

namespace fastrope::detail {

inline constexpr double infinity = std::numeric_limits<double>::infinity();
inline constexpr double log2_e = 1.4426950408889634;
inline constexpr double ln_2 = 0.6931471805599453;

/// log(eᵃ + eᵇ), where at most one is −∞.
inline double log_add(double a, double b) {
  return std::max(a, b) + std::log1p(std::exp(-std::abs(a - b)));
}

/// Keys that padding, causality or a window hides from every query are already cut off, so key 0
/// here is the caller's key `first_key`. Query i sees key j if lowest ≤ i − j ≤ highest.
struct Head {
  Rows q;
  Rows k;
  Rows v;
  OutputRows output;
  bool wants_log_sum = false;
  double* log_sum_exp = nullptr;  // set with the output

  Index lowest = 0;
  Index highest = -1;
  Index offset = 0;  // the lag is i − j + offset
  double scale = 1;
  bool earlier_keys = false;  // of a stream: every query also sees keys that are already summed

  Placement query_places;
  Placement key_places;
  const SupportGraph* support = nullptr;
  bool is_rotary = true;
  Rows weights;  // if not rotary: row r is W at i − j = lowest + r

  Rows mask;                   // absent if its data is null,
  Rows additive_mask;          // as is this
  const bool* live = nullptr;  // with a mask: whether any query of the key head sees each key
  const LagBias* bias = nullptr;
  double soft_cap = 0;  // 0 is none
  double sink = -infinity;

  Index batch = 0;
  Index index = 0;
  Index key_head = 0;
  Index first_key = 0;
  double share = 0;  // of the call's work

  Index m() const { return q.count; }
  Index n() const { return k.count; }
  Index d() const { return q.width; }
  Index dv() const { return v.width; }
  Index lags() const { return highest - lowest + 1; }
  bool has_masks() const { return mask.data != nullptr || additive_mask.data != nullptr; }
  bool shares_keys(const Head& other) const {
    return batch == other.batch && key_head == other.key_head;
  }

  /// The keys that causality and the windows leave to the queries first, …, last.
  Span keys_of(Index first, Index last) const {
    return Span{first - highest, last - lowest + 1}.within({0, n()});
  }
  Span keys_of(Index row) const { return keys_of(row, row); }

  /// How many pairs of a query and a key they leave.
  [[gnu::noinline]] double pairs() const {
    const auto triangle = [](Index side) {
      const auto length = static_cast<double>(std::max<Index>(side, 0));
      return length * (length + 1) / 2;
    };
    const auto up_to = [&](Index x) {
      return triangle(x + n()) - triangle(x + n() - m()) - triangle(x) + triangle(x - m());
    };
    return std::max(up_to(highest) - up_to(lowest - 1), 0.0);
  }

  /// What the two masks add to a logit: −∞ if either hides the key.
  double masked(Index row, Index key) const {
    if (mask.data != nullptr && !*static_cast<const bool*>(mask.address(row, key)))
      return -infinity;
    return additive_mask.data != nullptr ? element(additive_mask, row, key) : 0;
  }
};

}  // namespace fastrope::detail

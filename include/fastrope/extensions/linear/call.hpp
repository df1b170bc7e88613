// What both kinds of linear attention share: the resolved call, and the division by a row sum.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/core/lags.hpp"
#include "fastrope/core/precise_sum.hpp"
#include "fastrope/core/rows.hpp"
#include "fastrope/core/staged_output.hpp"

namespace fastrope::FASTROPE_DETAIL::linear {

inline constexpr double roundoff = unit_roundoff<double>;

/// out += gain · in. Written in fours so that compilers vectorise it at -O2.
inline void add_multiple(double* __restrict out, double gain, const double* __restrict in,
                         Index count) {
  Index c = 0;
  for (; c + 4 <= count; c += 4) {
    out[c] += gain * in[c];
    out[c + 1] += gain * in[c + 1];
    out[c + 2] += gain * in[c + 2];
    out[c + 3] += gain * in[c + 3];
  }
  for (; c < count; ++c) out[c] += gain * in[c];
}

/// A checked call in which some query sees a key. Its output starts as zeros.
struct Call {
  Call(const VisibleLags& visible, const Context& shared) : lags(visible), context(shared) {}

  /// Row i sees the keys before this one.
  Index keys_seen(Index i) const { return lags.keys_before(i, k.count); }

  /// The rows that see a key. No other row of Q may be read.
  Span live_rows() const { return {lags.first_query(q.count), q.count}; }

  /// Stores weighted / sum, given a bound on the rounding error of the sum. Overwrites `weighted`.
  void store(Index i, double* weighted, double sum, double noise) const {
    if (!std::isfinite(noise))
      fail("row ", i, " of linear attention overflows; scale down Q, K or V");
    if (std::abs(sum) <= noise) {
      fail("the row sum of row ", i, " vanishes: it is ", sum, " with rounding noise ", noise,
           ", and linear attention divides by it");
    }
    for (Index c = 0; c < output.width; ++c) {
      weighted[c] /= sum;
      if (can_hold(output.type, weighted[c])) continue;
      refuse_overflow(text("row ", i, " of linear attention overflows: column ", c, " is "),
                      weighted[c], output.type);
    }
    write_rows(context, weighted, output.width, output.rows({i, i + 1}));
  }

  Rows q;
  Rows k;
  Rows v;
  OutputRows output;
  double scale = 1;
  VisibleLags lags;
  const Context& context;
};

}  // namespace fastrope::FASTROPE_DETAIL::linear

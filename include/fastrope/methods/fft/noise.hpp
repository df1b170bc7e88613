// How much of the transforms' rounding, and of the polynomial's error, is expected to reach a row
// of fft. These are forecasts, and no bound rests on them.
//
// A transform spreads its noise evenly over the rows, in proportion to the 2-norm of the lags'
// factors. A row divides it by its own sum. So rows with few keys feel it most, and under a sharp
// bias every row has few. On a grid the exact kernel can take the nearest keys instead.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/fft/operands.hpp"
#include "fastrope/methods/polynomial/costs.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Everything is for logits of 0.
class FftNoise {
 public:
  void measure(const FftLayout& layout, const LagFactors& lags) {
    const Head& head = layout.head;
    is_on_grid_ = layout.grid != nullptr;
    // An exact reach needs the whole grid, and every query must see its own cell.
    may_have_reach_ = is_on_grid_ && head.m() == layout.grid->cells() && head.n() == head.m() &&
                      head.band.lowest <= 0 && head.band.highest >= 0;
    for (Index r = 0; r < layout.lags(); ++r) {
      if (lags[r] == 0) continue;
      Factors& shell =
          beyond_[may_have_reach_ ? std::min(layout.distance(r), longest_reach + 1) : 0];
      shell.sum += lags[r];
      shell.squares += lags[r] * lags[r];
    }
    for (Index distance = longest_reach; distance >= 0; --distance) {
      beyond_[distance].sum += beyond_[distance + 1].sum;
      beyond_[distance].squares += beyond_[distance + 1].squares;
    }

    const auto sum_of_row = [&](Index row) {
      const Span keys = head.keys_of(row);
      const Index origin = layout.queries.entry_of(row) - layout.lowest;
      double sum = 0;
      for (Index j = keys.begin; j < keys.end; ++j) sum += lags[origin - layout.keys.entry_of(j)];
      return sum;
    };
    keys_ = static_cast<double>(std::min(head.n(), layout.segments().length()));
    typical_row_ = beyond_[0].sum * head.pairs() / static_cast<double>(head.m()) /
                   static_cast<double>(layout.lags());
    // A few rows may miss the tolerance and be computed again. If every query of a grid sees every
    // key, its corners must pass too, and four of them stand for all.
    const bool counts_corners = may_have_reach_ && head.lags() == 2 * head.m() - 1;
    const Index few = counts_corners ? 0 : head.m() / 64;
    weakest_row_ = std::min(sum_of_row(few), sum_of_row(head.m() - 1 - few));
    if (!counts_corners) return;
    const Index width = layout.grid->width;
    weakest_row_ = std::min({weakest_row_, sum_of_row(width - 1), sum_of_row(head.m() - width)});
  }

  /// The noise divided by a row's sum, per unit of fft_rounding(). Float uses the weakest row's
  /// sum, as it saves too little to pay for misses. Double uses an eighth of the typical sum.
  double of(const Expansion& expansion) const {
    const double noise = std::sqrt(beyond_[expansion.exact_reach + 1].squares * keys_);
    return noise / (expansion.in_double ? typical_row_ / 8 : weakest_row_);
  }

  /// A weighted mean of independent terms has ‖factors‖₂ / ‖factors‖₁ of one term's deviation. Both
  /// results are that for the worst row: of the polynomial's errors, and of the logits.
  WeightSpread spread(const Expansion& expansion) const {
    if (!is_on_grid_) return {};
    constexpr double worst_row = 5;          // deviations from the mean, among a million rows
    constexpr double error_deviation = 3;    // over the polynomial's mean error
    constexpr double logit_deviation = 0.5;  // over the logits' bound
    const Factors& all = beyond_[0];
    const Factors& expanded = beyond_[expansion.exact_reach + 1];
    return {(expanded.sum + worst_row * error_deviation * std::sqrt(expanded.squares)) / all.sum,
            std::min(1.0, worst_row * logit_deviation * std::sqrt(all.squares) / all.sum)};
  }

  /// As in ExpansionCosts. On two axes, each has about twice the pairs of the last.
  Index next_reach(Index reach) const {
    const Index next = std::max(reach + 1, reach * 7 / 5);
    return may_have_reach_ && next <= longest_reach ? next : -1;
  }

 private:
  static constexpr Index longest_reach = 128;

  struct Factors {
    double sum = 0;
    double squares = 0;
  };

  bool is_on_grid_ = false;
  bool may_have_reach_ = false;
  Factors beyond_[longest_reach + 2];  // entry r is of the lags whose cells are at least r apart
  double keys_ = 1;                    // in one transform
  double typical_row_ = 1;
  double weakest_row_ = 1;
};

}  // namespace fastrope::FASTROPE_DETAIL

// Forecasts how much of the transforms' rounding reaches a row. No bound rests on it.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/fft/operands.hpp"

namespace fastrope::detail {

/// A transform spreads its noise evenly over the rows, so those with few keys feel it most. These
/// are that noise over a row's sum, per unit of fft_rounding(), where all logits are 0.
struct FftNoise {
  double in_double = 1;  // of a row with an eighth of the typical sum
  double in_float = 1;   // of all but a few rows: float saves too little to pay for more misses

  FftNoise() = default;

  FftNoise(const Head& head, const LagFactors& lags) {
    const auto sum_of_row = [&](Index row) {
      const Span keys = head.keys_of(row);
      double sum = 0;
      for (Index j = keys.begin; j < keys.end; ++j) sum += lags[row - j - head.band.lowest];
      return sum;
    };
    double sum = 0;
    double squares = 0;
    for (Index r = 0; r < head.lags(); ++r) {
      sum += lags[r];
      squares += lags[r] * lags[r];
    }
    const auto keys = static_cast<double>(std::min(head.n(), segments_of(head).length()));
    const double noise = std::sqrt(squares * keys);
    const double typical =
        sum * head.pairs() / static_cast<double>(head.m()) / static_cast<double>(head.lags());
    const Index few = head.m() / 64;
    in_double = 8 * noise / typical;
    in_float = noise / std::min(sum_of_row(few), sum_of_row(head.m() - 1 - few));
  }
};

}  // namespace fastrope::detail

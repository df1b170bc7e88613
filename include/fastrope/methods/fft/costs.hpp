// What fft is expected to cost, in the units of methods/tiled/costs.hpp, and how much of its
// transforms' rounding is expected to reach a row.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/fft/fft.hpp"
#include "fastrope/methods/polynomial/costs.hpp"

namespace fastrope::FASTROPE_DETAIL {

namespace cost_table {
/// Fit it on Method::fft less its plan, in float and in double, with and without a window, and with
/// transforms both shorter and longer than the caches hold.
namespace fft {
/// A vector: one entry of a transform, for each doubling of its length.
inline constexpr double per_point_and_level = 3.4;
/// Transforms of up to this size stay in the caches, together with the others of their group.
inline constexpr double cached_bytes = 32768;
/// What each further doubling adds for each byte.
inline constexpr double per_byte_and_uncached_level = 0.15;
/// Starting a transform.
inline constexpr double per_transform = 400;
/// A vector: one entry of a product of two spectra.
inline constexpr double per_product_point = 12;
/// A vector: one lag of one factor of a term's generator.
inline constexpr double per_lag_and_factor = 4;
/// One row's coefficients for one α, and adding their products to its sums.
inline constexpr double per_row_and_alpha = 50;
/// Enumerating and grouping one monomial.
inline constexpr double per_term = 1000;
/// Centring a token, and bounding and writing its row.
inline constexpr PerToken token{4, 100};
}  // namespace fft
}  // namespace cost_table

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

class FftCosts final : public ExpansionCosts {
 public:
  FftCosts(const Head& of, const Context& within)
      : ExpansionCosts(of, within, Method::fft, false) {}

  Cost of(const Expansion& expansion, Outliers outliers) const override {
    namespace table = cost_table::fft;
    const Index terms = monomial_count(head.weights.support->size(), expansion.degree);
    const GroupCounts counts(*head.weights.support, expansion.degree);
    const Segments segments = segments_of(head);
    const auto length = static_cast<double>(segments.length());
    const double vectors = length / lanes(expansion.in_double);
    const double bytes = length * (expansion.in_double ? 8 : 4);
    const double uncached_levels = std::max(std::log2(bytes / table::cached_bytes), 0.0);
    const double transform = table::per_point_and_level * vectors * std::log2(length) +
                             table::per_byte_and_uncached_level * bytes * uncached_levels +
                             table::per_transform;
    const double inputs = columns * static_cast<double>(segments.count());
    const double transforms = (counts.alphas + counts.betas) * inputs + counts.pairs;
    const double products = table::per_product_point * counts.pairs * inputs * vectors;
    const double generator = table::per_lag_and_factor * static_cast<double>(head.lags()) *
                                 (expansion.degree + 1) / lanes(expansion.in_double) +
                             table::per_term;
    const double cycles =
        transforms * transform + products + static_cast<double>(terms) * generator +
        table::per_row_and_alpha * m * counts.alphas + (m + n) * table::token.at(width);
    return {cycles + exact_keys(outliers.count),
            FftMemory(head, terms, expansion.in_double).least()};
  }

  double measure() override {
    const LagFactors lags(head, least_log_factor<double>);
    noise_ = {head, lags};
    return lags.largest;
  }

  double rounding(const Expansion& expansion) const override {
    const double additions = 1.2 * GroupCounts(*head.weights.support, expansion.degree).alphas;
    return (expansion.in_double ? noise_.in_double : noise_.in_float) *
           fft_rounding(head, expansion.degree, additions, expansion.in_double);
  }

  /// The spectra of its largest group.
  double generous_bytes(const Expansion& expansion) const override {
    const Index terms = monomial_count(head.weights.support->size(), expansion.degree);
    const FftMemory memory(head, terms, expansion.in_double);
    const TileSize tile = largest_group(head, expansion.degree)
                              .fitted(segments_of(head).count(), context.threads(), 1 << 20);
    return std::min(context.memory_limit(),
                    memory.fixed + static_cast<double>(tile.spectra()) * memory.spectrum);
  }

 private:
  FftNoise noise_;
};

}  // namespace fastrope::FASTROPE_DETAIL

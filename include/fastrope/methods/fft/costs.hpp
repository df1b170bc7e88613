// What fft is expected to cost, in the units of methods/tiled/costs.hpp.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/fft/fft.hpp"
#include "fastrope/methods/fft/noise.hpp"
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
/// The bias and the softmax of one query on one row of cells within the exact reach.
inline constexpr double per_row_of_cells = 150;
/// Centring a token, and bounding and writing its row.
inline constexpr PerToken token{4, 100};
}  // namespace fft
}  // namespace cost_table

class FftCosts final : public ExpansionCosts {
 public:
  FftCosts(const Head& of, const Context& within)
      : ExpansionCosts(of, within, Method::fft, false), layout_(of) {}

  Cost of(const Expansion& expansion, Outliers outliers) const override {
    namespace table = cost_table::fft;
    const Index terms = monomial_count(head.weights.support->size(), expansion.degree);
    const GroupCounts counts(*head.weights.support, expansion.degree);
    const Segments segments = layout_.segments();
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
    const double generator = table::per_lag_and_factor * static_cast<double>(layout_.lags()) *
                                 (expansion.degree + 1) / lanes(expansion.in_double) +
                             table::per_term;
    const double cycles =
        transforms * transform + products + static_cast<double>(terms) * generator +
        table::per_row_and_alpha * m * counts.alphas + (m + n) * table::token.at(width);
    return {cycles + exact_keys(outliers.count) + within(expansion.exact_reach),
            FftMemory(head, terms, expansion.in_double).least()};
  }

  double measure() override {
    const LagFactors lags(layout_, least_log_factor<double>, -1, context);
    noise_.measure(layout_, lags);
    return lags.largest;
  }

  double rounding(const Expansion& expansion) const override {
    const double additions = 1.2 * GroupCounts(*head.weights.support, expansion.degree).alphas;
    return noise_.of(expansion) *
           fft_rounding(head, expansion.degree, additions, expansion.in_double);
  }

  WeightSpread spread(const Expansion& expansion) const override {
    return noise_.spread(expansion);
  }
  Index next_reach(Index reach) const override { return noise_.next_reach(reach); }

  /// The spectra of its largest group.
  double generous_bytes(const Expansion& expansion) const override {
    const Index terms = monomial_count(head.weights.support->size(), expansion.degree);
    const FftMemory memory(head, terms, expansion.in_double);
    const TileSize tile = largest_group(head, expansion.degree)
                              .fitted(layout_.segments().count(), context.threads(), 1 << 20);
    return std::min(context.memory_limit(),
                    memory.fixed + static_cast<double>(tile.spectra()) * memory.spectrum);
  }

 private:
  /// The exact kernel, in double, on the pairs within a reach. A group of rows takes the keys that
  /// any of them sees in a row of cells, and on average 8 more to fill a step of the softmax.
  double within(Index reach) const {
    if (reach < 0) return 0;
    const Grid& grid = *layout_.grid;
    const Index side = 2 * reach + 1;
    const Index rows = std::min(side, grid.depth) * std::min(side, grid.height);
    const auto keys = static_cast<double>(std::min(side + rows_per_group + 8, grid.width));
    return m * static_cast<double>(rows) * (keys * pair(true) + cost_table::fft::per_row_of_cells);
  }

  FftLayout layout_;
  FftNoise noise_;
};

}  // namespace fastrope::FASTROPE_DETAIL

// The fitted constants of the planner's cost model, which costs.hpp turns into formulas.
//
// A unit is about one cycle of a core that does one vector multiply-add a cycle. Only ratios
// matter. A token's width is d + dv, and a constant marked "a vector" is divided by the number of
// SIMD lanes.
//
// scripts/fit_costs.py fits any of the groups again, and reads and writes this file line by line.
// Afterwards run the `planner` benchmarks, which give the time of the planner's choice over the
// best.
#pragma once

namespace fastrope::detail::cost_table {

/// Work that is done once for each token.
struct PerToken {
  double per_coordinate;
  double fixed;

  constexpr double at(double width) const { return per_coordinate * width + fixed; }
};

/// The exact kernel.
namespace exact {
/// A vector: one coordinate of a logit, or one column of the weighted values.
inline constexpr double per_multiply_add = 0.874;
/// A vector: the exponential, maximum and sum of one pair of a query and a key.
inline constexpr double softmax_in_float = 11.3;
inline constexpr double softmax_in_double = 19.5;
/// In multiply-adds: a logit under general weights, for each entry of the support and besides.
inline constexpr double per_support_entry = 2.8;
inline constexpr double general_logit = 5.73;
/// Adding a bias by lag to one logit.
inline constexpr double bias = 0.254;
/// Reading, rotating and packing a token, and writing its row.
inline constexpr PerToken token{4.4, 408};
/// Packing a key again, centred, for the rows that an expansion missed.
inline constexpr PerToken repacked_key{2.32, 31.2};
/// Starting a query's exact part beside an expansion, if there are outlying keys.
inline constexpr PerToken query_with_outliers{4.38, 694};
/// One query against one outlying key.
inline constexpr PerToken outlier_pair{1.56, 16.7};
}  // namespace exact

/// The analysis of a head.
namespace analysis {
/// Rotating, centring and measuring a token.
inline constexpr PerToken token{2.83, 52.7};
/// Bounding one entry of a table of general weights.
inline constexpr double per_weight = 43.7;
/// Sampling and fitting the polynomials, while the other threads wait.
inline constexpr double per_thread = 284000;
}  // namespace analysis

/// Method::low_rank.
namespace low_rank {
/// A vector: forming a feature of the keys, or multiplying it by one column of [v, 1].
inline constexpr double per_key_operation = 0.651;
/// The same for the queries.
inline constexpr double per_query_operation = 0.916;
/// In those: one feature of a lean expansion's top degree, which meets only the column of ones.
inline constexpr double lean_operations = 4.29;
/// Centring a token, and bounding and writing its row.
inline constexpr PerToken token{4.92, 149};
/// Setting up one entry of the sums.
inline constexpr double per_entry = 15.8;
/// Setting up a worker's tables.
inline constexpr double per_thread = 96600;
/// Causal: adding and copying one entry of a prefix sum.
inline constexpr double per_prefix_entry = 0.936;
/// Causal: reading a key again for an edge.
inline constexpr PerToken edge_key{5.16, 78.7};
/// What prefixes and edges cost under a left window, over what they cost without.
inline constexpr double window_over_prefix = 1.4;
}  // namespace low_rank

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

}  // namespace fastrope::detail::cost_table

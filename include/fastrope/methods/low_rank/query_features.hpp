// The second pass of low_rank: applies φ(a_i) to the key sums, with one query in each SIMD lane.
//
// Cost model: for each feature and vector of queries, one operation for each column and one for
// each strip.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/low_rank/key_sums.hpp"

namespace fastrope::detail {

/// The relative error of each product of a query's and a key's monomial, by the time it has been
/// through both passes. `additions` is the longest chain of sums in double. Counted in
/// docs/bound.md.
inline double feature_rounding(bool in_double, Index lanes, int degree, Index terms,
                               double additions) {
  const Index forming = 4 * Index{degree} + 16;
  const Index over_keys = keys_per_sum / lanes + pieces_per_part;
  const Index over_terms =
      std::min(terms, features_per_product) + terms / features_per_product + degree + 1;
  const double roundoff = in_double ? unit_roundoff<double> : unit_roundoff<float>;
  return 1.01 * relative_shift(roundoff * static_cast<double>(forming + over_keys + over_terms) +
                               unit_roundoff<double> * (additions + 4 * degree + 16));
}

/// The key sums as a block of rows sees them.
template <class Real>
struct SumsView {
  const Real* data;
  double keys;      // how many went into them
  double rounding;  // feature_rounding()
};

/// A group of queries against the sums. Every array is in rows of query_group entries.
template <class Real>
class QueryGroup {
 public:
  static constexpr Index size = query_group<Real>;

  /// Zeroes the coefficients and the results.
  void reset(const FeatureMap& map) {
    degrees_ = map.monomials.degree() + 1;
    columns_ = map.columns;
    degree_ = -1;
    table_.resize(map.table_rows() * size);
    rows_.zeros(2 * (degrees_ + columns_) * size);
    std::fill_n(norms_, size, Real{0});
  }

  /// The caller writes these, in every lane.
  Real* coordinate(Index c) { return table_.data() + (c + 1) * size; }

  /// Gives a lane its polynomials. `norm` bounds that of its coordinates.
  void take(Index lane, const Envelope& envelope, double norm) {
    const Index count = length(envelope.p);
    const double* const from_p = envelope.p.data();
    const double* const from_u = envelope.u.data();
    Real* const to_p = p(0) + lane;
    Real* const to_u = u(0) + lane;
    for (Index k = 0; k < count; ++k) {
      to_p[k * size] = static_cast<Real>(from_p[k]);
      to_u[k * size] = static_cast<Real>(from_u[k]);
    }
    norms_[lane] = static_cast<Real>(norm);
    degree_ = std::max(degree_, envelope.degree());
  }

  /// Adds Σ_j p(y_j) · w_j · [v_j, 1] to the totals, and bounds its errors.
  [[gnu::noinline]] void apply(const Kernels<Real>& kernels, const FeatureMap& map,
                               const SumsView<Real>& sums) {
    if (sums.keys == 0) degree_ = -1;
    map.complete_table(kernels, table_.data(), std::max(degree_, 0), size, size);
    for (int k = 0; k <= degree_; ++k) {
      const Span all{map.monomials.first_of_degree(k), map.monomials.first_of_degree(k + 1)};
      for (Index piece = 0; piece < ceil_div(all.size(), features_per_product); ++piece) {
        const Span span = all.piece(piece, features_per_product);
        QueryProduct<Real> product;
        product.features = map.features(table_.data(), span.begin, span.size());
        product.p = p(k);
        for (const FeatureMap::Strip& strip : map) {
          if (strip.monomials.within(span).size() == 0) continue;
          product.sums = sums.data + strip.at(span.begin);
          product.u = u(k);
          product.totals = totals(strip.columns.begin);
          product.excess = excess_totals(strip.columns.begin);
          kernels.features.strips[to_size(strip.columns.size())].apply_queries(product);
        }
      }
    }
    bound_rounding(map, sums);
  }

  Real* totals(Index column) { return u(degrees_ + column); }
  /// The same sums with u in place of p. A lean map completes only the last column.
  Real* excess_totals(Index column) { return totals(columns_ + column); }
  /// As in RowErrors. The rounding is that of the sums with p and with u.
  double excess(Index lane) {
    return static_cast<double>(excess_totals(columns_ - 1)[lane]) +
           static_cast<double>(rounding_of_u_[lane]);
  }
  double rounding(Index lane) const {
    return static_cast<double>(rounding_of_p_[lane]) + static_cast<double>(rounding_of_u_[lane]);
  }

 private:
  /// Each query's coefficients of yᵏ.
  Real* p(Index k) { return rows_.data() + k * size; }
  Real* u(Index k) { return p(degrees_ + k); }

  /// Without signs, the monomials of degree k sum to at most (‖a‖ ‖κ‖)ᵏ.
  void bound_rounding(const FeatureMap& map, const SumsView<Real>& sums) {
    const auto lost = static_cast<Real>(2 * least_weight<Real> * sums.keys);
    // Locals, which nothing can alias, let the compiler use vectors.
    Real powers[size];
    Real of_p[size];
    Real of_u[size];
    std::fill_n(powers, size, static_cast<Real>(sums.rounding));
    std::fill_n(of_p, size, lost);
    std::fill_n(of_u, size, lost);
    for (Index k = 0; k <= degree_; ++k) {
      const Real moment = sums.data[map.moments_at() + k];
      const Real* const own_p = p(k);
      const Real* const own_u = u(k);
      for (Index lane = 0; lane < size; ++lane) {
        const Real error = powers[lane] * moment + lost;
        of_p[lane] += std::abs(own_p[lane]) * error;
        of_u[lane] += std::abs(own_u[lane]) * error;
        powers[lane] *= norms_[lane];
      }
    }
    std::copy_n(of_p, size, rounding_of_p_);
    std::copy_n(of_u, size, rounding_of_u_);
  }

  Buffer<Real> table_;
  Buffer<Real> rows_;
  Index degrees_ = 0;
  Index columns_ = 0;
  int degree_ = -1;  // the highest of a lane
  Real norms_[size] = {};
  Real rounding_of_p_[size] = {};
  Real rounding_of_u_[size] = {};
};

}  // namespace fastrope::detail

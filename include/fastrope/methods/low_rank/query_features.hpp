// The second pass of low_rank, which multiplies the features of each query by the keys' sums. Each
// SIMD lane has one query.
//
// For each feature and vector of queries, it costs one operation for each column and one for each
// submatrix.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/low_rank/key_sums.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Bounds the relative error of each product of a query's monomial and a key's, by the time it has
/// been through both passes. `additions` is the longest chain of additions in double. The roundings
/// are counted in docs/bound.md.
inline double feature_rounding(bool in_double, Index lanes, int degree, Index terms,
                               double additions) {
  const Index forming = 4 * Index{degree} + 16;
  const Index over_keys = keys_per_sum / lanes + most_blocks_per_chunk;
  const Index over_terms =
      std::min(terms, features_per_product) + terms / features_per_product + degree + 1;
  const double roundoff = in_double ? unit_roundoff<double> : unit_roundoff<float>;
  return 1.01 * relative_shift(roundoff * static_cast<double>(forming + over_keys + over_terms) +
                               unit_roundoff<double> * (additions + 4 * degree + 16));
}

/// The sums of the keys that a block of rows takes.
template <class Real>
struct SumsView {
  const Real* data;
  double keys;      // This many keys went into the sums.
  double rounding;  // This comes from feature_rounding().
};

/// Multiplies one group of queries by the sums. Each query has its own Envelope, which is a
/// polynomial p for exp and a polynomial u that bounds the error of p. Every array here is in rows
/// of query_group entries.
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

  /// Returns the row for coordinate c of the queries. The caller must fill every lane of it.
  Real* coordinate(Index c) { return table_.data() + (c + 1) * size; }

  /// Gives the query in a lane its polynomials. `norm` bounds the norm of its coordinates.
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

  /// Adds Σ_j p(y_j) · w_j · [v_j, 1] to the totals, where y_j is the dot product of the query with
  /// key j, and bounds the errors of that.
  [[gnu::noinline]] void apply(const Kernels<Real>& kernels, const FeatureMap& map,
                               const SumsView<Real>& sums) {
    if (sums.keys == 0) degree_ = -1;
    map.complete_table(kernels, table_.data(), std::max(degree_, 0), size, size);
    for (int k = 0; k <= degree_; ++k) {
      const Span all{map.monomials.first_of_degree(k), map.monomials.first_of_degree(k + 1)};
      for (Index at = 0; at < ceil_div(all.size(), features_per_product); ++at) {
        const Span span = all.nth(at, features_per_product);
        QueryProduct<Real> product;
        product.features = map.features(table_.data(), span.begin, span.size());
        product.p = p(k);
        for (const FeatureMap::Submatrix& submatrix : map) {
          if (submatrix.monomials.within(span).size() == 0) continue;
          product.sums = sums.data + submatrix.at(span.begin);
          product.u = u(k);
          product.totals = totals(submatrix.columns.begin);
          product.excess = excess_totals(submatrix.columns.begin);
          kernels.features.by_width[to_size(submatrix.columns.size())].apply_queries(product);
        }
      }
    }
    bound_rounding(map, sums);
  }

  Real* totals(Index column) { return u(degrees_ + column); }
  /// Returns the same totals with u in place of p. With a lean map, only the last column is
  /// complete.
  Real* excess_totals(Index column) { return totals(columns_ + column); }
  /// These two are the members of RowErrors. The rounding covers the totals with p and those with
  /// u.
  double excess(Index lane) {
    return static_cast<double>(excess_totals(columns_ - 1)[lane]) +
           static_cast<double>(rounding_of_u_[lane]);
  }
  double rounding(Index lane) const {
    return static_cast<double>(rounding_of_p_[lane]) + static_cast<double>(rounding_of_u_[lane]);
  }

 private:
  /// These rows hold each query's coefficient of yᵏ.
  Real* p(Index k) { return rows_.data() + k * size; }
  Real* u(Index k) { return p(degrees_ + k); }

  /// Even without their signs, the terms of degree k for a query a and a key κ add up to at most
  /// (‖a‖ ‖κ‖)ᵏ. So the moments bound all that was rounded.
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
  int degree_ = -1;  // This is the highest degree that any lane has.
  Real norms_[size] = {};
  Real rounding_of_p_[size] = {};
  Real rounding_of_u_[size] = {};
};

}  // namespace fastrope::FASTROPE_DETAIL

// The second pass of low_rank: applies φ(a_i) to the key sums, with one query in each SIMD lane.
//
// Cost model: for each feature and vector of queries, one operation for each column and one for
// each strip.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/low_rank/key_sums.hpp"
#include "fastrope/methods/polynomial/row_finisher.hpp"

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

  /// Zeroes the coordinates, the coefficients and the results.
  void reset(const FeatureMap& map) {
    degrees_ = map.monomials.degree() + 1;
    columns_ = map.columns;
    std::fill_n(table_.resize(map.table_rows() * size), (map.monomials.variables() + 1) * size,
                Real{0});
    rows_.zeros(2 * (degrees_ + columns_) * size);
  }

  Real* coordinate(Index c) { return table_.data() + (c + 1) * size; }
  /// Each query's coefficients of yᵏ in its two polynomials.
  Real* p(Index k) { return rows_.data() + k * size; }
  Real* u(Index k) { return p(degrees_ + k); }
  /// Σ_j p(y_j) times a column, and the same for u in the strip that has the last column.
  Real* totals(Index column) { return u(degrees_ + column); }
  Real* excess(Index column) { return totals(columns_ + column); }

  /// Takes the terms of up to this degree.
  [[gnu::noinline]] void apply(const Kernels<Real>& kernels, const FeatureMap& map,
                               const Real* sums, int degree) {
    map.complete_table(kernels, table_.data(), size, size);
    for (int k = 0; k <= degree; ++k) {
      const Span all{map.monomials.first_of_degree(k), map.monomials.first_of_degree(k + 1)};
      for (Index piece = 0; piece < ceil_div(all.size(), features_per_product); ++piece) {
        const Span span = all.piece(piece, features_per_product);
        QueryProduct<Real> product;
        product.features = map.features(table_.data(), span.begin, span.size());
        product.p = p(k);
        for (const FeatureMap::Strip& strip : map) {
          if (strip.monomials.within(span).size() == 0) continue;
          product.sums = sums + strip.at(span.begin);
          product.u = strip.columns.end == columns_ ? u(k) : nullptr;
          product.totals = totals(strip.columns.begin);
          product.excess = excess(strip.columns.begin);
          kernels.features.strips[to_size(strip.columns.size())].apply_queries(product);
        }
      }
    }
  }

 private:
  Buffer<Real> table_;
  Buffer<Real> rows_;
  Index degrees_ = 0;
  Index columns_ = 0;
};

/// One worker's state.
template <class Real>
class QueryApplier {
 public:
  /// Finishes `rows`, which see the keys in `sums`, and some of the `diagonal` keys after those and
  /// of the `trailing` keys before them.
  [[gnu::noinline]] void apply(const ExpansionJob& job, const FeatureMap& map, FinishedRows& shared,
                               const SumsView<Real>& sums, Span rows, Span diagonal,
                               Span trailing) {
    finisher.start(job, shared, rows, diagonal, trailing);
    reader_.read_queries(job.head, job.plan.centring, job.context, rows);
    for (Index group = 0; group < ceil_div(rows.size(), group_.size); ++group)
      apply_group(job, map, sums, Span{0, rows.size()}.piece(group, group_.size));
    finisher.write(job.context);
  }

  RowFinisher finisher;

 private:
  /// `part` counts from the first of the rows.
  void apply_group(const ExpansionJob& job, const FeatureMap& map, const SumsView<Real>& sums,
                   Span part) {
    const Kernels<Real>& kernels = job.context.kernels<Real>();
    group_.reset(map);
    double inverse_radii[query_group<Real>] = {};
    int degree = -1;
    for (Index lane = 0; lane < part.size(); ++lane) {
      ExpandedRow& row = finisher.row(part.begin + lane);
      const CentredReader::Token query = reader_.token(part.begin + lane);
      row = {query, job.plan.envelope_for(query.norm), nullptr};
      if (row.envelope == nullptr || sums.keys == 0) continue;
      degree = std::max(degree, row.envelope->degree());
      inverse_radii[lane] = 1 / row.envelope->radius;
      take_polynomials(map, sums, query.norm * inverse_radii[lane], lane, row);
    }
    TokenScaling scaling;
    scaling.factors = inverse_radii;
    scaling.tokens = round_up(part.size(), token_step);
    for (Index c = 0; c < job.head.d(); ++c) {
      scaling.in = reader_.coordinate(c) + part.begin;
      kernels.features.scale_tokens(scaling, group_.coordinate(c));
    }
    group_.apply(kernels, map, sums.data, degree);
    storage_of(job.context.kernels<double>(), scalar_type_of<Real>())
        .convert({group_.totals(0), group_.size, map.columns, scaling.tokens},
                 finisher.sums(0) + part.begin, finisher.stride());
    const Real* const excess = group_.excess(map.columns - 1);
    for (Index lane = 0; lane < part.size(); ++lane)
      finisher.row(part.begin + lane).excess += static_cast<double>(excess[lane]);
  }

  /// Gives a lane its coefficients, and its row their rounding. Without signs, the monomials of
  /// degree k sum to at most (‖a‖ ‖κ‖)ᵏ.
  void take_polynomials(const FeatureMap& map, const SumsView<Real>& sums, double norm, Index lane,
                        ExpandedRow& row) {
    const Envelope& envelope = *row.envelope;
    const Real* const moments = sums.data + map.moments_at();
    const double lost = 2 * least_weight<Real> * sums.keys;
    double power = sums.rounding;
    double rounding = lost;
    double excess = lost;
    for (Index k = 0; k < length(envelope.p); ++k, power *= norm) {
      const double p = envelope.p[to_size(k)];
      const double u = envelope.u[to_size(k)];
      const double error = power * static_cast<double>(moments[k]) + lost;
      rounding += std::abs(p) * error;
      excess += std::abs(u) * error;
      group_.p(k)[lane] = static_cast<Real>(p);
      group_.u(k)[lane] = static_cast<Real>(u);
    }
    row.rounding = rounding;
    row.excess = excess;
  }

  CentredReader reader_;
  QueryGroup<Real> group_;
};

}  // namespace fastrope::detail

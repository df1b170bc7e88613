// The second pass of low_rank: applies φ(a_i) to the key sums, with one query in each SIMD lane.
//
// Cost model: dv + 2 vector operations for each feature and each vector of queries.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/low_rank/key_sums.hpp"
#include "fastrope/methods/polynomial/row_finisher.hpp"

namespace fastrope::detail {

inline constexpr Index features_per_product = 128;

/// The relative error of each product of a query's and a key's monomial, by the time it has been
/// through both passes. `additions` is the longest chain of sums in double. Counted in
/// docs/bound.md.
inline double feature_rounding(bool in_double, Index lanes, int degree, Index terms,
                               double additions) {
  const Index steps = 4 * Index{degree} + keys_per_sum / lanes +
                      std::min(terms, features_per_product) + terms / features_per_product + 16;
  const double roundoff = in_double ? unit_roundoff<double> : unit_roundoff<float>;
  return 1.01 * relative_shift(roundoff * static_cast<double>(steps) +
                               unit_roundoff<double> * (additions + 4 * degree + 16));
}

/// The key sums as a block of rows sees them.
template <class Real>
struct SumsView {
  const Real* data;
  double keys;      // how many went into them
  double rounding;  // feature_rounding()
};

/// One worker's state.
template <class Real>
class QueryApplier {
 public:
  /// Finishes `rows`, which see the keys in `sums` and some of the `diagonal` ones.
  [[gnu::noinline]] void apply(const ExpansionJob& job, const FeatureMap& map, FinishedRows& shared,
                               const SumsView<Real>& sums, Span rows, Span diagonal) {
    const auto& [head, plan, values, context] = job;
    const Kernels<Real>& kernels = context.kernels<Real>();
    const Index panel = kernels.panel;
    finisher.start(job, shared, rows, diagonal);
    reader_.read_queries(head, plan.centring, context, rows);
    for (Index first = 0; first < rows.size(); first += panel) {
      const Index used = std::min(panel, rows.size() - first);
      ExpandedRow lanes[widest_panel];
      totals_.zeros(used * map.columns);
      table_.resize(map.table_rows() * panel);
      std::fill_n(table_.data() + panel, head.d() * panel, Real{0});
      int degree = -1;
      for (Index lane = 0; lane < used; ++lane) {
        const CentredReader::Token& query = reader_.token(first + lane);
        const Envelope* const envelope = plan.envelope_for(query.norm);
        lanes[lane] = {query, envelope, totals_.data() + lane * map.columns};
        if (envelope == nullptr || sums.keys == 0) continue;
        degree = std::max(degree, envelope->degree());
        const double inverse = 1 / envelope->radius;
        for (Index c = 0; c < head.d(); ++c)
          table_[(c + 1) * panel + lane] =
              static_cast<Real>(reader_.row(first + lane)[c] * inverse);
        add_rounding(map, sums, lanes[lane]);
      }
      map.complete_table(kernels, table_.data(), panel, panel);
      for (int k = 0; k <= degree; ++k) add_degree(map, kernels, sums.data, k, lanes, used);
      for (Index lane = 0; lane < used; ++lane)
        finisher.finish(rows.begin + first + lane, lanes[lane]);
    }
    finisher.write(context);
  }

  RowFinisher finisher;

 private:
  /// Without signs, the monomials of degree k sum to at most (‖a‖ ‖κ‖)ᵏ.
  static void add_rounding(const FeatureMap& map, const SumsView<Real>& sums, ExpandedRow& row) {
    const Envelope& envelope = *row.envelope;
    const double norm = row.query.norm / envelope.radius;
    const double lost = 2 * least_weight<Real> * sums.keys;
    double power = sums.rounding;
    for (std::size_t k = 0; k < envelope.p.size(); ++k, power *= norm) {
      const double error =
          power * static_cast<double>(sums.data[to_size(map.moments_at()) + k]) + lost;
      row.rounding += std::abs(envelope.p[k]) * error;
      row.excess += std::abs(envelope.u[k]) * error;
    }
  }

  /// Σ_j w_j yᵏ [v_j, 1] for each lane, times the lane's own coefficients of yᵏ.
  void add_degree(const FeatureMap& map, const Kernels<Real>& kernels, const Real* sums, int k,
                  ExpandedRow* lanes, Index used) {
    const Index panel = kernels.panel;
    const Span all{map.monomials.first_of_degree(k), map.monomials.first_of_degree(k + 1)};
    const FeatureMap::Part& part = all.begin < map.top.monomials.begin ? map.full : map.top;
    const Index columns = part.columns.size();
    PanelProduct<Real> product;
    product.a = sums + part.offset;
    product.strips = part.strips;
    product.columns = part.monomials.size();
    product.c_stride = panel;
    product.accumulate = true;
    product.c = power_sums_.zeros(part.strips.rows * panel);
    features_.resize(features_per_product * panel);
    for (Index piece = 0; piece < ceil_div(all.size(), features_per_product); ++piece) {
      const Span span = all.piece(piece, features_per_product);
      const bool known = span.end <= map.factors;
      if (!known)
        kernels.multiply_halves(map.halves() + span.begin, span.size(), table_.data(),
                                features_.data(), panel, panel);
      product.first = span.begin - part.monomials.begin;
      product.depth = span.size();
      product.b = known ? table_.data() + span.begin * panel : features_.data();
      kernels.panel_product(product);
    }
    for (Index lane = 0; lane < used; ++lane) {
      ExpandedRow& row = lanes[lane];
      if (row.envelope == nullptr || k > row.envelope->degree()) continue;
      const double coefficient = row.envelope->p[to_size(k)];
      for (Index c = 0; c < columns; ++c)
        row.sums[part.columns.begin + c] +=
            coefficient * static_cast<double>(power_sums_[c * panel + lane]);
      row.excess += row.envelope->u[to_size(k)] *
                    static_cast<double>(power_sums_[(columns - 1) * panel + lane]);
    }
  }

  CentredReader reader_;
  Buffer<Real> table_;
  Buffer<Real> features_;
  Buffer<Real> power_sums_;
  Buffer<double> totals_;
};

}  // namespace fastrope::detail

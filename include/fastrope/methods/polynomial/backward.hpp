// What the backward passes of fft and low_rank share.
//
// In the variables of centring.hpp, let z = a / R for the radius R of a row's polynomial, and let c
// be exp(the row's constant − its log-sum-exp). Then a weight is c_i · w_j · p(z_i · κ_j), and the
// gradients are those of
//   Σ_ij p(z_i · κ_j) · (g̃_i · ṽ_j),   g̃ = c · [g, −g · o],   ṽ = w · [v, 1],
// with g̃ held fixed. Queries and keys play the same part in it, each with a point and some columns.
// A method sums over the keys for each query, and then over the queries for each key.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/expansion/gradient_polynomial.hpp"
#include "fastrope/methods/backward_bound.hpp"
#include "fastrope/methods/polynomial/expansion_plan.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Rows with a token in each lane.
template <class Real>
struct LaneRows {
  Real* data = nullptr;
  Index stride = 0;

  Real* operator[](Index row) const { return data + row * stride; }
  LaneRows from(Index token) const { return {data + token, stride}; }
};

/// The columns of a query are in units of upstream_unit(). Values and outputs are measured from the
/// centres of V, in units of the bound's spread. So Σ |g̃||ṽ| ≤ c · w.
class GradientExpansion {
 public:
  /// `forward` is the job as the forward pass has it.
  GradientExpansion(const ExpansionJob& forward, const BackwardHead& backward_head,
                    const GradientBound& gradient_bound, double largest_upstream)
      : backward(backward_head),
        bound(gradient_bound),
        values_(forward.head.dv()),
        job_{forward.head, forward.plan, values_.data(), forward.context},
        upstream_head_(with_upstream(backward)),
        upstream_unit_(largest_upstream > 1e-300 ? largest_upstream : 1) {
    for (Index c = 0; c < values_.size(); ++c) {
      values_[c] = forward.values[c];
      values_[c].unit = bound.spread();
      half_span_ = std::max(half_span_, values_[c].reach());
    }
    missed_.zeros(forward.head.m());
    query_errors_.zeros(forward.head.m());
  }

  GradientExpansion(const GradientExpansion&) = delete;
  GradientExpansion& operator=(const GradientExpansion&) = delete;

  /// With the values in their common unit.
  const ExpansionJob& job() const { return job_; }
  const Head& upstream_head() const { return upstream_head_; }
  int degree() const { return std::max(job_.plan.degree, 1); }
  /// Float would lose the terms of very small logits, whose gradients need not be small.
  bool in_double() const { return job_.plan.in_double || job_.plan.radius() < 1e-6; }
  double upstream_unit() const { return upstream_unit_; }
  /// Of the gradient by a logit.
  double logit_unit() const { return upstream_unit_ * bound.spread(); }
  double half_span() const { return half_span_; }

  /// A method calls this first. `rounding` is as for GradientPolynomial. The method may drop a key
  /// or a lag whose factor is below `least`.
  void prepare(int threads, double rounding, double least) {
    const FixedArray<Envelope>& envelopes = job_.plan.envelopes;
    polynomials_ = FixedArray<GradientPolynomial>(envelopes.size());
    job_.context.parallel_for(threads, envelopes.size(), [&](Index at, int) {
      polynomials_[at] = GradientPolynomial(envelopes[at], job_.head.d(), rounding);
    });
    const double lost = 8 * least * std::exp(job_.plan.radius());
    lost_per_pair_ = std::max(job_.plan.tolerance / 256 / static_cast<double>(job_.head.n()), lost);
    largest_row_factor_ = lost_per_pair_ / lost;
  }

  /// Null if the row is to be computed exactly. `row_factor` is its c.
  const GradientPolynomial* polynomial_for(Index i, double logit_bound, double row_factor) const {
    const Envelope* const envelope = job_.plan.envelope_for(logit_bound);
    if (envelope == nullptr || missed_[i] || !(row_factor <= largest_row_factor_)) return nullptr;
    return &polynomials_[envelope - job_.plan.envelopes.data()];
  }

  /// The coefficient of yᵏ in the polynomial that, times c · w · ‖g‖₁ and in key_error_unit(),
  /// bounds what a pair adds to the errors of dK and dV.
  double key_error(const GradientPolynomial& polynomial, Index k) const {
    const double u = polynomial.u[to_size(k)];
    return (bound.key_error_per_weight() * (polynomial.p[to_size(k)] + u) +
            bound.key_error_per_excess() * u) /
           key_error_unit();
  }
  double key_error_unit() const {
    return bound.key_error_per_weight() + bound.key_error_per_excess();
  }

  /// Leaves a row to the exact kernel.
  void miss(Index i) { missed_[i] = true; }
  const bool* missed() const { return missed_.data(); }

  /// Ends the first pass for row i. Its gradient by z, over R, is in lane 0 of `gradient`.
  /// `excess` and `forward_excess` are c · Σ w u for its polynomial's two u. A row for which that
  /// polynomial's error alone passed the tolerance in the forward pass misses here too.
  template <class Real>
  void finish_query(Index i, LaneRows<Real> gradient, double excess, double forward_excess) {
    const Head& head = job_.head;
    const Centring& centring = job_.plan.centring;
    if (!(forward_excess * half_span_ <= job_.plan.tolerance && excess < infinity)) return miss(i);
    query_errors_[i] = bound.of_query(backward.rows[i].size, std::max(excess, 0.0));
    const double gain =
        logit_unit() * (head.logits.scale * centring.key_radius * centring.weights.spectral);
    double* const sums = backward.sums.queries + i * head.d();
    for (Index c = 0; c < head.d(); ++c)
      sums[c] += gain * centring.coordinates[to_size(c)].balance * double{*gradient[c]};
  }

  /// Ends the second pass for some keys, given their gradients by κ and their columns ṽ. `totals`
  /// are Σ_i p g̃ and then the sum of the key_error() polynomials, both without the key's weight.
  template <class Real>
  void finish_keys(Span keys, LaneRows<Real> gradient, LaneRows<Real> columns,
                   LaneRows<Real> totals) const {
    const Head& head = job_.head;
    const Centring& centring = job_.plan.centring;
    const Index d = head.d();
    const Index dv = head.dv();
    constexpr Index step = 16;
    for (Index first = 0; first < keys.size(); first += step) {
      const Index count = std::min(step, keys.size() - first);
      const Index key = keys.begin + first;
      const Real* const weights = columns[dv] + first;
      double by_weight[step] = {};  // the gradient by the logarithm of the key's weight
      for (Index c = 0; c <= dv; ++c) {
        const Real* const column = columns[c] + first;
        const Real* const total = totals[c] + first;
        for (Index j = 0; j < count; ++j) by_weight[j] += double{column[j]} * double{total[j]};
        for (Index j = 0; j < count && c < dv; ++j)
          backward.sums.values[(key + j) * dv + c] +=
              upstream_unit_ * double{weights[j]} * double{total[j]};
      }
      for (Index c = 0; c < d; ++c) {
        const Centring::Coordinate& coordinate = centring.coordinates[to_size(c)];
        const double gain = 1 / (coordinate.balance * centring.key_radius);
        const double slope = head.logits.scale * coordinate.query_centre;
        const Real* const by_point = gradient[c] + first;
        for (Index j = 0; j < count; ++j)
          backward.sums.keys[(key + j) * d + c] +=
              logit_unit() * (gain * double{by_point[j]} + slope * by_weight[j]);
      }
      for (Index j = 0; j < count; ++j)
        backward.sums.key_errors[key + j] += upstream_unit_ * key_error_unit() *
                                             double{weights[j]} *
                                             std::abs(double{totals[dv + 1][first + j]});
    }
  }

  /// Once both passes are done: what no entry of dQ is off by more than.
  double query_error() const {
    double largest = bound.of_query(upstream_unit_, 0);
    for (Index i = 0; i < query_errors_.size(); ++i) largest = std::max(largest, query_errors_[i]);
    const double lost = lost_per_pair_ * static_cast<double>(job_.head.n());
    return largest + bound.of_query(upstream_unit_, lost) - bound.of_query(upstream_unit_, 0);
  }

  /// What the factors that were dropped add to the error of any key.
  double lost_per_key() const {
    return key_error_unit() * upstream_unit_ * lost_per_pair_ * static_cast<double>(job_.head.m());
  }

  const BackwardHead& backward;
  const GradientBound& bound;

 private:
  Buffer<ValueColumn> values_;
  ExpansionJob job_;
  Head upstream_head_;
  double upstream_unit_;
  double half_span_ = 0;
  FixedArray<GradientPolynomial> polynomials_;  // beside the plan's envelopes
  double lost_per_pair_ = 0;
  double largest_row_factor_ = 0;
  Buffer<bool> missed_;
  Buffer<double> query_errors_;
};

/// One worker's reader of the queries' side.
class QueryColumns {
 public:
  struct Query {
    const GradientPolynomial* polynomial;  // null if the row is not in the expansion
    double row_factor;                     // c
    double size;                           // c · ‖g‖₁, in the unit of the columns
  };

  /// Writes z and g̃ for each query of the span, and zeros for those without a polynomial and up to
  /// a multiple of token_step.
  template <class Real>
  void read(const GradientExpansion& expansion, Span span, LaneRows<Real> points,
            LaneRows<Real> columns) {
    const auto& [head, plan, values, context] = expansion.job();
    reader_.read_queries(head, plan.centring, context, span);
    upstream_.read({expansion.upstream_head(), HeadTokens::queries}, context, span);
    const Index padded = upstream_.padded();
    double* const inverse_radii = factors_.zeros(3 * padded);
    double* const row_factors = inverse_radii + padded;
    double* const means = row_factors + padded;  // g · (o − centre)
    queries_.zeros(span.size());
    for (Index r = 0, i = span.begin; i < span.end; ++r, ++i) {
      if (!head.sees_keys(i)) continue;
      const BackwardRow& row = expansion.backward.rows[i];
      const CentredReader::Token token = reader_.token(r);
      // The offset of a bias is in the factors of the lags.
      const double row_factor = std::exp(token.term - row_term(head, i) - row.log_sum);
      const GradientPolynomial* const polynomial =
          expansion.polynomial_for(i, token.norm, row_factor);
      if (polynomial == nullptr) continue;
      queries_[r] = {polynomial, row_factor, row_factor * (row.size / expansion.upstream_unit())};
      inverse_radii[r] = 1 / polynomial->radius;
      row_factors[r] = row_factor;
      means[r] = row.mean;
    }
    const auto scale_tokens = context.template kernels<Real>().features.scale_tokens;
    for (Index c = 0; c < head.d(); ++c)
      scale_tokens({reader_.coordinate(c), 0, 1, inverse_radii, padded}, points[c]);
    for (Index c = 0; c < head.dv(); ++c) {
      const double* const upstream = upstream_.coordinate(c);
      scale_tokens({upstream, 0, 1 / expansion.upstream_unit(), row_factors, padded}, columns[c]);
      context.template kernels<double>().blend(means, 1, upstream, -values[c].centre, padded);
    }
    for (Index r = 0; r < padded; ++r) means[r] /= expansion.upstream_unit();
    scale_tokens({means, 0, -1 / expansion.bound.spread(), row_factors, padded},
                 columns[head.dv()]);
  }

  /// Of the last read.
  const Query& operator[](Index at) const { return queries_[at]; }

 private:
  CentredReader reader_;
  TokenColumns upstream_;
  Buffer<double> factors_;
  Buffer<Query> queries_;
};

}  // namespace fastrope::FASTROPE_DETAIL

// Answers a block of rows from the keys' sums and the edges.
//
// The longest queries set the degree, and most queries need less. So every row has a first try at a
// lower degree. Only the rows whose bound is then too large are gathered into new groups, and
// retried at the full degree.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/low_rank/edge_sums.hpp"
#include "fastrope/methods/low_rank/query_features.hpp"
#include "fastrope/methods/polynomial/row_finisher.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// A first try is kept if it takes at most this share of the tolerance. The rest covers what the
/// finisher adds to its bound.
inline constexpr double first_try_share = 0.88;

/// Answers blocks of rows of one head. Each worker thread has its own.
template <class Real>
class QueryApplier {
 public:
  /// Finishes one block of at most keys_per_sum `rows`. Each of them must see every key in `sums`.
  /// `summed` says which of the head's own keys those are, and the other keys that a row sees are
  /// its edges.
  [[gnu::noinline]] void apply(const ExpansionJob& job, const FeatureMap& map, FinishedRows& shared,
                               const SumsView<Real>& sums, Span summed, Span rows) {
    job_ = &job;
    map_ = &map;
    shared_ = &shared;
    sums_ = sums;
    finisher.start(job, shared, rows);
    edges_.start(job, map, rows);
    read_queries(rows);
    add_edges(job.head.keys_of(rows.begin, rows.end - 1), summed);
    retries_ = 0;
    for (Index group = 0; group < ceil_div(rows.size(), size); ++group)
      try_group(group, Span{0, rows.size()}.nth(group, size));
    for (Index group = 0; group < ceil_div(retries_, size); ++group)
      retry(Span{0, retries_}.nth(group, size));
    finisher.write(job.context);
  }

  RowFinisher finisher;

 private:
  static constexpr Index size = query_group<Real>;

  /// Gives each row the envelope of its first try, and divides its query by the radius of that
  /// envelope.
  void read_queries(Span rows) {
    const ExpansionPlan& plan = job_->plan;
    reader_.read_queries(job_->head, plan.centring, job_->context, rows);
    for (Index group = 0; group < ceil_div(rows.size(), size); ++group) {
      const Span members = Span{0, rows.size()}.nth(group, size);
      double inverse_radii[size] = {};
      for (Index lane = 0, r = members.begin; r < members.end; ++lane, ++r) {
        const CentredReader::Token query = reader_.token(r);
        const Envelope* envelope =
            query.norm <= plan.radius() ? covering(plan.first_tries, query.norm) : nullptr;
        if (envelope == nullptr) envelope = plan.envelope_for(query.norm);
        finisher.row(r) = {query, envelope, nullptr};
        if (envelope == nullptr) continue;
        inverse_radii[lane] = 1 / envelope->radius;
        edges_.gains(group)[lane] = static_cast<Real>(envelope->radius * log2_e);
      }
      TokenScaling scaling;
      scaling.factors = inverse_radii;
      scaling.tokens = round_up(members.size(), token_step);
      for (Index c = 0; c < job_->head.d(); ++c) {
        scaling.in = reader_.coordinate(c) + members.begin;
        kernels().features.scale_tokens(scaling, edges_.queries(group) + c * size);
      }
    }
  }

  void add_edges(Span seen, Span summed) {
    const ExpansionPlan& plan = job_->plan;
    edges_.add({seen.begin, std::min(seen.end, summed.begin)});
    edges_.add({std::max(seen.begin, summed.end), seen.end});
    if (plan.mild_outlier_norm > 0) edges_.add_outliers();
    const double logit_bound = plan.radius() * std::max(plan.mild_outlier_norm, 1.0);
    edge_rounding_ = edge_rounding<Real>(job_->head.d(), logit_bound, edges_.keys(),
                                         map_->monomials.size(), plan.degree);
    edge_loss_ =
        2 * least_weight<Real> * static_cast<double>(edges_.keys()) * std::exp(logit_bound);
  }

  /// Gives one group its first try, and lists the rows that need another. `members` are its rows,
  /// numbered within the block.
  void try_group(Index group, Span members) {
    const ExpansionPlan& plan = job_->plan;
    const int most = plan.first_tries.size() > 0 ? plan.first_tries[0].degree() : plan.degree;
    group_.reset(*map_);
    std::copy_n(edges_.queries(group), job_->head.d() * size, group_.coordinate(0));
    std::copy_n(edges_.totals(group), map_->columns * size, group_.totals(0));
    for (Index r = members.begin; r < members.end; ++r) {
      const ExpandedRow& row = finisher.row(r);
      if (row.envelope != nullptr && row.envelope->degree() <= most)
        group_.take(r - members.begin, *row.envelope, row.query.norm / row.envelope->radius);
    }
    group_.apply(kernels(), *map_, sums_);
    const auto widen =
        storage_of(job_->context.template kernels<double>(), scalar_type_of<Real>()).convert;
    const Index padded = round_up(members.size(), token_step);
    widen({group_.totals(0), size, map_->columns, padded}, finisher.sums(0) + members.begin,
          finisher.stride());
    if (!plan.lean)
      widen({group_.excess_totals(0), size, map_->columns - 1, padded},
            finisher.excess_sums(0) + members.begin, finisher.stride());
    for (Index r = members.begin; r < members.end; ++r) {
      ExpandedRow& row = finisher.row(r);
      take_errors(r, r - members.begin);
      if (plan.first_tries.size() == 0 || row.envelope == nullptr) continue;
      if (row.envelope->degree() <= most && suffices(r)) continue;
      row.envelope = plan.envelope_for(row.query.norm);
      if (row.envelope != nullptr) retried_[retries_++] = r;
    }
  }

  /// Runs one group at the full degree. `members` are its places in retried_.
  void retry(Span members) {
    const Index d = job_->head.d();
    group_.reset(*map_);
    Real* const coordinates = group_.coordinate(0);
    Real* const totals = group_.totals(0);
    std::fill_n(coordinates, d * size, Real{0});
    for (Index lane = 0; lane < members.size(); ++lane) {
      const Index r = retried_[members.begin + lane];
      const ExpandedRow& row = finisher.row(r);
      const double inverse = 1 / row.envelope->radius;
      for (Index c = 0; c < d; ++c)
        coordinates[c * size + lane] = static_cast<Real>(reader_.coordinate(c)[r] * inverse);
      for (Index c = 0; c < map_->columns; ++c) totals[c * size + lane] = edge_total(r, c);
      group_.take(lane, *row.envelope, row.query.norm * inverse);
    }
    group_.apply(kernels(), *map_, sums_);
    for (Index lane = 0; lane < members.size(); ++lane) {
      const Index r = retried_[members.begin + lane];
      for (Index c = 0; c < map_->columns; ++c)
        finisher.sums(c)[r] = static_cast<double>(totals[c * size + lane]);
      for (Index c = 0; c < map_->columns - 1 && !job_->plan.lean; ++c)
        finisher.excess_sums(c)[r] = static_cast<double>(group_.excess_totals(c)[lane]);
      take_errors(r, lane);
    }
  }

  Real edge_total(Index r, Index column) {
    return edges_.totals(r / size)[column * size + r % size];
  }

  void take_errors(Index r, Index lane) {
    ExpandedRow& row = finisher.row(r);
    const auto edge_sum = static_cast<double>(edge_total(r, map_->columns - 1));
    row.excess = group_.excess(lane);
    row.rounding = group_.rounding(lane) + edge_rounding_ * edge_sum + edge_loss_;
  }

  /// Whether a row will meet the tolerance with the sums that it has. This uses a slightly wider
  /// bound than RowBound's.
  bool suffices(Index r) {
    const Head& head = job_->head;
    const ExpandedRow& row = finisher.row(r);
    const double sum = finisher.sums(head.dv())[r];
    const double error = row.excess + 2 * row.rounding;
    const double of_sink = head.logits.sink > -infinity ? shared_->value_size / 4 : 0;
    const double reach = std::max(shared_->value_span / 2, head.output.wants_log_sum ? 1.0 : 0.0);
    const double left = first_try_share * job_->plan.tolerance - shared_->output_error -
                        relative_shift(row.envelope->relative) * (reach + of_sink);
    const double room = left * (sum - row.excess - row.rounding);
    if (!(error < sum && left > 0) || (head.output.wants_log_sum && error > room)) return false;
    if (error * (shared_->value_span + of_sink) <= room) return true;
    const double inverse = 1 / sum;
    double farthest = 0;
    for (Index c = 0; c < head.dv(); ++c) {
      const ValueColumn& column = job_->values[c];
      const double mean = finisher.sums(c)[r] * column.unit * inverse;
      farthest = std::max({farthest, column.high - mean, mean - column.low});
    }
    return error * of_sink + (error + 2 * row.rounding) * farthest <= room;
  }

  const Kernels<Real>& kernels() const { return job_->context.template kernels<Real>(); }

  const ExpansionJob* job_ = nullptr;
  const FeatureMap* map_ = nullptr;
  const FinishedRows* shared_ = nullptr;
  SumsView<Real> sums_{};
  CentredReader reader_;
  EdgeSums<Real> edges_;
  double edge_rounding_ = 0;  // This is relative to the edges' sum.
  double edge_loss_ = 0;      // This bounds the edges' weights that were dropped.
  QueryGroup<Real> group_;
  Index retried_[keys_per_sum] = {};
  Index retries_ = 0;
};

}  // namespace fastrope::FASTROPE_DETAIL

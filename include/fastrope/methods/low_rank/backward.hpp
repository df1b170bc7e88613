// The backward pass of low_rank. The keys' sums give dQ, and sums of the same size over the queries
// give dK and dV. It costs five products of the features with the columns, where the forward pass
// costs two.
#pragma once

#include <algorithm>

#include "fastrope/methods/low_rank/point_gradient.hpp"
#include "fastrope/methods/low_rank/sweep.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// A block of tokens, as a worker of either pass holds it. Its rows are key_stride apart, which is
/// how a KeySummer takes them.
template <class Real>
struct TokenBlock {
  static constexpr Index stride = key_stride<Real>;

  Buffer<Real> table;
  Buffer<Real> own_columns;

  void prepare(Index table_rows, Index column_count) {
    table.zeros(table_rows * stride);
    own_columns.zeros(column_count * stride);
  }
  LaneRows<Real> points() { return {table.data() + stride, stride}; }
  LaneRows<Real> columns() { return {own_columns.data(), stride}; }
};

/// The first pass forms the sums over the keys, and gets each query's gradient and bound from them.
template <class Real>
class QueryPass final : public SweepSides<Real> {
 public:
  /// Each token counts as this `share` of the call's work.
  QueryPass(GradientExpansion& expansion, const FeatureMap& map, int threads, double share)
      : expansion_(expansion), job_(expansion.job()), map_(map), share_(share), workers_(threads) {
    for (int at = 0; at < threads; ++at) {
      workers_[at].block.prepare(job_.head.d() + 1, map.columns);
      workers_[at].gradient.prepare(map, map.columns, job_.context);
      workers_[at].slopes.zeros((expansion.degree() + 1) * group_size);
    }
  }

  void sum(Span keys, Real* sums, int worker) override {
    workers_[worker].summer.sum(job_, map_, keys, sums);
    job_.context.advance(share_ * static_cast<double>(keys.size()));
  }

  void apply(Span rows, const Real* sums, int worker) override {
    Worker& own = workers_[worker];
    for (Index at = 0; at < ceil_div(rows.size(), tokens_per_block); ++at) {
      const Span block = rows.nth(at, tokens_per_block);
      own.queries.read(expansion_, block, own.block.points(), own.block.columns());
      for (Index group = 0; group < ceil_div(block.size(), group_size); ++group)
        apply_group(own, block.begin, Span{0, block.size()}.nth(group, group_size), sums);
    }
    job_.context.advance(share_ * static_cast<double>(rows.size()));
  }

 private:
  static constexpr Index group_size = query_group<Real>;

  struct Worker {
    KeySummer<Real> summer;
    QueryColumns queries;
    TokenBlock<Real> block;
    PointGradient<Real> gradient;
    Buffer<Real> slopes;
  };

  /// Finishes one group. `members` are its rows, numbered from `first_row`, the start of their
  /// block.
  void apply_group(Worker& own, Index first_row, Span members, const Real* sums) {
    own.gradient.load(own.block.points().from(members.begin),
                      own.block.columns().from(members.begin), members.size());
    const LaneRows<Real> slopes{own.slopes.data(), group_size};
    double excess[group_size] = {};
    double forward_excess[group_size] = {};
    for (int k = 0; k <= expansion_.degree(); ++k) {
      Real powers[group_size];
      own.gradient.power_sums(sums, k, powers);
      for (Index lane = 0; lane < members.size(); ++lane) {
        const GradientPolynomial* const polynomial = own.queries[members.begin + lane].polynomial;
        if (polynomial == nullptr) continue;
        slopes[k][lane] = static_cast<Real>(polynomial->slope(k));
        excess[lane] += polynomial->u[to_size(k)] * double{powers[lane]};
        forward_excess[lane] += polynomial->forward_u[to_size(k)] * double{powers[lane]};
      }
    }
    const LaneRows<Real> gradient = own.gradient.compute(sums, slopes);
    for (Index lane = 0; lane < members.size(); ++lane) {
      const QueryColumns::Query& query = own.queries[members.begin + lane];
      const Index i = first_row + members.begin + lane;
      if (query.polynomial == nullptr) {
        expansion_.miss(i);
        continue;
      }
      expansion_.finish_query(i, gradient.from(lane), query.row_factor * excess[lane],
                              query.row_factor * forward_excess[lane]);
    }
  }

  GradientExpansion& expansion_;
  const ExpansionJob& job_;
  const FeatureMap& map_;
  double share_;
  FixedArray<Worker> workers_;
};

/// The second pass forms sums over the queries, and gets each key's gradients and bound from them.
/// A query's columns come from its row of dO, and the map has one more column, for the bound.
template <class Real>
class KeyPass final : public SweepSides<Real> {
 public:
  KeyPass(const GradientExpansion& expansion, const FeatureMap& map, int threads, double share)
      : expansion_(expansion), job_(expansion.job()), map_(map), share_(share), workers_(threads) {
    // Each degree is summed apart, and fills its last register tile with features that are 0: the
    // squares of one more row of the table.
    const auto zero_row = static_cast<std::int32_t>(map.table_rows());
    halves_.assign(map.monomials.size() + (expansion.degree() + 1) * feature_step,
                   {zero_row, zero_row});
    for (int k = 0; k <= expansion.degree(); ++k) {
      const Span all = monomials_of(k);
      std::copy_n(MonomialAccess::halves(map.monomials) + all.begin, all.size(), halves_of(k));
    }
    std::fill_n(ones_, group_size, Real{1});
    for (int at = 0; at < threads; ++at) {
      Worker& own = workers_[at];
      own.block.prepare(map.table_rows() + 1, map.columns - 1);
      own.scaled.zeros(map.columns * stride);
      own.sums.resize(map.size() + feature_step * widest_submatrix);
      own.gradient.prepare(map, map.columns - 1, job_.context);
    }
  }

  void sum(Span rows, Real* sums, int worker) override {
    Worker& own = workers_[worker];
    own.sums.zeros(own.sums.size());
    const Index length = rows.size() % keys_per_sum == 0 ? keys_per_sum : tokens_per_block;
    for (Index at = 0; at < ceil_div(rows.size(), length); ++at)
      add_block(own, rows.nth(at, length));
    std::copy_n(own.sums.data(), map_.size(), sums);
    job_.context.advance(share_ * static_cast<double>(rows.size()));
  }

  void apply(Span keys, const Real* sums, int worker) override {
    Worker& own = workers_[worker];
    const LaneRows<Real> points = own.block.points();
    const LaneRows<Real> columns = own.block.columns();
    for (Index at = 0; at < ceil_div(keys.size(), tokens_per_block); ++at) {
      const Span block = keys.nth(at, tokens_per_block);
      own.keys.read(job_, block, points.data, columns.data, stride, nullptr);
      for (Index first = 0; first < block.size(); first += group_size) {
        const Span group = block.nth(first / group_size, group_size);
        own.gradient.load(points.from(first), columns.from(first), group.size());
        expansion_.finish_keys(group, own.gradient.compute(sums, {ones_, 0}), columns.from(first),
                               own.gradient.totals(sums, ones_));
      }
    }
    job_.context.advance(2 * share_ * static_cast<double>(keys.size()));
  }

 private:
  static constexpr Index group_size = query_group<Real>;
  static constexpr Index stride = key_stride<Real>;

  struct Worker {
    QueryColumns queries;
    KeyColumns keys;
    TokenBlock<Real> block;
    Buffer<Real> scaled;  // Each query's columns are times its coefficient of one degree here.
    Buffer<Real> sums;
    PointGradient<Real> gradient;
  };

  Span monomials_of(int k) const {
    return {map_.monomials.first_of_degree(k), map_.monomials.first_of_degree(k + 1)};
  }
  Halves* halves_of(int k) { return halves_.data() + monomials_of(k).begin + k * feature_step; }

  /// Adds a block of queries to the sums. Each query has a polynomial of its own, so its columns
  /// differ from degree to degree.
  void add_block(Worker& own, Span rows) {
    const Kernels<Real>& kernels = job_.context.template kernels<Real>();
    const Index last = map_.columns - 1;
    const Index tokens = round_up(rows.size(), kernels.lanes);
    own.queries.read(expansion_, rows, own.block.points(), own.block.columns());
    map_.complete_table(kernels, own.block.table.data(), expansion_.degree(), tokens, stride);
    for (int k = 0; k <= expansion_.degree(); ++k) {
      Real coefficients[keys_per_sum] = {};  // 0 cancels whatever the padding holds
      Real* const errors = own.scaled.data() + last * stride;
      std::fill_n(errors, tokens, Real{0});
      for (Index r = 0; r < rows.size(); ++r) {
        const QueryColumns::Query& query = own.queries[r];
        if (query.polynomial == nullptr) continue;
        coefficients[r] = static_cast<Real>(query.polynomial->p[to_size(k)]);
        errors[r] = static_cast<Real>(query.size * expansion_.key_error(*query.polynomial, k));
      }
      gradient_kernels<Real>(job_.context)
          .multiply_rows({own.block.own_columns.data(), stride, last, tokens}, coefficients,
                         own.scaled.data());
      const Span all = monomials_of(k);
      for (const FeatureMap::Submatrix& submatrix : map_) {
        if (submatrix.monomials.within(all).size() == 0) continue;
        KeyProduct<Real> product;
        product.features = {own.block.table.data(), halves_of(k),
                            round_up(all.size(), feature_step)};
        product.columns = own.scaled.data() + submatrix.columns.begin * stride;
        product.keys = tokens;
        product.sums = own.sums.data() + submatrix.at(all.begin);
        kernels.features.by_width[to_size(submatrix.columns.size())].sum_keys(product);
      }
    }
  }

  const GradientExpansion& expansion_;
  const ExpansionJob& job_;
  const FeatureMap& map_;
  double share_;
  Buffer<Halves> halves_;
  Real ones_[group_size];
  FixedArray<Worker> workers_;
};

/// Adds to the gradients what the chunks that meet contribute. Rows that have no polynomial are
/// marked as missed, and contribute nothing here.
template <class Real>
void run_low_rank_backward(GradientExpansion& expansion, ChunkPairs& chunks, int threads,
                           double work_share) {
  const auto& [head, plan, values, context] = expansion.job();
  const FeatureMap of_keys(context, head.d(), head.dv(), expansion.degree(), plan.lean);
  const FeatureMap of_queries(context, head.d(), head.dv() + 1, expansion.degree(), plan.lean);
  const auto additions = static_cast<double>(chunks.queries.size() + chunks.keys.size());
  const double rounding =
      feature_rounding(sizeof(Real) == 8, context.template kernels<Real>().lanes,
                       expansion.degree(), of_keys.monomials.size(), additions) +
      1.01 * unit_roundoff<Real> * gradient_roundings(of_queries);
  expansion.prepare(threads, relative_shift(rounding), least_weight<Real>);
  const double share = work_share / static_cast<double>(2 * head.m() + 3 * head.n());
  {
    QueryPass<Real> first(expansion, of_keys, threads, share);
    Sweep<Real>(context, threads, of_keys, chunks.keys, chunks.queries).run(first);
  }
  KeyPass<Real> second(expansion, of_queries, threads, share);
  chunks.reverse();
  Sweep<Real>(context, threads, of_queries, chunks.queries, chunks.keys).run(second);
  chunks.reverse();
}

}  // namespace fastrope::FASTROPE_DETAIL

// The gradients from one task's queries, over blocks of keys, with no array of all pairs.
//
// Cost model: a vector of pairs takes 3d + 2dv multiply-adds in five products, and about 16 other
// operations. The logits, g · v and dQ go a group of queries at a time, as in the forward pass. dK
// and dV sum over the queries, and so wait for a batch of groups.
#pragma once

#include <algorithm>

#include "fastrope/methods/tiled/column_sums.hpp"
#include "fastrope/methods/tiled/logit_gradients.hpp"
#include "fastrope/methods/tiled/rounding.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// One worker's state. Call start(), then add_block() on any keys, and then finish(). No two
/// workers may have the same rows, the same keys or the same part of the table at once.
template <class Real>
class BackwardBlock {
 public:
  /// `part` is of the job's rows.
  void start(const PreparedBackwardJob<Real>& job, Span part, Index table_part,
             const Context& context) {
    job_ = &job;
    head_ = &job.head;
    context_ = &context;
    kernels_ = &context.kernels<Real>();
    table_part_ = job.backward->sums.first_part + table_part;
    task_rows_ = part.size();
    pairs_.start(job, part, context);
    key_sums_.start(*kernels_, task_rows_, head_->d());
    value_sums_.start(*kernels_, task_rows_, head_->dv() + (bounds_keys() ? 1 : 0));
    stride_ = round_up(key_sums_.padded_width(), kernels_->lanes);
    query_sums_.zeros((task_rows_ + Strips::wide) *
                      stride_);  // Register tiles may pass the last task row.
    centre_.zeros(stride_);
    for (Index c = 0; c < head_->d() && job.key_centre != nullptr; ++c)
      centre_[c] = static_cast<Real>(job.key_centre[c]);
    // Only general weights need the queries again as rows.
    queries_.resize((head_->weights.is_rotary ? rows_per_batch : task_rows_) * stride_);
    for (Index batch = 0; batch < batches(); ++batch) read_batch(batch);
  }

  /// Adds the pairs with some keys, at most keys_per_block, and fetches the `next` ones. Returns
  /// how many pairs it computed.
  Index add_block(Span keys, Span next = {}) {
    if (job_->skipped_keys == nullptr) return add_keys(keys, next);
    Index computed = 0;
    for_each_run_between(*job_->skipped_keys, keys,
                         [&](Span run) { computed += add_keys(run, {}); });
    return computed;
  }

  /// Moves the queries' sums to double.
  void finish() {
    for (Index task_row = 0; task_row < task_rows_ && blocks_summed_ > 0; ++task_row) {
      Real* const own = query_sums_.data() + task_row * stride_;
      kernels_->blend(job_->backward->sums.queries + row_of(task_row) * head_->d(), 1, own,
                      logit_unit(), head_->d());
      std::fill_n(own, stride_, Real{0});
    }
    blocks_summed_ = 0;
  }

 private:
  Index add_keys(Span keys, Span next) {
    block_ = pairs_.visible().to_any(keys);
    if (block_.size() == 0) return 0;
    pairs_.load(block_);
    pack_keys();
    Index computed = 0;
    for (Index batch = 0; batch < batches(); ++batch) {
      // Fetched any earlier, they would be pushed out of the cache again by the queries.
      const bool fetches = batch == std::max<Index>(batches() - 2, 0);
      if (fetches) pairs_.fetch(*head_, next, task_rows_ - rows_of_batch(batch).begin);
      computed += add_batch(batch, fetches);
    }

    const GradientSums& sums = job_->backward->sums;
    const Index d = head_->d();
    const Index dv = head_->dv();
    key_sums_.add_to(sums.keys + block_.begin * d, {0, d}, block_.size(), logit_unit());
    value_sums_.add_to(sums.values + block_.begin * dv, {0, dv}, block_.size(), weight_unit);
    if (bounds_keys()) {
      value_sums_.add_to(sums.key_errors + block_.begin, {dv, dv + 1}, block_.size(),
                         weight_unit * job_->key_error_per_weight);
    }
    key_sums_.clear(block_.size());
    value_sums_.clear(block_.size());
    if (++blocks_summed_ == blocks_per_total) finish();
    return computed;
  }

  static constexpr double weight_unit = 1 / static_cast<double>(weight_gain<Real>);
  double logit_unit() const { return head_->logits.scale * weight_unit; }

  bool bounds_keys() const { return job_->backward->sums.key_errors != nullptr; }
  Index batches() const { return ceil_div(task_rows_, rows_per_batch); }
  Span rows_of_batch(Index batch) const { return Span{0, task_rows_}.nth(batch, rows_per_batch); }
  Index row_of(Index task_row) const { return pairs_.visible().task_row(task_row).row; }

  /// A query that sees no key may hold anything, so zeros stand in for it.
  void read_task_rows(const Rows& tokens, const TokenPositions& at, Span task_rows, Real* out,
                      Index stride) {
    if (stride != tokens.width || head_->masks.any())
      std::fill_n(out, task_rows.size() * stride, Real{0});
    for (Index task_row = task_rows.begin, run = 1; task_row < task_rows.end; task_row += run) {
      const Index i = row_of(task_row);
      if (job_->rows == nullptr && !head_->masks.any()) run = task_rows.size();
      if (head_->sees_keys(i))
        rotator_.read(*context_, tokens, at, {i, i + run},
                      out + (task_row - task_rows.begin) * stride, stride);
    }
  }

  void read_batch(Index batch) {
    const Span task_rows = rows_of_batch(batch);
    Real* const queries =
        queries_.data() + (head_->weights.is_rotary ? 0 : task_rows.begin * stride_);
    read_task_rows(head_->q, head_->weights.queries, task_rows, queries, stride_);
    key_sums_.set_rows(batch, queries, stride_, task_rows.size());
    const Index width = value_sums_.padded_width();
    Real* const upstream = scratch_.resize(task_rows.size() * width);
    read_task_rows(job_->backward->upstream, {}, task_rows, upstream, width);
    for (Index r = 0; r < task_rows.size() && bounds_keys(); ++r)
      upstream[r * width + head_->dv()] =
          static_cast<Real>(job_->backward->rows[row_of(task_rows.begin + r)].size);
    value_sums_.set_rows(batch, upstream, width, task_rows.size());
  }

  /// Rotary keys are packed as the forward pass packs values, and others with a key in each lane.
  void pack_keys() {
    constexpr Index step = 32;
    const Index panel = kernels_->panel;
    keys_.resize(round_up(stride_, panel) * score_stride);
    if (!head_->weights.is_rotary) keys_.zeros(head_->d() * score_stride);
    for (Index first = 0; first < block_.size(); first += step) {
      const Span keys = block_.nth(first / step, step);
      Real* const rows = scratch_.resize(keys.size() * stride_);
      if (stride_ != head_->d()) std::fill_n(rows, keys.size() * stride_, Real{0});
      rotator_.read(*context_, head_->k, head_->weights.keys, keys, rows, stride_);
      clear_dead_rows(*head_, keys, rows, stride_);
      if (!head_->weights.is_rotary) {
        kernels_->transpose({rows, stride_, keys.size(), head_->d()}, keys_.data() + first,
                            score_stride);
        continue;
      }
      if (job_->key_centre != nullptr)
        kernels_->subtract({rows, stride_, keys.size(), stride_}, centre_.data());
      for (Index c = 0; c < stride_; c += panel) {
        storage_of(*kernels_).convert(
            {rows + c, stride_, keys.size(), std::min(panel, stride_ - c)},
            keys_.data() + c * keys_per_block + first * panel, panel);
      }
    }
  }

  Span whole_panels(Span keys) const {
    return {keys.begin & -kernels_->panel, round_up(keys.end, kernels_->panel)};
  }

  /// If it `fetches`, it does so for the sums that the block is about to be added to.
  Index add_batch(Index batch, bool fetches) {
    const VisibleKeys& visible = pairs_.visible();
    const Span groups = Span{0, visible.groups()}.nth(batch, groups_per_batch);
    Span seen[groups_per_batch];  // from the start of the block
    Span by_any;
    for (Index at = 0; at < groups.size(); ++at) {
      const Span keys = visible.to_group(groups.begin + at, block_);
      seen[at] = {keys.begin - block_.begin, keys.end - block_.begin};
      by_any = by_any.joined(seen[at]);
    }
    if (by_any.size() == 0) return 0;
    by_any = whole_panels(by_any);

    Index computed = 0;
    for (Index at = 0; at < groups.size(); ++at) {
      const Span group = visible.group(groups.begin + at);
      const Span in_batch{at * rows_per_group, at * rows_per_group + group.size()};
      const Span panels =
          seen[at].size() > 0 ? whole_panels(seen[at]) : Span{by_any.end, by_any.end};
      for (const Span hidden : {Span{by_any.begin, panels.begin}, Span{panels.end, by_any.end}}) {
        key_sums_.clear_factors(in_batch, hidden);
        value_sums_.clear_factors(in_batch, hidden);
      }
      if (seen[at].size() == 0) continue;
      SoftmaxGradient<Real> step;
      step.weights = value_sums_.factors(in_batch.begin, panels.begin);
      step.logit_gradients = key_sums_.factors(in_batch.begin, panels.begin);
      step.panel_stride = key_sums_.panel_stride();
      const Real* const gradients = pairs_.compute(groups.begin + at, seen[at], panels, step);
      head_->weights.is_rotary ? add_rotary(group, seen[at], gradients)
                               : add_general(group, seen[at], gradients);
      if (job_->backward->sums.bias != nullptr) add_to_bias(group, seen[at]);
      computed += group.size() * seen[at].size();
    }
    const Index count = rows_of_batch(batch).size();
    const auto ahead = [&](const double* sums, Index width) {
      if (!fetches) return Prefetch{};
      return Prefetch::of_stretch(sums + block_.begin * width, 8 * block_.size() * width,
                                  count * by_any.size() * width / kernels_->lanes);
    };
    const GradientSums& sums = job_->backward->sums;
    value_sums_.add(batch, count, by_any, ahead(sums.values, head_->dv()));
    if (head_->weights.is_rotary) key_sums_.add(batch, count, by_any, ahead(sums.keys, head_->d()));
    return computed;
  }

  /// Adds each s_ij to the bias's gradient at its lag.
  void add_to_bias(Span group, Span seen) {
    const TableSums& sums = *job_->backward->sums.bias;
    const Grid* const grid = head_->grid();
    const Index first_key = head_->id.first_key;
    for (Index task_row = group.begin; task_row < group.end; ++task_row) {
      const Span keys = pairs_.visible().task_row(task_row).keys.within(block_.part(seen));
      if (keys.size() == 0) continue;
      const Real* const gradients = pairs_.by_bias() + (task_row - group.begin) * score_stride;
      const auto add = [&](Span run, Index lag) {
        kernels_->blend(sums.at(table_part_, lag), 1, gradients + (run.begin - block_.begin),
                        weight_unit, run.size());
      };
      if (grid == nullptr) {
        add(keys, head_->bias_lag(row_of(task_row), keys.begin));
        continue;
      }
      const Index place = grid->place(head_->id.first_query + row_of(task_row));
      grid->for_each_row(
          {first_key + keys.begin, first_key + keys.end}, [&](Span cells, Grid::Cell first) {
            add({cells.begin - first_key, cells.end - first_key}, place - grid->place_of(first));
          });
    }
  }

  /// dQ_i += Σ_j s_ij k_j.
  void add_rotary(Span group, Span seen, const Real* gradients) {
    Prefetch nothing;
    WeightedValues<Real> product;
    product.weights = gradients;
    product.rows = group.size();
    product.first = seen.begin;
    product.count = seen.size();
    product.packed = keys_.data();
    product.width = stride_;
    product.sums = query_sums_.data() + group.begin * stride_;
    product.sums_stride = stride_;
    product.ahead = &nothing;
    kernels_->weigh_packed(product);
  }

  /// dQ, dK and the table's gradient, a query at a time.
  void add_general(Span group, Span seen, const Real* gradients) {
    const SupportGraph& support = *head_->weights.support;
    const TableSums* const table = job_->backward->sums.table;
    LaggedGradient<Real> product;
    product.support = support.entries.data();
    product.entries = support.size();
    product.weight_stride = job_->weights.stride();
    if (table != nullptr) product.by_entry = scratch_.resize(support.size() * score_stride);
    for (Index task_row = group.begin; task_row < group.end; ++task_row) {
      const Index i = row_of(task_row);
      const Span keys = pairs_.visible().task_row(task_row).keys.within(
          {block_.begin + seen.begin, block_.begin + seen.end});
      if (keys.size() == 0) continue;
      const Index skipped = (keys.begin - block_.begin) % kernels_->lanes;
      const Index first = keys.begin - block_.begin - skipped;
      product.width = round_up(skipped + keys.size(), kernels_->lanes);
      product.logit_gradients = gradients + (task_row - group.begin) * score_stride + first;
      product.weights = job_->weights.at(*head_, i, block_.begin + first);
      product.query = queries_.data() + task_row * stride_;
      product.keys = keys_.data() + first;
      product.query_sums = query_sums_.data() + task_row * stride_;
      product.key_sums = key_sums_.sums() + first;
      gradient_kernels<Real>(*context_).lagged_gradient(product);
      for (Index s = 0; s < support.size() && table != nullptr; ++s) {
        kernels_->blend(table->at(table_part_, *head_, i, keys.begin) + s * table->stride(), 1,
                        product.by_entry + s * score_stride + skipped,
                        logit_unit() * product.query[support.entries[s].query], keys.size());
      }
    }
  }

  const PreparedBackwardJob<Real>* job_ = nullptr;
  const Head* head_ = nullptr;
  const Context* context_ = nullptr;
  const Kernels<Real>* kernels_ = nullptr;
  Index table_part_ = 0;
  Index task_rows_ = 0;
  Index stride_ = 0;         // of a query or a key, in whole vectors
  Index blocks_summed_ = 0;  // since the queries' sums last moved to double
  Span block_;
  LogitGradients<Real> pairs_;
  ColumnSums<Real> key_sums_;
  ColumnSums<Real> value_sums_;  // with Σ_i P_ij ‖g_i‖₁ as one more coordinate, for the bound
  Buffer<Real> query_sums_;
  Rotator<Real> rotator_;
  Buffer<Real> centre_;
  Buffer<Real> queries_;
  Buffer<Real> keys_;
  Buffer<Real> scratch_;
};

}  // namespace fastrope::FASTROPE_DETAIL

// Resolves a call's views and options, once, into one Head for each query head.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/engine/checks.hpp"
#include "fastrope/engine/mask_scan.hpp"
#include "fastrope/methods/head.hpp"

namespace fastrope::detail {

/// Queries that see no key by causality, the windows or the key lengths are cut off from the heads,
/// as are keys that no query sees. So no method reads them, and they may hold anything.
class Call {
 public:
  /// Throws InvalidArgument for shapes, options and masks that break a rule. The numbers in Q, K
  /// and V are not looked at. The heads have no output yet.
  Call(const ConstTensorView& Q, const ConstTensorView& K, const ConstTensorView& V,
       const AnyWeights& weights, const Options& options, const Context& context)
      : weights_(checked(Q, K, V, weights, options)),
        heads_(Q.shape().batch * Q.shape().heads),
        all_queries_(Q.shape().tokens) {
    const Index per_entry = Q.shape().heads;
    for (Index at = 0; at < heads_.size(); ++at) {
      Head& head = heads_[at];
      head.id.batch = at / per_entry;
      head.id.query_head = at % per_entry;
      head.id.heads_per_key = per_entry / K.shape().heads;
      head.id.key_head = head.id.query_head / head.id.heads_per_key;
      head.q = head_of(Q, head.id.batch, head.id.query_head);
      head.k = head_of(K, head.id.batch, head.id.key_head);
      head.v = head_of(V, head.id.batch, head.id.key_head);
      head.output.rows.type = head.q.type;
      head.output.wants_log_sum = options.log_sum_exp;
      const Visible visible = cut_to_visible(head, options);
      resolve_weights(head, visible, options);
      resolve_logits(head, options);
      resolve_masks(head, visible, options);
    }
    if (weights.rotary == nullptr) resolve_support();
    if (heads_.size() > 0 && (options.mask || options.additive_mask))
      masks_.run(heads_, K.shape().tokens, context);
    if (options.value_bound || options.value_bounds) resolve_value_bounds(options, context);
  }

  Call(const Call&) = delete;
  Call& operator=(const Call&) = delete;

  const FixedArray<Head>& heads() const { return heads_; }

  /// Gives the heads their support, which the tiled kernel can do without if they are rotary.
  void resolve_support() {
    if (support_.size() > 0 || heads_.size() == 0) return;
    support_ = SupportGraph(weights_, heads_[0].d());
    for (Index at = 0; at < heads_.size(); ++at) heads_[at].weights.support = &support_;
  }

  /// `result` has an entry for each row of each head, or none.
  void write_to(const TensorView& output, BatchResult& result) {
    for (Index at = 0; at < heads_.size(); ++at) {
      Head& head = heads_[at];
      const Index first = head.id.first_query;
      head.output.rows =
          head_of(output, head.id.batch, head.id.query_head).rows({first, first + head.m()});
      if (result.log_sum_exp.size() == 0) continue;
      head.output.log_sum_exp = result.log_sum_exp.data() + at * all_queries_ + first;
      head.output.log_sum_residual = result.log_sum_exp_residual.data() + at * all_queries_ + first;
    }
  }

  /// The queries that were cut off get zeros, and their sink as their log-sum-exp.
  void write_blind_rows(const TensorView& output, BatchResult& result,
                        const Context& context) const {
    for (Index at = 0; at < heads_.size(); ++at) {
      const Head& head = heads_[at];
      if (head.m() == all_queries_) continue;
      const OutputRows rows = head_of(output, head.id.batch, head.id.query_head);
      Buffer<float> zeros;
      zeros.zeros(rows.width);
      const Index first = head.id.first_query;
      for (const Span blind : {Span{0, first}, Span{first + head.m(), all_queries_}}) {
        write_rows(context, zeros.data(), 0, rows.rows(blind));
        if (result.log_sum_exp.size() > 0)
          std::fill_n(result.log_sum_exp.data() + at * all_queries_ + blind.begin, blind.size(),
                      head.logits.sink);
      }
    }
  }

 private:
  /// What is left of a head, in the caller's indices.
  struct Visible {
    Span queries;
    Span keys;
    Index query_offset = 0;
    Index stored_keys = 0;
  };

  static const AnyWeights& checked(const ConstTensorView& Q, const ConstTensorView& K,
                                   const ConstTensorView& V, const AnyWeights& weights,
                                   const Options& options) {
    check_view("Q", Q);
    check_view("K", K);
    check_view("V", V);
    check_shapes(Q.shape(), K.shape(), V.shape(), weights);
    check_options(options, Q.shape(), K.shape(), weights);
    return weights;
  }

  static Visible cut_to_visible(Head& head, const Options& options) {
    const Index m = head.m();
    const Index n =
        options.key_lengths.empty() ? head.n() : options.key_lengths[to_size(head.id.batch)];
    const VisibleLags lags(m, n, options);
    Visible visible;
    visible.query_offset = lags.offset;
    visible.stored_keys = head.n();
    if (lags.count > 0) {
      const Index lowest = lags.first - lags.offset;  // of i − j
      const Index highest = lowest + lags.count - 1;
      visible.keys = Span{-highest, m - lowest}.within({0, n});
      visible.queries = Span{lowest, n + highest}.within({0, m});
      const Index shift = visible.keys.begin - visible.queries.begin;
      head.band.lowest = lowest + shift;
      head.band.highest = highest + shift;
      head.band.offset = lags.offset - shift;
    }
    head.id.first_query = visible.queries.begin;
    head.id.first_key = visible.keys.begin;
    head.q = head.q.rows(visible.queries);
    head.k = head.k.rows(visible.keys);
    head.v = head.v.rows(visible.keys);
    return visible;
  }

  static LagRange lags_of(const Head& head) {
    return {head.band.lowest + head.band.offset, head.band.highest + head.band.offset};
  }

  void resolve_weights(Head& head, const Visible& visible, const Options& options) const {
    const auto ids_of = [&](const std::vector<Index>& ids, Index tokens, Index first) {
      if (ids.empty()) return static_cast<const Index*>(nullptr);
      return ids.data() + (length(ids) == tokens ? 0 : head.id.batch * tokens) + first;
    };
    HeadWeights& weights = head.weights;
    weights.is_rotary = weights_.rotary != nullptr;
    weights.queries = {weights_.rotary, visible.query_offset + visible.queries.begin,
                       ids_of(options.query_positions, all_queries_, visible.queries.begin)};
    weights.keys = {options.keys_rotated ? nullptr : weights_.rotary, visible.keys.begin,
                    ids_of(options.key_positions, visible.stored_keys, visible.keys.begin)};
    if (weights.is_rotary) return;
    const Index first = weights_.first_lag;
    const LagRange needed = lags_of(head);
    require_lags("the weights' table", {first, first + weights_.table.shape().tokens - 1}, needed);
    weights.table =
        head_of(weights_.table, 0, 0).rows({needed.first - first, needed.last + 1 - first});
  }

  static void resolve_logits(Head& head, const Options& options) {
    LogitTerms& logits = head.logits;
    logits.scale = options.scale ? *options.scale : default_scale(head.d());
    logits.soft_cap = options.soft_cap.value_or(0);
    if (!options.sink_logits.empty())
      logits.sink = options.sink_logits[to_size(head.id.query_head)];
    if (!options.lag_bias) return;
    logits.bias = &*options.lag_bias;
    const LagRange needed = lags_of(head);
    require_lags("options.lag_bias", {logits.bias->first_lag(), logits.bias->last_lag()}, needed);
    if (head.lags() > 0)
      logits.bias_offset =
          bias_of_head(*logits.bias, head.id.query_head).largest(needed.first, needed.last);
  }

  static void resolve_masks(Head& head, const Visible& visible, const Options& options) {
    const auto part_of = [&](const ConstTensorView& mask) {
      return head_of(mask, head.id.batch, head.id.query_head)
          .rows(visible.queries)
          .columns(visible.keys);
    };
    if (options.mask) head.masks.boolean = part_of(*options.mask);
    if (options.additive_mask) head.masks.additive = part_of(*options.additive_mask);
  }

  void resolve_value_bounds(const Options& options, const Context& context) {
    for (Index at = 0; at < heads_.size(); ++at) {
      Head& head = heads_[at];
      ValueBounds& bounds = head.value_bounds;
      bounds.largest = options.value_bound.value_or(0);
      if (!options.value_bounds) continue;
      if (at % head.id.heads_per_key != 0) {
        bounds = heads_[at - 1].value_bounds;
        continue;
      }
      const Span keys{head.id.first_key, head.id.first_key + head.n()};
      bounds.each =
          head_of(*options.value_bounds, head.id.batch, head.id.key_head).rows(keys).transposed();
      bounds.each.row_stride = 0;
      for (Index first = 0; first < head.n(); first += keys_per_block) {
        double block[keys_per_block];
        bounds.read(context, Span{first, head.n()}.piece(0, keys_per_block), head.masks.live,
                    block);
        for (Index j = 0; j < keys_per_block; ++j) {
          if (block[j] >= 0 && block[j] <= bounds.largest) continue;
          if (!(block[j] >= 0 && block[j] < infinity)) {
            fail(describe_place("options.value_bounds", head.id.batch, head.id.key_head,
                                keys.begin + first + j, 0),
                 " is ", block[j], "; it must be finite and >= 0");
          }
          bounds.largest = block[j];
        }
      }
    }
  }

  const AnyWeights& weights_;
  SupportGraph support_;
  FixedArray<Head> heads_;
  Index all_queries_;
  MaskScan masks_;
};

}  // namespace fastrope::detail

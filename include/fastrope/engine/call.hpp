// Resolves a call's views and options, once, into one Head for each query head.
#pragma once

#include <algorithm>
#include <cmath>
#include <string>

#include "fastrope/engine/checks.hpp"
#include "fastrope/methods/head.hpp"

namespace fastrope::detail {

inline TokenPositions positions_of(const Rotary* rope, Index first, const std::vector<Index>& ids,
                                   Index batch, Index tokens) {
  if (ids.empty()) return {rope, first};
  return {rope, 0, ids.data() + (length(ids) == tokens ? 0 : batch * tokens)};
}

/// The caller's own indices of an entry, for a message.
[[gnu::cold]] inline std::string describe_place(const char* name, Index batch, Index head,
                                                Index row, Index column) {
  return text(name, "(", row, ", ", column, ") of head ", head, " in batch entry ", batch);
}

class Call {
 public:
  /// Throws InvalidArgument for shapes and options that break a rule. The numbers in Q, K and V
  /// are not looked at. The heads have no output yet.
  Call(const ConstTensorView& Q, const ConstTensorView& K, const ConstTensorView& V,
       const AnyWeights& weights, const Options& options)
      : support_(checked(Q, K, V, weights, options), Q.shape().coordinates),
        heads_(Q.shape().batch * Q.shape().heads),
        group_(heads_.size() > 0 ? Q.shape().heads / K.shape().heads : 1) {
    const Index per_entry = Q.shape().heads;
    for (Index at = 0; at < heads_.size(); ++at) {
      Head& head = heads_[at];
      head.id.batch = at / per_entry;
      head.id.query_head = at % per_entry;
      head.id.key_head = head.id.query_head / group_;
      head.q = head_of(Q, head.id.batch, head.id.query_head);
      head.k = head_of(K, head.id.batch, head.id.key_head);
      head.v = head_of(V, head.id.batch, head.id.key_head);
      head.output.rows.type = head.q.type;
      head.output.wants_log_sum = options.log_sum_exp;
      head.weights.support = &support_;
      head.weights.is_rotary = weights.rotary != nullptr;
      head.logits.scale = options.scale.value_or(default_scale(head.d()));
      head.logits.soft_cap = options.soft_cap.value_or(0);
      if (options.lag_bias) head.logits.bias = &*options.lag_bias;
      if (!options.sink_logits.empty())
        head.logits.sink = options.sink_logits[to_size(head.id.query_head)];
      if (options.mask)
        head.masks.boolean = head_of(*options.mask, head.id.batch, head.id.query_head);
      if (options.additive_mask)
        head.masks.additive = head_of(*options.additive_mask, head.id.batch, head.id.query_head);
      place(head, weights, options);
      find_lags(head, weights);
    }
    if (options.mask || options.additive_mask) share_live_keys(K.shape().tokens);
  }

  Call(const Call&) = delete;
  Call& operator=(const Call&) = delete;

  /// `log_sum_exp` has an entry for each row of each head, or is null.
  void write_to(const TensorView& output, double* log_sum_exp) {
    for (Index at = 0; at < heads_.size(); ++at) {
      Head& head = heads_[at];
      head.output.rows = head_of(output, head.id.batch, head.id.query_head);
      if (log_sum_exp != nullptr) head.output.log_sum_exp = log_sum_exp + at * head.m();
    }
  }

  const FixedArray<Head>& heads() const { return heads_; }
  /// This many neighbouring heads share their keys and values.
  Index group() const { return group_; }

 private:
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

  /// Sets positions and the visible range of i − j, and cuts off the keys that no query sees.
  static void place(Head& head, const AnyWeights& weights, const Options& options) {
    const Index m = head.m();
    const Index stored = head.n();
    const Index n =
        options.key_lengths.empty() ? stored : options.key_lengths[to_size(head.id.batch)];
    const VisibleLags lags(m, n, options);
    const Index offset = lags.offset;
    const Index lowest = lags.first - offset;
    const Index highest = lowest + lags.count - 1;
    Span keys = Span{-highest, m - lowest}.within({0, n});
    if (lags.count == 0) {
      keys = {};
    } else {
      head.band.lowest = lowest + keys.begin;
      head.band.highest = highest + keys.begin;
    }
    head.id.first_key = keys.begin;
    head.band.offset = offset - keys.begin;
    head.k = head.k.rows(keys);
    head.v = head.v.rows(keys);
    head.masks.boolean = head.masks.boolean.columns(keys);
    head.masks.additive = head.masks.additive.columns(keys);
    head.weights.queries =
        positions_of(weights.rotary, offset, options.query_positions, head.id.batch, m);
    head.weights.keys = positions_of(options.keys_rotated ? nullptr : weights.rotary, keys.begin,
                                     options.key_positions, head.id.batch, stored);
    if (head.weights.keys.ids != nullptr) head.weights.keys.ids += keys.begin;
  }

  static void find_lags(Head& head, const AnyWeights& weights) {
    const Span needed{head.band.lowest + head.band.offset,
                      head.band.highest + head.band.offset + 1};
    const auto require = [&](const char* name, Index first, Index last) {
      if (needed.size() == 0 || (needed.begin >= first && needed.end - 1 <= last)) return;
      fail(name, " has lags ", first, " to ", last, "; this call needs every lag from ",
           needed.begin, " to ", needed.end - 1);
    };
    if (head.logits.bias != nullptr)
      require("options.lag_bias", head.logits.bias->first_lag(), head.logits.bias->last_lag());
    if (head.weights.is_rotary) return;
    require("the weights' table", weights.first_lag,
            weights.first_lag + weights.table.shape().tokens - 1);
    head.weights.table =
        head_of(weights.table, 0, 0)
            .rows({needed.begin - weights.first_lag, needed.end - weights.first_lag});
  }

  /// Heads of a batch entry that repeat one mask share one pass over it.
  void share_live_keys(Index stored) {
    live_.zeros(heads_.size() / group_ * stored);
    for (Index at = 0; at < heads_.size(); ++at) {
      Head& head = heads_[at];
      const Head* const before = head.id.query_head > 0 ? &heads_[at - 1] : nullptr;
      if (before != nullptr && head.masks.boolean.data == before->masks.boolean.data &&
          head.masks.additive.data == before->masks.additive.data) {
        head.masks.live = before->masks.live;
        continue;
      }
      bool* const live = live_.data() + at / group_ * stored;
      find_live_keys(head, live);
      head.masks.live = live;
    }
  }

  /// Also checks the additive mask.
  static void find_live_keys(const Head& head, bool* live) {
    const bool repeats = head.masks.boolean.row_stride == 0 && head.masks.additive.row_stride == 0;
    Index settled = 0;  // the keys before it are all live
    for (Index i = 0; i < (repeats ? 1 : head.m()); ++i) {
      const Span keys = repeats ? Span{0, head.n()} : head.keys_of(i);
      if (head.masks.additive.data != nullptr && keys.size() > 0) check_additive(head, i, keys);
      while (settled < head.n() && live[settled]) ++settled;
      for (Index j = std::max(settled, keys.begin); j < keys.end; ++j) {
        if (!live[j] && head.masked(i, j) > -infinity) live[j] = true;
      }
    }
  }

  static void check_additive(const Head& head, Index i, Span keys) {
    const Rows& mask = head.masks.additive;
    const Index bad = visit_floating(mask.type, mask.address(i, 0), [&](const auto* row) {
      Index j = keys.begin;
      while (j < keys.end && to_double(row[j * mask.column_stride]) < infinity) ++j;
      return j;
    });
    if (bad == keys.end) return;
    fail(describe_place("options.additive_mask", head.id.batch, head.id.query_head, i,
                        bad + head.id.first_key),
         " is ", element(mask, i, bad), "; it must be finite or -inf");
  }

  SupportGraph support_;
  FixedArray<Head> heads_;
  Index group_;
  Buffer<bool> live_;
};

}  // namespace fastrope::detail

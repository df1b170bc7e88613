// Resolves a call's views and options, once, into one Head for each query head.
#pragma once

#include <algorithm>
#include <cmath>
#include <string>

#include "fastrope/attention/checks.hpp"
#include "fastrope/methods/head.hpp"

namespace fastrope::detail {

inline Placement placement_of(const Rotary* rope, Index first, const std::vector<Index>& ids,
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
       const WeightsRef& weights, const Options& options)
      : support_(checked(Q, K, V, weights, options), Q.shape().coordinates),
        heads_(Q.shape().batch * Q.shape().heads),
        group_(heads_.size() > 0 ? Q.shape().heads / K.shape().heads : 1) {
    const Index per_entry = Q.shape().heads;
    for (Index at = 0; at < heads_.size(); ++at) {
      Head& head = heads_[at];
      head.batch = at / per_entry;
      head.index = at % per_entry;
      head.key_head = head.index / group_;
      head.q = head_of(Q, head.batch, head.index);
      head.k = head_of(K, head.batch, head.key_head);
      head.v = head_of(V, head.batch, head.key_head);
      head.output.type = head.q.type;
      head.wants_log_sum = options.log_sum_exp;
      head.support = &support_;
      head.is_rotary = weights.rotary != nullptr;
      head.scale = options.scale.value_or(default_scale(head.d()));
      head.soft_cap = options.soft_cap.value_or(0);
      if (options.lag_bias) head.bias = &*options.lag_bias;
      if (!options.sink_logits.empty()) head.sink = options.sink_logits[to_size(head.index)];
      if (options.mask) head.mask = head_of(*options.mask, head.batch, head.index);
      if (options.additive_mask)
        head.additive_mask = head_of(*options.additive_mask, head.batch, head.index);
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
      head.output = head_of(output, head.batch, head.index);
      if (log_sum_exp != nullptr) head.log_sum_exp = log_sum_exp + at * head.m();
    }
  }

  const Several<Head>& heads() const { return heads_; }
  /// This many neighbouring heads share their keys and values.
  Index group() const { return group_; }

 private:
  static const WeightsRef& checked(const ConstTensorView& Q, const ConstTensorView& K,
                                   const ConstTensorView& V, const WeightsRef& weights,
                                   const Options& options) {
    check_view("Q", Q);
    check_view("K", K);
    check_view("V", V);
    check_shapes(Q.shape(), K.shape(), V.shape(), weights);
    check_options(options, Q.shape(), K.shape(), weights);
    return weights;
  }

  /// Sets positions and the visible range of i − j, and cuts off the keys that no query sees.
  static void place(Head& head, const WeightsRef& weights, const Options& options) {
    const Index m = head.m();
    const Index stored = head.n();
    const Index n = options.key_lengths.empty() ? stored : options.key_lengths[to_size(head.batch)];
    const VisibleLags lags(m, n, options);
    const Index offset = lags.offset;
    const Index lowest = lags.first - offset;
    const Index highest = lowest + lags.count - 1;
    Span keys = Span{-highest, m - lowest}.within({0, n});
    if (lags.count == 0) {
      keys = {};
    } else {
      head.lowest = lowest + keys.begin;
      head.highest = highest + keys.begin;
    }
    head.first_key = keys.begin;
    head.offset = offset - keys.begin;
    head.k = head.k.rows(keys);
    head.v = head.v.rows(keys);
    head.mask = head.mask.columns(keys);
    head.additive_mask = head.additive_mask.columns(keys);
    head.query_places =
        placement_of(weights.rotary, offset, options.query_positions, head.batch, m);
    head.key_places = placement_of(options.keys_rotated ? nullptr : weights.rotary, keys.begin,
                                   options.key_positions, head.batch, stored);
    if (head.key_places.ids != nullptr) head.key_places.ids += keys.begin;
  }

  static void find_lags(Head& head, const WeightsRef& weights) {
    const Span needed{head.lowest + head.offset, head.highest + head.offset + 1};
    const auto require = [&](const char* name, Index first, Index last) {
      if (needed.size() == 0 || (needed.begin >= first && needed.end - 1 <= last)) return;
      fail(name, " has lags ", first, " to ", last, "; this call needs every lag from ",
           needed.begin, " to ", needed.end - 1);
    };
    if (head.bias != nullptr)
      require("options.lag_bias", head.bias->first_lag(), head.bias->last_lag());
    if (head.is_rotary) return;
    require("the weights' table", weights.first_lag,
            weights.first_lag + weights.table.shape().tokens - 1);
    head.weights = head_of(weights.table, 0, 0)
                       .rows({needed.begin - weights.first_lag, needed.end - weights.first_lag});
  }

  /// Heads of a batch entry that repeat one mask share one pass over it.
  void share_live_keys(Index stored) {
    live_.zeros(heads_.size() / group_ * stored);
    for (Index at = 0; at < heads_.size(); ++at) {
      Head& head = heads_[at];
      const Head* const before = head.index > 0 ? &heads_[at - 1] : nullptr;
      if (before != nullptr && head.mask.data == before->mask.data &&
          head.additive_mask.data == before->additive_mask.data) {
        head.live = before->live;
        continue;
      }
      bool* const live = live_.data() + at / group_ * stored;
      find_live_keys(head, live);
      head.live = live;
    }
  }

  /// Also checks the additive mask.
  static void find_live_keys(const Head& head, bool* live) {
    const bool repeats = head.mask.row_stride == 0 && head.additive_mask.row_stride == 0;
    Index settled = 0;  // the keys before it are all live
    for (Index i = 0; i < (repeats ? 1 : head.m()); ++i) {
      const Span keys = repeats ? Span{0, head.n()} : head.keys_of(i);
      if (head.additive_mask.data != nullptr && keys.size() > 0) check_additive(head, i, keys);
      while (settled < head.n() && live[settled]) ++settled;
      for (Index j = std::max(settled, keys.begin); j < keys.end; ++j) {
        if (!live[j] && head.masked(i, j) > -infinity) live[j] = true;
      }
    }
  }

  static void check_additive(const Head& head, Index i, Span keys) {
    const Rows& mask = head.additive_mask;
    const Index bad = visit_floating(mask.type, mask.address(i, 0), [&](const auto* row) {
      Index j = keys.begin;
      while (j < keys.end && to_double(row[j * mask.column_stride]) < infinity) ++j;
      return j;
    });
    if (bad == keys.end) return;
    fail(describe_place("options.additive_mask", head.batch, head.index, i, bad + head.first_key),
         " is ", element(mask, i, bad), "; it must be finite or -inf");
  }

  SupportGraph support_;
  Several<Head> heads_;
  Index group_;
  Buffer<bool> live_;
};

}  // namespace fastrope::detail

// Resolves a call's views and options, once, into one Head for each query head of each sequence.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/engine/checks.hpp"
#include "fastrope/engine/head_set.hpp"
#include "fastrope/engine/sequences.hpp"
#include "fastrope/methods/head.hpp"

namespace fastrope::detail {

/// A call's arguments, which must outlive this.
struct Arguments {
  /// Throws InvalidArgument for shapes and options that break a rule.
  Arguments(const ConstTensorView& queries, const ConstTensorView& keys,
            const ConstTensorView& values, const AnyWeights& any_weights, const Options& asked)
      : Q(queries),
        K(keys),
        V(values),
        weights(any_weights),
        options(asked),
        sequences(checked_sequences()) {
    check_options(options, Q.shape(), sequences.key_shape(), weights);
    check_value_bounds(options, K.shape());
  }

  const ConstTensorView& Q;
  const ConstTensorView& K;
  const ConstTensorView& V;
  const AnyWeights& weights;
  const Options& options;
  Sequences sequences;

 private:
  Sequences checked_sequences() const {
    check_view("Q", Q);
    check_view("K", K, Holds::cache);
    check_view("V", V, Holds::cache);
    check_shapes(Q.shape(), K.shape(), V.shape(), weights);
    return {Q.shape(), K.shape(), options};
  }
};

/// Queries that see no key by causality, the windows or the key lengths are cut off from the heads,
/// as are keys that no query sees. So no method reads them, and they may hold anything.
class Call : public HeadSet {
 public:
  /// Throws InvalidArgument for shapes, options and masks that break a rule. The numbers in Q, K
  /// and V are not looked at. The heads have no output yet.
  Call(const ConstTensorView& Q, const ConstTensorView& K, const ConstTensorView& V,
       const AnyWeights& weights, const Options& options, const Context& context)
      : Call(Arguments(Q, K, V, weights, options), nullptr, context) {
    resolve_table();
  }

  /// The heads of the `chosen` sequences alone, or of all if that is null. General weights have
  /// no table until resolve_table().
  Call(const Arguments& arguments, const SequenceList* chosen, const Context& context)
      : HeadSet(arguments.weights),
        sequences_(arguments.sequences),
        queries_(arguments.Q.shape()),
        key_pages_(sequences_.pages_of(arguments.K)),
        value_pages_(sequences_.pages_of(arguments.V)) {
    const Options& options = arguments.options;
    const SequenceList list =
        chosen != nullptr ? *chosen : SequenceList{nullptr, sequences_.count()};
    heads_ = FixedArray<Head>(list.count * queries_.heads);
    for (Index at = 0; at < heads_.size(); at += queries_.heads)
      resolve_sequence(list[at / queries_.heads], arguments, &heads_[at]);
    if (weights_.rotary == nullptr) resolve_support();
    if (options.mask || options.additive_mask) scan_masks(context);
    if (options.value_bound || options.value_bounds) resolve_value_bounds(options, context);
  }

  const Sequences& sequences() const { return sequences_; }

  /// Gives the heads their rows of the table, which ready-made weights may have to build first.
  void resolve_table() {
    if (weights_.rotary != nullptr || heads_.size() == 0) return;
    const Rows table = head_of(weights_.table(), 0, 0);
    for (Index at = 0; at < heads_.size(); ++at) {
      const LagRange lags = heads_[at].lag_range();
      heads_[at].weights.table =
          table.rows({lags.first - weights_.first_lag, lags.last + 1 - weights_.first_lag});
    }
  }

  /// `result` has an entry for each row of the output, or none.
  void write_to(const TensorView& output, BatchResult& result, bool is_staged = false) {
    for (Index at = 0; at < heads_.size(); ++at) {
      Head& head = heads_[at];
      const Placement queries = sequences_.queries(head.id.batch);
      const Index first = queries.tokens.begin + head.id.first_query;
      head.output.rows =
          head_of(output, queries.batch, head.id.query_head).rows({first, first + head.m()});
      head.output.is_staged = is_staged;
      if (result.log_sum_exp.size() == 0) continue;
      const Index row = first_row_of(queries, head) + first;
      head.output.log_sum_exp = result.log_sum_exp.data() + row;
      head.output.log_sum_residual = result.log_sum_exp_residual.data() + row;
    }
  }

  /// The queries that were cut off get zeros, and their sink as their log-sum-exp.
  void write_blind_rows(const TensorView& output, BatchResult& result,
                        const Context& context) const {
    Buffer<float> zeros;
    for (Index at = 0; at < heads_.size(); ++at) {
      const Head& head = heads_[at];
      const Placement queries = sequences_.queries(head.id.batch);
      const Span room{queries.tokens.begin, queries.room_end};
      if (head.m() == room.size()) continue;
      const OutputRows rows = head_of(output, queries.batch, head.id.query_head);
      zeros.zeros(rows.width);
      const Index first = room.begin + head.id.first_query;
      for (const Span blind : {Span{room.begin, first}, Span{first + head.m(), room.end}}) {
        write_rows(context, zeros.data(), 0, rows.rows(blind));
        if (result.log_sum_exp.size() > 0)
          std::fill_n(result.log_sum_exp.data() + first_row_of(queries, head) + blind.begin,
                      blind.size(), head.logits.sink);
      }
    }
  }

 private:
  /// What is left of a sequence, as parts of a batch entry of Q and of one of the keys' shape.
  struct Visible {
    Placement queries;
    Placement keys;
    Index query_offset = 0;
  };

  /// Where a head's batch entry of Q starts among the log-sum-exps.
  Index first_row_of(const Placement& queries, const Head& head) const {
    return (queries.batch * queries_.heads + head.id.query_head) * queries_.tokens;
  }

  /// Each head starts as a copy of the one before it.
  void resolve_sequence(Index sequence, const Arguments& arguments, Head* heads) const {
    const ConstTensorView& Q = arguments.Q;
    const ConstTensorView& K = arguments.K;
    const Options& options = arguments.options;
    heads->id.batch = sequence;
    heads->id.heads_per_key = queries_.heads / K.shape().heads;
    heads->output.rows.type = type_of(Q);
    heads->output.wants_log_sum = options.log_sum_exp;
    const Visible visible = cut_to_visible(*heads, options);
    resolve_weights(*heads, visible, options);
    for (Index h = 0, key_head = 0; h < queries_.heads; ++h) {
      Head& head = heads[h];
      if (h > 0) head = heads[h - 1];
      head.id.query_head = h;
      head.id.report = sequence * queries_.heads + h;
      head.q = head_of(Q, visible.queries.batch, h).rows(visible.queries.tokens);
      if (h == key_head * head.id.heads_per_key) {
        const Placement& keys = visible.keys;
        head.k = sequences_.key_rows(K, key_pages_, keys.batch, key_head, keys.tokens);
        head.v = sequences_.key_rows(arguments.V, value_pages_, keys.batch, key_head, keys.tokens);
        head.id.key_head = key_head++;
      }
      resolve_logits(head, options);
      resolve_masks(head, visible, options);
    }
  }

  Visible cut_to_visible(Head& head, const Options& options) const {
    Visible visible{sequences_.queries(head.id.batch), sequences_.keys(head.id.batch)};
    const Index m = visible.queries.tokens.size();
    const Index n = visible.keys.tokens.size();
    const VisibleLags lags(m, n, options);
    visible.query_offset = lags.offset;
    Span queries;
    Span keys;
    if (lags.count > 0) {
      const Index lowest = lags.first - lags.offset;  // of i − j
      const Index highest = lowest + lags.count - 1;
      keys = Span{-highest, m - lowest}.within({0, n});
      queries = Span{lowest, n + highest}.within({0, m});
      const Index shift = keys.begin - queries.begin;
      head.band.lowest = lowest + shift;
      head.band.highest = highest + shift;
      head.band.offset = lags.offset - shift;
    }
    head.id.first_query = queries.begin;
    head.id.first_key = keys.begin;
    visible.queries.tokens = visible.queries.tokens.part(queries);
    visible.keys.tokens = visible.keys.tokens.part(keys);
    return visible;
  }

  /// Tokens at `first` and on, unless `list` has positions for a batch of this many `tokens`.
  TokenPositions positions_of(Index first, const std::vector<Index>& list, Index tokens,
                              const Placement& place) const {
    if (list.empty()) return {weights_.rotary, first};
    const Index per_axis = length(list) / weights_.rotary->axes();
    const Index entry = per_axis == tokens ? 0 : place.batch * tokens;
    return {weights_.rotary, first, list.data() + entry + place.tokens.begin, per_axis};
  }

  /// The positions of rotated keys turn nothing. But by default the queries end at position n − 1,
  /// and keys that end elsewhere show that this is not what the caller means.
  void check_rotated_key_positions(Index sequence, const Options& options) const {
    if (options.key_positions.empty() || !options.query_positions.empty() || options.query_offset)
      return;
    if (sequences_.queries(sequence).tokens.size() == 0) return;
    const Placement keys = sequences_.keys(sequence);
    const Index n = keys.tokens.size();
    const TokenPositions at =
        positions_of(0, options.key_positions, sequences_.key_shape().tokens, keys);
    for (Index axis = 0; axis < weights_.rotary->axes() && n > 0 && at.rotates(); ++axis) {
      const Index* const ids = at.ids + axis * at.axis_stride;
      const Index newest = *std::max_element(ids, ids + n);
      if (newest == n - 1) continue;
      fail("options.key_positions end at ", newest, " in batch entry ", sequence,
           ", but with options.keys_rotated they cannot move the keys, and the queries end at ",
           n - 1, " by default; pass options.query_positions too");
    }
  }

  void resolve_weights(Head& head, const Visible& visible, const Options& options) const {
    HeadWeights& weights = head.weights;
    weights.is_rotary = weights_.rotary != nullptr;
    weights.queries = positions_of(visible.query_offset + head.id.first_query,
                                   options.query_positions, queries_.tokens, visible.queries);
    weights.keys = positions_of(head.id.first_key, options.key_positions,
                                sequences_.key_shape().tokens, visible.keys);
    if (options.keys_rotated) {
      check_rotated_key_positions(head.id.batch, options);
      weights.keys.rope = nullptr;
    }
    if (weights.is_rotary) return;
    require_lags("the weights' table", {weights_.first_lag, weights_.last_lag}, head.lag_range());
  }

  static void resolve_logits(Head& head, const Options& options) {
    LogitTerms& logits = head.logits;
    logits.scale = options.scale ? *options.scale : default_scale(head.d());
    logits.soft_cap = options.soft_cap.value_or(0);
    if (!options.sink_logits.empty())
      logits.sink = options.sink_logits[to_size(head.id.query_head)];
    if (!options.lag_bias) return;
    logits.bias = &*options.lag_bias;
    const LagRange needed = head.lag_range();
    require_lags("options.lag_bias", {logits.bias->first_lag(), logits.bias->last_lag()}, needed);
    if (head.lags() > 0)
      logits.bias_offset =
          bias_of_head(*logits.bias, head.id.query_head).largest(needed.first, needed.last);
  }

  static void resolve_masks(Head& head, const Visible& visible, const Options& options) {
    const auto part_of = [&](const ConstTensorView& mask) {
      return head_of(mask, visible.queries.batch, head.id.query_head)
          .rows(visible.queries.tokens)
          .columns(visible.keys.tokens);
    };
    if (options.mask) head.masks.boolean = part_of(*options.mask);
    if (options.additive_mask) head.masks.additive = part_of(*options.additive_mask);
  }

  void resolve_value_bounds(const Options& options, const Context& context) {
    if (options.value_bounds) bound_pages_ = sequences_.pages_of(*options.value_bounds);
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
      const Placement all = sequences_.keys(head.id.batch);
      bounds.each = sequences_.key_rows(*options.value_bounds, bound_pages_, all.batch,
                                        head.id.key_head, all.tokens.part(keys));
      const Index bad = bounds.find_largest(context, head.n(), head.masks.live);
      if (bad < 0) continue;
      fail(describe_place("options.value_bounds", head.id.batch, head.id.key_head, keys.begin + bad,
                          0),
           " is ", element(bounds.each, bad, 0), "; it must be finite and >= 0");
    }
  }

  Sequences sequences_;
  Shape queries_;
  Pages key_pages_;
  Pages value_pages_;
  Pages bound_pages_;
};

}  // namespace fastrope::detail

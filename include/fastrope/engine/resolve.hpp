// The rest of step one: one Head for each query head of some sequences, with every option resolved.
#pragma once

#include <algorithm>

#include "fastrope/engine/head_list.hpp"
#include "fastrope/engine/problem.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Resolves the heads of one sequence. What they have in common is worked out once.
class SequenceResolver {
 public:
  /// Throws InvalidArgument for a page, a position or a table by lag that does not fit the
  /// sequence.
  SequenceResolver(const Problem& problem, Index sequence)
      : problem_(problem),
        options_(problem.options),
        queries_(problem.sequences.queries(sequence)),
        keys_(problem.sequences.keys(sequence)) {
    const VisibleLags lags(queries_.tokens.size(), keys_.tokens.size(), options_);
    const Index lowest = lags.first - lags.offset;
    const Cut cut({0, queries_.tokens.size()}, keys_.tokens.size(),
                  {lowest, lowest + lags.count - 1, lags.offset});
    if (options_.lag_bias) check_cells(bias_of_head(*options_.lag_bias, 0).grid, sequence);
    if (options_.keys_rotated) check_rotated_key_positions(sequence);
    problem.sequences.check_pages(sequence, cut.keys, problem.K.shape());
    queries_.tokens = queries_.tokens.part(cut.queries);
    keys_.tokens = keys_.tokens.part(cut.keys);

    shared_.id.batch = sequence;
    shared_.id.heads_per_key = problem.heads_per_key();
    shared_.id.first_query = cut.queries.begin;
    shared_.id.first_key = cut.keys.begin;
    shared_.band = cut.band;
    shared_.output.rows.type = type_of(problem.Q);
    shared_.output.wants_log_sum = options_.log_sum_exp;
    resolve_rows();
    resolve_weights(lags.offset);
    resolve_logits();
    if (options_.value_bound || options_.value_bounds)
      shared_.value_bounds.largest = options_.value_bound.value_or(0);
  }

  /// A head is a copy of the first, moved along each tensor.
  void write_heads(Head* heads) const {
    for (Index h = 0, key_head = 0; h < problem_.Q.shape().heads; ++h) {
      if (h == (key_head + 1) * shared_.id.heads_per_key) ++key_head;
      Head& head = heads[h] = shared_;
      head.id.query_head = h;
      head.id.key_head = key_head;
      move_to_head(head.q, problem_.Q, h);
      move_to_head(head.k, problem_.K, key_head);
      move_to_head(head.v, problem_.V, key_head);
      if (options_.value_bounds)
        move_to_head(head.value_bounds.each, *options_.value_bounds, key_head);
      if (options_.mask) move_to_head(head.masks.boolean, *options_.mask, h);
      if (options_.additive_mask) move_to_head(head.masks.additive, *options_.additive_mask, h);
      if (!options_.sink_logits.empty()) head.logits.sink = options_.sink_logits[to_size(h)];
      head.find_bias_offset();
    }
  }

 private:
  /// `rows` are in head 0 of the view. An extent of 1 repeats.
  static void move_to_head(Rows& rows, const ConstTensorView& view, Index head) {
    if (view.shape().heads == 1 || is_empty(view.shape())) return;
    rows.data =
        static_cast<const char*>(rows.data) + bytes_of(rows.type, head * view.strides().head);
  }

  /// Gives the first head its rows of every tensor.
  void resolve_rows() {
    const auto key_rows = [&](const ConstTensorView& view, const Pages& pages) {
      return problem_.sequences.key_rows(view, pages, keys_.batch, 0, keys_.tokens);
    };
    shared_.q = head_of(problem_.Q, queries_.batch, 0).rows(queries_.tokens);
    shared_.k = key_rows(problem_.K, problem_.key_pages);
    shared_.v = key_rows(problem_.V, problem_.value_pages);
    if (options_.value_bounds)
      shared_.value_bounds.each = key_rows(*options_.value_bounds, problem_.bound_pages);
    if (options_.mask) shared_.masks.boolean = part_of(*options_.mask);
    if (options_.additive_mask) shared_.masks.additive = part_of(*options_.additive_mask);
  }

  Rows part_of(const ConstTensorView& mask) const {
    return head_of(mask, queries_.batch, 0).rows(queries_.tokens).columns(keys_.tokens);
  }

  /// Tokens at `first` and on, unless `list` has positions for a batch of this many `tokens`.
  TokenPositions positions_of(Index first, const std::vector<Index>& list, Index tokens,
                              const Placement& place) const {
    const Rotary* const rope = problem_.weights.rotary;
    if (list.empty()) return {rope, first};
    const Index per_axis = length(list) / rope->axes();
    const Index entry = per_axis == tokens ? 0 : place.batch * tokens;
    return {rope, first, list.data() + entry + place.tokens.begin, per_axis};
  }

  TokenPositions key_positions(Index first) const {
    return positions_of(first, options_.key_positions, problem_.sequences.key_shape().tokens,
                        keys_);
  }

  void check_cells(const Grid* grid, Index sequence) const {
    const Index m = queries_.tokens.size();
    const Index n = keys_.tokens.size();
    if (grid == nullptr || (m == grid->cells() && n == grid->cells())) return;
    fail("options.lag_bias is on a grid of ", grid->cells(), " cells, and sequence ", sequence,
         " has ", m, " queries and ", n, " keys; it needs one of each for every cell");
  }

  /// The positions of rotated keys turn nothing. But by default the queries end at position n − 1,
  /// and keys that end elsewhere show that this is not what the caller means.
  void check_rotated_key_positions(Index sequence) const {
    if (options_.key_positions.empty() || !options_.query_positions.empty() ||
        options_.query_offset)
      return;
    const Index n = keys_.tokens.size();
    const TokenPositions at = key_positions(0);
    if (queries_.tokens.size() == 0 || n == 0 || !at.rotates()) return;
    for (Index axis = 0; axis < at.rope->axes(); ++axis) {
      const Index* const ids = at.ids + axis * at.axis_stride;
      const Index newest = *std::max_element(ids, ids + n);
      if (newest == n - 1) continue;
      fail("options.key_positions end at ", newest, " in batch entry ", sequence,
           ", but with options.keys_rotated they cannot move the keys, and the queries end at ",
           n - 1, " by default; pass options.query_positions too");
    }
  }

  void resolve_weights(Index query_offset) {
    HeadWeights& weights = shared_.weights;
    weights.is_rotary = problem_.weights.rotary != nullptr;
    weights.queries = positions_of(query_offset + shared_.id.first_query, options_.query_positions,
                                   problem_.Q.shape().tokens, queries_);
    weights.keys = key_positions(shared_.id.first_key);
    if (options_.keys_rotated) weights.keys.rope = nullptr;
    if (!weights.is_rotary)
      require_lags("the weights' table", problem_.weights.lags, shared_.lag_range());
  }

  void resolve_logits() {
    LogitTerms& logits = shared_.logits;
    logits.scale = options_.scale ? *options_.scale : default_scale(problem_.Q.shape().coordinates);
    logits.soft_cap = options_.soft_cap.value_or(0);
    if (!options_.lag_bias) return;
    logits.bias = &*options_.lag_bias;
    if (shared_.grid() != nullptr) return;
    require_lags("options.lag_bias", {logits.bias->first_lag(), logits.bias->last_lag()},
                 shared_.lag_range());
  }

  const Problem& problem_;
  const Options& options_;
  Placement queries_;  // these two are cut to what is visible
  Placement keys_;
  Head shared_;
};

/// Finds the largest of each key head's bounds on its values. Only the keys that are seen count.
inline void check_value_bounds(HeadList& heads, const Context& context) {
  for (Index at = 0; at < heads.size(); ++at) {
    Head& head = heads[at];
    ValueBounds& bounds = head.value_bounds;
    if (at % head.id.heads_per_key != 0) {
      bounds = heads[at - 1].value_bounds;
      continue;
    }
    const Index bad = bounds.find_largest(context, head.n(), head.masks.live);
    if (bad < 0) continue;
    fail(describe_place("options.value_bounds", head.id.batch, head.id.key_head,
                        head.id.first_key + bad, 0),
         " is ", element(bounds.each, bad, 0), "; it must be finite and >= 0");
  }
}

/// Fills a list that has room for the heads of these sequences. They have no output yet, and
/// general weights have no table. Throws InvalidArgument for what does not fit a sequence.
inline void resolve_heads(const Problem& problem, SequenceList sequences, const Context& context,
                          HeadList& heads) {
  if (heads.size() == 0) return;
  Head* next = heads.begin();
  for (const Index sequence : sequences) {
    SequenceResolver(problem, sequence).write_heads(next);
    next += problem.Q.shape().heads;
  }
  if (problem.weights.rotary == nullptr) heads.resolve_support();
  if (problem.features.has(feature::masks)) heads.scan_masks(context);
  if (problem.options.value_bounds) check_value_bounds(heads, context);
}

}  // namespace fastrope::FASTROPE_DETAIL

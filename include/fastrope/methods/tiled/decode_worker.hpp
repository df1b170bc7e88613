// Exact attention of a few queries over a range of the cache, read in place where it can be.
//
// Cost model: each key and value is read from memory once, for all the query heads that share it,
// and the next block is fetched while this one is multiplied. Queries go four at a time.
#pragma once

#include <algorithm>
#include <cstdint>
#include <limits>

#include "fastrope/methods/tiled/packed_keys.hpp"
#include "fastrope/methods/tiled/row_totals.hpp"
#include "fastrope/methods/tiled/scores.hpp"

namespace fastrope::detail {

/// The same rows of consecutive heads that share their keys; a single row if the weights are
/// general. Slot s is row s / heads of head s % heads.
struct DecodeGroup {
  const Head* first;
  Index heads;
  Span rows;

  Index slots() const { return heads * rows.size(); }
  const Head& head(Index slot) const { return first[slot % heads]; }
  Index row(Index slot) const { return rows.begin + slot / heads; }
  Span keys() const { return first->keys_of(rows.begin, rows.end - 1); }
};

template <class Real>
class DecodeWorker {
 public:
  /// Adds `keys` to the totals of every slot, and the base-2 logits to `logits`.
  [[gnu::noinline]] void attend(const DecodeGroup& group, const Context& context, Span keys,
                                RowTotals& totals, Magnitudes<Real>& logits) {
    const Head& head = *group.first;
    const Kernels<Real>& kernels = context.kernels<Real>();
    const Index quads = ceil_div(group.slots(), quad);
    const Index d = round_up(head.d(), kernels.lanes);
    const Index dv = round_up(head.dv(), kernels.lanes);
    read_queries(group, context, d);
    const Index block = shortest_block * std::clamp<Index>(128 / std::max<Index>({d, dv, 1}), 1,
                                                           longest_block / shortest_block);
    for (Index part = 0; part < ceil_div(keys.size(), keys_per_total); ++part) {
      const Span span = keys.piece(part, keys_per_total);
      maxima_.assign(quads * kernels.panel, std::numeric_limits<Real>::lowest());
      sums_.zeros(quads * kernels.panel);
      values_.zeros(quads * quad * dv);
      for (Index piece = 0; piece < ceil_div(span.size(), block); ++piece) {
        attend_block(group, context, span.piece(piece, block), logits);
      }
      for (Index slot = 0; slot < group.slots(); ++slot) {
        const Index lane = slot / quad * kernels.panel + slot % quad;
        double sum = 0;
        for (Index at = 0; at < kernels.panel; at += quad)
          sum += static_cast<double>(sums_[lane + at]);
        totals.add(slot, maxima_[lane], sum, values_.data() + slot * dv, 1);
      }
    }
  }

 private:
  static constexpr Index shortest_block = 48;  // its scores fill whole panels of any width
  static constexpr Index longest_block = 192;

  struct Source {
    StoredRows rows;
    const StorageKernels<Real>* kernels;
  };

  void read_queries(const DecodeGroup& group, const Context& context, Index d) {
    Real* query = queries_.zeros(round_up(group.slots(), quad) * d);
    for (Index slot = 0; slot < group.slots(); ++slot, query += d) {
      const Head& head = group.head(slot);
      rotator_.read(context, head.q, head.weights.queries, {group.row(slot), group.row(slot) + 1},
                    query, d);
      for (Index c = 0; c < d; ++c) query[c] *= static_cast<Real>(head.logits.scale * log2_e);
    }
  }

  /// The block in the caller's own memory if the kernels can read it there, else a copy of it.
  [[gnu::noinline]] Source source(const Head& head, const Context& context, const Rows& rows,
                                  const TokenPositions& at, Span keys, Buffer<Real>& copy) {
    const Kernels<Real>& kernels = context.kernels<Real>();
    const Index width = round_up(rows.width, kernels.lanes);
    const StorageKernels<Real>& stored = storage_of(kernels, rows.type);
    const bool all_live =
        head.masks.live == nullptr ||
        std::memchr(head.masks.live + keys.begin, 0, to_size(keys.size())) == nullptr;
    if (all_live && stored.dots != nullptr && rows.is_contiguous() && width == rows.width &&
        (at.rope == nullptr || at.rope->size() == 0)) {
      return {{rows.address(keys.begin, 0), rows.row_stride, keys.size(), width}, &stored};
    }
    if (copy.empty()) copy.zeros(longest_block * width);
    rotator_.read(context, rows, at, keys, copy.data(), width);
    clear_dead_rows(head, keys, copy.data(), width);
    return {{copy.data(), width, keys.size(), width}, &storage_of(kernels)};
  }

  /// General weights: W_t k for one query.
  Source weighted_keys(const Head& head, const Context& context, Index row, Span keys) {
    const Kernels<Real>& kernels = context.kernels<Real>();
    const Index d = round_up(head.d(), kernels.lanes);
    read_rows(context, head.k.rows(keys), unweighted_.resize(keys.size() * d), d);
    clear_dead_rows(head, keys, unweighted_.data(), d);
    keys_.zeros(keys.size() * d);
    for (Index s = 0; s < head.weights.support->size(); ++s) {
      const SupportEntry& entry = head.weights.support->entries[s];
      for (Index j = 0; j < keys.size(); ++j) {
        const double weight =
            element(head.weights.table, row - keys.begin - j - head.band.lowest, s);
        keys_[j * d + entry.query] += static_cast<Real>(weight) * unweighted_[j * d + entry.key];
      }
    }
    return {{keys_.data(), d, keys.size(), d}, &storage_of(kernels)};
  }

  /// The block after `keys`. Rows that are adjacent count as one.
  static Prefetch ahead(const Rows& rows, Span keys) {
    if (keys.end >= rows.count || !rows.is_contiguous()) return {};
    const Index bytes = bytes_of(rows.type);
    const Index stride = rows.row_stride * bytes;
    const Index apart = keys.size() / Prefetch::streams * stride;
    const bool adjacent = rows.row_stride == rows.width;
    return {reinterpret_cast<std::uintptr_t>(rows.address(keys.end, 0)),
            adjacent ? apart : stride,
            adjacent ? apart : rows.width * bytes,
            apart,
            0,
            Prefetch::streams * Prefetch::line / bytes,
            0};
  }

  void attend_block(const DecodeGroup& group, const Context& context, Span keys,
                    Magnitudes<Real>& logits) {
    const Head& head = *group.first;
    const Kernels<Real>& kernels = context.kernels<Real>();
    const Source k = head.weights.is_rotary
                         ? source(head, context, head.k, head.weights.keys, keys, keys_)
                         : weighted_keys(head, context, group.rows.begin, keys);
    const Source v = source(head, context, head.v, {}, keys, copied_values_);
    const Index used = keys.size() * quad;
    const Index panels = ceil_div(used, kernels.panel);
    for (Index first = 0; first < group.slots(); first += quad) {
      alignas(64) Real scores[longest_block * quad];
      std::fill(scores + used, scores + panels * kernels.panel, Real{0});
      k.kernels->dots(queries_.data() + first * k.rows.width, k.rows.width, k.rows, scores,
                      first == 0 ? ahead(head.k, keys) : Prefetch{});
      kernels.measure({scores, 0, 1, used}, logits);
      apply_soft_cap(head, kernels, scores, panels);
      std::fill(scores + used, scores + panels * kernels.panel,
                -std::numeric_limits<Real>::infinity());
      for (Index slot = first; slot < std::min(first + quad, group.slots()); ++slot) {
        Real bias[longest_block];
        const Index i = group.row(slot);
        if (head.logits.bias != nullptr)
          read_bias(group.head(slot), {i - keys.end + 1, i - keys.begin + 1}, bias);
        mask_scores(group.head(slot), i, keys, head.logits.bias != nullptr ? bias : nullptr,
                    scores + slot - first, quad);
      }

      // Every fourth lane belongs to the same query, and they must share one maximum.
      const Index lane = first / quad * kernels.panel;
      Real maxima[widest_panel];
      Real rescale[widest_panel];
      std::copy_n(maxima_.data() + lane, kernels.panel, maxima);
      kernels.raise_maxima(scores, panels, maxima);
      for (Index at = quad; at < kernels.panel; ++at)
        maxima[at % quad] = std::max(maxima[at % quad], maxima[at]);
      for (Index at = quad; at < kernels.panel; ++at) maxima[at] = maxima[at % quad];
      kernels.softmax_step(
          {scores, panels, maxima, maxima_.data() + lane, rescale, sums_.data() + lane, false});
      v.kernels->weighted_rows(scores, v.rows, rescale, values_.data() + first * v.rows.width,
                               first == 0 ? ahead(head.v, keys) : Prefetch{});
    }
  }

  Rotator<Real> rotator_;
  Buffer<Real> queries_;
  Buffer<Real> keys_;
  Buffer<Real> unweighted_;
  Buffer<Real> copied_values_;
  Buffer<Real> maxima_;
  Buffer<Real> sums_;
  Buffer<Real> values_;
};

}  // namespace fastrope::detail

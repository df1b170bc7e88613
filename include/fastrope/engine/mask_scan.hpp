// One pass over each distinct mask of a call: checks it, and classes its tiles for all the heads
// that share it.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <utility>

#include "fastrope/core/checks.hpp"
#include "fastrope/methods/head.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Whether all entries have the bits of the first. It goes along whichever axis is contiguous.
inline bool is_uniform(Rows tile) {
  if (!tile.is_contiguous() || (tile.width == 1 && tile.row_stride == 1)) tile = tile.transposed();
  if (!tile.is_contiguous()) return false;
  using Words = std::uint64_t __attribute__((vector_size(16)));
  const Index size = bytes_of(tile.type);
  const Index bytes = tile.width * size;
  std::uint64_t word = 0;
  std::memcpy(&word, tile.data, to_size(size));
  for (Index filled = size; filled < 8; filled *= 2) word |= word << (8 * filled);
  const Words pattern = {word, word};
  Words differences = {};
  for (Index row = 0; row < tile.count; ++row) {
    const char* const start = static_cast<const char*>(tile.data) + row * tile.row_stride * size;
    Index at = 0;
#pragma GCC unroll 4
    for (; at + 16 <= bytes; at += 16) {
      Words words;
      std::memcpy(&words, start + at, 16);
      differences |= words ^ pattern;
    }
    if (at < bytes && std::memcmp(start + at, &pattern, to_size(bytes - at)) != 0) return false;
  }
  return (differences[0] | differences[1]) == 0;
}

/// The arrays behind the MaskSummary of one head, and of those with the same masks.
class ScannedMask {
 public:
  /// Returns the number of rows of tiles, each of which scan() must then be given.
  Index reserve(const Head& head) {
    head_ = &head;
    const HeadMasks& masks = head.masks;
    summary_.repeats =
        head.m() == 1 || (masks.boolean.row_stride == 0 && masks.additive.row_stride == 0);
    summary_.tiles_per_row = ceil_div(head.n(), MaskTile::keys);
    tile_rows_ = summary_.repeats ? 1 : ceil_div(head.m(), MaskTile::rows);
    summary_.tiles = tiles_.resize(tile_rows_ * summary_.tiles_per_row);
    summary_.offsets = offsets_.assign(head.m(), -infinity);
    return head.n() > 0 ? tile_rows_ : 0;
  }

  const MaskSummary& summary() const { return summary_; }

  /// Throws InvalidArgument for a term that is NaN or +∞.
  void scan(Index tile_row, const Context& context) {
    const Head& head = *head_;
    const Span rows =
        summary_.repeats ? Span{0, 1} : Span{0, head.m()}.nth(tile_row, MaskTile::rows);
    const Span seen = keys_of(rows.begin).joined(keys_of(rows.end - 1));
    MaskTile* const tiles = tiles_.data() + tile_row * summary_.tiles_per_row;
    for (Index at = 0; at < summary_.tiles_per_row; ++at) {
      const Span keys = Span{0, head.n()}.nth(at, MaskTile::keys);
      tiles[at] = {keys.within(seen).size() > 0 ? uniform_term(rows, keys) : -infinity, 0};
      if (!(tiles[at].term > -infinity)) continue;
      const Span part = keys.within(seen);
      tiles[at].seen = ~std::uint64_t{0} >> (MaskTile::keys - part.size())
                                                << (part.begin - keys.begin);
      for (Index i = rows.begin; i < rows.end; ++i) {
        if (tiles[at].term > offsets_[i] && keys_of(i).within(keys).size() > 0)
          offsets_[i] = tiles[at].term;
      }
    }
    for (Index at = 0; at < summary_.tiles_per_row; ++at) {
      if (!std::isnan(tiles[at].term)) continue;
      const Index first = at;
      while (at + 1 < std::min(first + longest_run, summary_.tiles_per_row) &&
             std::isnan(tiles[at + 1].term))
        ++at;
      scan_mixed(rows, {first, at + 1}, tiles, context);
    }
    if (!summary_.repeats) return;
    summary_.shared_term = offsets_[0] > -infinity ? offsets_[0] : 0;
    if (head.m() > 1) spread_offsets();
  }

  /// Marks the keys that some query sees.
  void mark_live(bool* live) const {
    for (Index at = 0; at < summary_.tiles_per_row; ++at, live += MaskTile::keys) {
      std::uint64_t seen = 0;
      for (Index row = 0; row < tile_rows_; ++row)
        seen |= tiles_[row * summary_.tiles_per_row + at].seen;
      if (seen == ~std::uint64_t{0}) {
        std::fill_n(live, MaskTile::keys, true);
      } else {
        for (; seen != 0; seen &= seen - 1) live[__builtin_ctzll(seen)] = true;
      }
    }
  }

 private:
  static constexpr Index longest_run = 8;  // of mixed tiles that are read together

  Span keys_of(Index row) const {
    return summary_.repeats ? Span{0, head_->n()} : head_->keys_of(row);
  }

  /// NaN unless the masks add the same to every pair, and that is allowed.
  double uniform_term(Span rows, Span keys) const {
    constexpr double mixed = std::numeric_limits<double>::quiet_NaN();
    double term = 0;
    for (const Rows* mask : {&head_->masks.boolean, &head_->masks.additive}) {
      if (mask->data == nullptr) continue;
      if (!is_uniform(mask->rows(rows).columns(keys))) return mixed;
      term += element(*mask, rows.begin, keys.begin);
    }
    return term < infinity ? term : mixed;
  }

  void scan_mixed(Span rows, Span run, MaskTile* tiles, const Context& context) {
    constexpr Index most = longest_run * MaskTile::keys;
    const HeadMasks& masks = head_->masks;
    const Kernels<double>& kernels = context.kernels<double>();
    const Span all{run.begin * MaskTile::keys, run.end * MaskTile::keys};
    double largest[most + widest_panel];
    double terms[most + widest_panel];
    double hidden[most];
    std::fill_n(largest, all.size() + kernels.lanes, -infinity);
    for (Index i = rows.begin; i < rows.end; ++i) {
      const Span keys = keys_of(i).within(all);
      if (keys.size() == 0) continue;
      const bool has_terms = masks.additive.data != nullptr;
      read_rows(context,
                (has_terms ? masks.additive : masks.boolean).rows({i, i + 1}).columns(keys), terms,
                0);
      if (has_terms && masks.boolean.data != nullptr) {
        read_rows(context, masks.boolean.rows({i, i + 1}).columns(keys), hidden, 0);
        kernels.blend(terms, 1, hidden, 1, keys.size());
      }
      std::fill_n(terms + keys.size(), kernels.lanes, -infinity);
      const double top =
          kernels.raise_maxima(terms, keys.size(), largest + (keys.begin - all.begin));
      if (std::isnan(top)) refuse_term(i, keys);
      offsets_[i] = std::max(offsets_[i], top);
    }
    for (Index j = 0; j < all.size(); ++j) {
      tiles[run.begin + j / MaskTile::keys].seen |= std::uint64_t{largest[j] > -infinity}
                                                    << j % MaskTile::keys;
    }
  }

  [[noreturn]] void refuse_term(Index i, Span keys) const {
    const Head& head = *head_;
    Index j = keys.begin;
    while (j + 1 < keys.end && element(head.masks.additive, i, j) < infinity) ++j;
    fail(describe_place("options.additive_mask", head.id.batch, head.id.query_head,
                        i + head.id.first_query, j + head.id.first_key),
         " is ", element(head.masks.additive, i, j), "; it must be finite or -inf");
  }

  /// All queries have the same terms, but each sees its own window of them. The queue holds the
  /// keys of the window that no later key outdoes, so its front is the largest.
  void spread_offsets() {
    const Head& head = *head_;
    if (head.keys_of(head.m() - 1).within(head.keys_of(0)).size() == head.n()) {
      offsets_.assign(head.m(), offsets_[0]);
      return;
    }
    struct Entry {
      Index key;
      double term;
    };
    Buffer<Entry> entries(head.n());
    Span queue;
    for (Index i = 0, j = 0; i < head.m(); ++i) {
      for (; j < head.keys_of(i).end; ++j) {
        const double term = head.masks.term(0, j);
        while (queue.size() > 0 && entries[queue.end - 1].term <= term) --queue.end;
        entries[queue.end++] = {j, term};
      }
      while (entries[queue.begin].key < head.keys_of(i).begin) ++queue.begin;
      offsets_[i] = entries[queue.begin].term;
    }
  }

  const Head* head_ = nullptr;
  MaskSummary summary_;
  Index tile_rows_ = 0;
  Buffer<MaskTile> tiles_;
  Buffer<double> offsets_;
};

/// Fills in the summaries and the live keys of a call's heads, and owns their arrays.
class MaskScan {
 public:
  void run(Buffer<Head>& heads, const Context& context) {
    const Index sharing = heads[0].id.heads_per_key;
    Buffer<Index> mask_of(heads.size());
    Index masks = 0;
    for (Index at = 0; at < heads.size(); ++at)
      mask_of[at] = at > 0 && have_same_masks(heads[at], heads[at - 1]) ? masks - 1 : masks++;
    scanned_ = FixedArray<ScannedMask>(masks);
    Buffer<Index> tile_rows(masks);
    Index most_rows = 0;
    double entries = 0;
    for (Index at = 0; at < heads.size(); ++at) {
      const Index mask = mask_of[at];
      if (at == 0 || mask != mask_of[at - 1]) {
        most_rows = std::max(most_rows, tile_rows[mask] = scanned_[mask].reserve(heads[at]));
        entries += static_cast<double>(std::min(tile_rows[mask] * MaskTile::rows, heads[at].m())) *
                   static_cast<double>(heads[at].n());
      }
    }
    context.parallel_for(context.threads_for(entries / 4), masks * most_rows, [&](Index task, int) {
      if (task % most_rows < tile_rows[task / most_rows])
        scanned_[task / most_rows].scan(task % most_rows, context);
    });

    for (Index at = 0; at < heads.size(); ++at)
      heads[at].masks.summary = scanned_[mask_of[at]].summary();

    // A key head shares the live keys of the one before if all their heads have one mask.
    const auto is_as_before = [&](Index first) {
      return first > 0 && mask_of[first - sharing] == mask_of[first + sharing - 1];
    };
    Index flags = 0;
    for (Index first = 0; first < heads.size(); first += sharing)
      flags += is_as_before(first) ? 0 : heads[first].n();
    bool* unused = live_.zeros(flags);
    bool* live = nullptr;
    for (Index first = 0; first < heads.size(); first += sharing) {
      const Span own{mask_of[first], mask_of[first + sharing - 1] + 1};
      const bool as_before = is_as_before(first);
      if (!as_before) live = std::exchange(unused, unused + heads[first].n());
      for (Index mask = own.begin; mask < own.end && !as_before; ++mask) {
        if (tile_rows[mask] > 0) scanned_[mask].mark_live(live);
      }
      for (Index at = first; at < first + sharing; ++at) heads[at].masks.live = live;
    }
  }

 private:
  static bool have_same_masks(const Head& a, const Head& b) {
    return a.masks.boolean.data == b.masks.boolean.data &&
           a.masks.additive.data == b.masks.additive.data && a.m() == b.m() && a.n() == b.n() &&
           a.band.lowest == b.band.lowest && a.band.highest == b.band.highest;
  }

  FixedArray<ScannedMask> scanned_;
  Buffer<bool> live_;
};

}  // namespace fastrope::FASTROPE_DETAIL

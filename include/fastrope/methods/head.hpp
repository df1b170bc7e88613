// One query head's problem, with every option resolved: what a method is given.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "fastrope/core/lag_bias.hpp"
#include "fastrope/core/lags.hpp"
#include "fastrope/core/rows.hpp"
#include "fastrope/methods/masks.hpp"
#include "fastrope/methods/value_bounds.hpp"
#include "fastrope/position/rotator.hpp"
#include "fastrope/position/support_graph.hpp"

namespace fastrope::FASTROPE_DETAIL {

inline constexpr double log2_e = 1.4426950408889634;
inline constexpr double ln_2 = 0.6931471805599453;

/// Which of the caller's heads this is.
struct HeadId {
  Index batch = 0;  // the sequence, which is the batch entry unless sequences are packed
  Index query_head = 0;
  Index key_head = 0;
  Index heads_per_key = 1;  // this many neighbouring query heads share a key head
  Index first_query = 0;    // the indices of query 0 and key 0 in their sequence; see Cut
  Index first_key = 0;
  Index part = 0;  // which block of its queries, where each block has keys of its own
};

/// Where the results go. A head that is only planned has the type of its rows, and no addresses.
struct HeadOutput {
  OutputRows rows;
  bool wants_log_sum = false;

  double* log_sum_exp = nullptr;
  double* log_sum_residual = nullptr;  // zeros to begin with
};

/// What causality and the windows leave: query i sees key j if lowest ≤ i − j ≤ highest.
struct LagBand {
  Index lowest = 0;
  Index highest = -1;
  Index offset = 0;           // the lag is i − j + offset
  bool earlier_keys = false;  // of a stream: every query also sees keys that are already summed
};

/// What is left of some rows of m queries, and of n keys, without the queries that see no key and
/// the keys that no query sees. No method reads those, so they may hold anything.
struct Cut {
  Span queries;
  Span keys;
  LagBand band;  // with i and j counted from the first that are left

  Cut(Span rows, Index n, const LagBand& whole) {
    const Span seeing = Span{whole.lowest, n + whole.highest}.within(rows);
    if (whole.lowest > whole.highest || seeing.size() == 0 || n == 0) return;
    queries = seeing;
    keys = Span{queries.begin - whole.highest, queries.end - whole.lowest}.within({0, n});
    const Index shift = keys.begin - queries.begin;
    band.lowest = std::max(whole.lowest + shift, 1 - keys.size());
    band.highest = std::min(whole.highest + shift, queries.size() - 1);
    band.offset = whole.offset - shift;
  }
};

/// The paper's W: a rotation of each token to its position, or a table by lag.
struct HeadWeights {
  bool is_rotary = true;
  TokenPositions queries;
  TokenPositions keys;
  const SupportGraph* support = nullptr;  // if rotary, only once the head is planned
  Rows table;                             // if not rotary: row r is W at i − j = band.lowest + r
};

/// What happens to qᵀWk on its way to the softmax, masks apart.
struct LogitTerms {
  double scale = 1;
  double soft_cap = 0;  // 0 is none
  const LagBias* bias = nullptr;
  double bias_offset = 0;  // its largest value at a visible lag; the kernel takes that off
  /// Under a bias on a grid, unless negative: a query sees only the keys that are at most this many
  /// cells away along every axis. Only `tiled` takes that, in the heads of within_reach().
  Index reach = -1;
  double sink = -infinity;
};

struct Head {
  HeadId id;
  Rows q;
  Rows k;
  Rows v;
  HeadOutput output;
  LagBand band;
  HeadWeights weights;
  LogitTerms logits;
  HeadMasks masks;
  ValueBounds value_bounds;
  double work_share = 0;  // of the whole call, for reporting progress

  Index m() const { return q.count; }
  Index n() const { return k.count; }
  Index d() const { return q.width; }
  Index dv() const { return v.width; }
  Index lags() const { return band.highest - band.lowest + 1; }
  LagRange lag_range() const { return {band.lowest + band.offset, band.highest + band.offset}; }
  /// Whether a mask or a bias adds to the logits.
  bool has_terms() const { return masks.any() || logits.bias != nullptr; }
  bool has_double() const {
    constexpr ScalarType wide = ScalarType::float64;
    return q.type == wide || k.type == wide || v.type == wide || output.rows.type == wide;
  }
  HeadBias bias() const { return bias_of_head(*logits.bias, id.query_head); }
  /// Null unless the head has a bias on one.
  const Grid* grid() const { return logits.bias != nullptr ? bias().grid : nullptr; }
  /// The lag at which the bias of query i and key j is.
  Index bias_lag(Index i, Index j) const {
    const Grid* const cells = grid();
    if (cells == nullptr) return i - j + band.offset;
    return cells->place(id.first_query + i) - cells->place(id.first_key + j);
  }
  /// Sets bias_offset, once the head has its bias and its band.
  void find_bias_offset() {
    if (logits.bias == nullptr || lags() == 0) return;
    logits.bias_offset = bias().largest(lag_range().first, lag_range().last);
  }

  /// False for a query from which the masks hide every key. It may hold anything.
  bool sees_keys(Index row) const { return masks.offset(row) > -infinity; }
  bool shares_keys(const Head& other) const {
    return id.batch == other.id.batch && id.key_head == other.id.key_head &&
           id.part == other.id.part;
  }

  /// The keys that causality and the windows leave to the queries first, …, last.
  Span keys_of(Index first, Index last) const {
    return Span{first - band.highest, last - band.lowest + 1}.within({0, n()});
  }
  Span keys_of(Index row) const { return keys_of(row, row); }

  /// How many pairs of a query and a key they leave.
  [[gnu::noinline]] double pairs() const {
    const auto triangle = [](Index side) {
      const auto length = static_cast<double>(std::max<Index>(side, 0));
      return length * (length + 1) / 2;
    };
    const auto up_to = [&](Index x) {
      return triangle(x + n()) - triangle(x + n() - m()) - triangle(x) + triangle(x - m());
    };
    return std::max(up_to(band.highest) - up_to(band.lowest - 1), 0.0);
  }
};

/// A head on a grid in which every query sees its own cell, with only the pairs that are at most
/// `reach` cells apart along every axis.
inline Head within_reach(const Head& whole, Index reach) {
  const Grid& grid = *whole.grid();
  const Index farthest =
      grid.token_of({std::min(reach, grid.depth - 1), std::min(reach, grid.height - 1),
                     std::min(reach, grid.width - 1)});
  Head head = whole;
  head.logits.reach = reach;
  head.band.lowest = std::max(whole.band.lowest, -farthest);
  head.band.highest = std::min(whole.band.highest, farthest);
  const Index skipped = head.band.lowest - whole.band.lowest;
  if (!head.weights.is_rotary)
    head.weights.table = whole.weights.table.rows({skipped, skipped + head.lags()});
  return head;
}

/// Whether reading the keys is most of the work, as in decoding. It is then the keys, not the rows,
/// that are shared out between threads, and the results take no more memory than the values do.
inline bool has_few_queries(Index rows, Index keys, Index heads_per_key) {
  return rows <= 16 || (rows <= 128 && 4 * rows * heads_per_key <= keys);
}

inline bool has_few_queries(const Head& head, Index rows) {
  return has_few_queries(rows, head.n(), head.id.heads_per_key);
}

/// Whether a head is so short that setting it up can take as long as computing it. All its keys
/// then make one block.
inline bool is_short(Index queries, Index keys) {
  return queries <= keys_per_block && keys <= keys_per_block;
}

}  // namespace fastrope::FASTROPE_DETAIL

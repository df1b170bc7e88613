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

namespace fastrope::detail {

inline constexpr double log2_e = 1.4426950408889634;
inline constexpr double ln_2 = 0.6931471805599453;

/// Which of the caller's heads this is.
struct HeadId {
  Index batch = 0;  // the sequence, which is the batch entry unless sequences are packed
  Index query_head = 0;
  Index key_head = 0;
  Index heads_per_key = 1;  // this many neighbouring query heads share a key head
  Index first_query = 0;    // the indices of query 0 and key 0 in their sequence; see Call
  Index first_key = 0;
  Index part = 0;    // which block of its queries, where each block has keys of its own
  Index report = 0;  // where its report goes
};

/// Where the results go. A head that is only planned has the type of its rows, and no addresses.
struct HeadOutput {
  OutputRows rows;
  bool wants_log_sum = false;
  bool is_staged = false;  // the caller sees none of it until the whole call has passed its checks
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

}  // namespace fastrope::detail

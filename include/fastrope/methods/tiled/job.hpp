// What the tiled kernel is asked to do, and what it finds out on the way.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/head.hpp"

namespace fastrope::detail {

/// Upper bounds on the tokens of a head, after rotation. NaN if an entry is.
struct TokenBounds {
  double query_norm = 0;
  double key_norm = 0;
  double value = 0;  // on any entry of V

  static void raise(double& bound, double other) {
    if (!(other <= bound) && !std::isnan(bound)) bound = other;
  }

  void cover(const TokenBounds& other) {
    raise(query_norm, other.query_norm);
    raise(key_norm, other.key_norm);
    raise(value, other.value);
  }
};

/// A bound on a norm, from a sum of this many squares in Real: it allows for their rounding, and
/// for squares too small to show.
template <class Real>
double norm_from_squares(Real squares, Index count) {
  const auto terms = static_cast<double>(count + 16);
  return std::sqrt(static_cast<double>(squares) * (1 + 2 * terms * unit_roundoff<Real>)+terms *
                   static_cast<double>(std::numeric_limits<Real>::min()));
}

struct TiledFindings {
  TokenBounds read;      // of the tokens that were read, if they had not been surveyed
  double top_logit = 0;  // the largest magnitude of a row's reference, with its terms, in base e
  double dropped = 0;    // sparse: bounds what dropping keys did to any output entry
  double largest_output = 0;  // bounds the results, if no survey has; NaN if one is
  double pairs = 0;           // whose logit was computed
  double dropped_pairs = 0;

  void cover(const TiledFindings& other) {
    read.cover(other.read);
    top_logit = std::max(top_logit, other.top_logit);
    TokenBounds::raise(dropped, other.dropped);
    pairs += other.pairs;
    dropped_pairs += other.dropped_pairs;
  }
};

/// So few rows do not repay packing the keys and values, which are then read as they are stored.
inline constexpr Index most_slots_in_place = 2 * quad;

/// The same rows of neighbouring heads that share their keys and values.
struct TiledJob {
  const Head* head = nullptr;  // the first
  Index heads = 1;
  const Index* rows = nullptr;     // rising; null is all
  Index count = 0;                 // of the rows
  const double* centre = nullptr;  // to take off the values while summing; not if in place
  double work_share = 0;           // of the whole call, for reporting progress
  /// If the tokens have been surveyed. Without that, every key that a query sees is read.
  const TokenBounds* surveyed = nullptr;
  double weight_norm = 1;       // bounds the 2-norm of |W_t|
  double sparse_tolerance = 0;  // > 0 lets keys be dropped

  Index row(Index at) const { return rows != nullptr ? rows[at] : at; }
  Span keys_of(Span part) const { return head->keys_of(row(part.begin), row(part.end - 1)); }

  bool reads_in_place() const {
    return heads * count <= most_slots_in_place && head->weights.is_rotary && centre == nullptr;
  }
  /// Whether values may be left unread, on the caller's word about their size.
  bool trusts_value_bounds() const {
    return sparse_tolerance > 0 && surveyed == nullptr && reads_in_place() &&
           head->value_bounds.any();
  }

  /// Bounds scale · Σ |q||W||k|.
  double logit_bound(const TokenBounds& tokens) const {
    return std::abs(head->logits.scale) * tokens.query_norm * tokens.key_norm * weight_norm;
  }
};

/// Some rows of a job, against one of `splits` parts of their keys.
struct TiledTask {
  const TiledJob* job = nullptr;
  Span part;  // of the job's rows
  Index split = 0;
  Index splits = 1;

  /// A slot is one row of one head; the rows of a head are adjacent.
  Index slots() const { return job->heads * part.size(); }
  const Head& head_of(Index slot) const { return job->head[slot / part.size()]; }
  Index row_of(Index slot) const { return job->row(part.begin + slot % part.size()); }
};

}  // namespace fastrope::detail

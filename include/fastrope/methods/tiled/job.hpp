// What the tiled kernel is asked to do, and what it finds out on the way.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "fastrope/core/tolerance.hpp"
#include "fastrope/methods/head.hpp"

namespace fastrope::FASTROPE_DETAIL {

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
  double dropped = 0;    // bounds what a filter did to any output entry
  double largest_output = 0;  // bounds the results, if no survey has; NaN if one is
  double pairs = 0;           // whose logit was computed
  double dropped_pairs = 0;

  void cover(const TiledFindings& other) {
    read.cover(other.read);
    top_logit = std::max(top_logit, other.top_logit);
    TokenBounds::raise(dropped, other.dropped);
    TokenBounds::raise(largest_output, other.largest_output);
    pairs += other.pairs;
    dropped_pairs += other.dropped_pairs;
  }
};

/// So few rows do not repay packing the keys and values, which are then read as they are stored.
inline constexpr Index most_rows_in_place = 2 * quad;

template <class Real>
class KeyFilter;

/// Makes the KeyFilter of one worker.
struct KeyFilters {
  Owned<KeyFilter<float>> (*in_float)();
  Owned<KeyFilter<double>> (*in_double)();
};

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
  double weight_norm = 1;               // bounds the 2-norm of |W_t|
  const KeyFilters* filters = nullptr;  // if keys may be dropped
  Tolerance tolerance;                  // for the filters
  double* row_errors = nullptr;  // if not null, gets each row's `dropped`, in place of the findings
  Index task_growth = 1;         // its tasks may have this many times the usual rows
  bool is_short = false;         // a ShortBlock computes it, not a QueryBlock

  /// Every row of one head.
  static TiledJob of(const Head& head) {
    TiledJob job;
    job.head = &head;
    job.count = head.m();
    return job;
  }

  Index row(Index at) const { return rows != nullptr ? rows[at] : at; }
  Span keys_of(Span part) const { return head->keys_of(row(part.begin), row(part.end - 1)); }

  bool has_filter() const { return filters != nullptr; }
  bool reads_in_place() const {
    return heads * count <= most_rows_in_place && head->weights.is_rotary && centre == nullptr &&
           !is_short;
  }
  /// Whether values may be left unread, on the caller's word about their size.
  bool trusts_value_bounds() const {
    return has_filter() && surveyed == nullptr && reads_in_place() && head->value_bounds.any();
  }

  /// Bounds scale · Σ |q||W||k|.
  double logit_bound(const TokenBounds& tokens) const {
    return std::abs(head->logits.scale) * tokens.query_norm * tokens.key_norm * weight_norm;
  }
};

/// Calls visit(run) for each run of these keys that has none of the rising `outliers` in it.
template <class Visit>
void for_each_run_between(const std::vector<Index>& outliers, Span keys, const Visit& visit) {
  auto outlier = std::lower_bound(outliers.begin(), outliers.end(), keys.begin);
  for (Index first = keys.begin; first < keys.end;) {
    const Index end = outlier != outliers.end() ? std::min(*outlier++, keys.end) : keys.end;
    if (end > first) visit(Span{first, end});
    first = end + 1;
  }
}

/// Some rows of a job, against one of `splits` parts of their keys.
struct TiledTask {
  const TiledJob* job = nullptr;
  Span part;  // of the job's rows
  Index split = 0;
  Index splits = 1;

  /// A task row is one row of one head; the rows of a head are adjacent.
  Index task_rows() const { return job->heads * part.size(); }
  const Head& head_of(Index task_row) const {
    return job->head[job->heads == 1 ? 0 : task_row / part.size()];
  }
  Index row_of(Index task_row) const {
    return job->row(part.begin + (job->heads == 1 ? task_row : task_row % part.size()));
  }

  /// Calls visit(head, its rows, the task rows before them) for each head that has some of these
  /// task rows. The job must have all rows, not a list of them.
  template <class Visit>
  void for_each_run(Span rows, const Visit& visit) const {
    const Head* head = &head_of(rows.begin);
    for (Index done = 0, i = row_of(rows.begin); done < rows.size(); ++head, i = part.begin) {
      const Span run{i, std::min(part.end, i + rows.size() - done)};
      visit(*head, run, done);
      done += run.size();
    }
  }
};

}  // namespace fastrope::FASTROPE_DETAIL

// Everything that a caller can ask of an attention call.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <functional>
#include <optional>
#include <vector>

#include "fastrope/core/lag_bias.hpp"
#include "fastrope/core/report.hpp"
#include "fastrope/core/threading.hpp"
#include "fastrope/core/view.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {

/// An aggregate that may gain members at its end. Query i and key j are at the lag
/// t = i + query_offset − j. Their logit is scaled, then soft-capped, then biased and masked.
struct Options {
  /// Keeps t ≥ 0.
  bool causal = false;
  /// The largest absolute error in any output entry. 0 asks for exact, unless there is a
  /// relative_tolerance.
  double tolerance = 0;
  /// A forced method that does not apply or cannot meet the tolerance throws.
  Method method = Method::automatic;
  /// Default 1/√d.
  std::optional<double> scale{};
  /// Default n − m, with n the batch entry's key length: the queries are its newest tokens.
  std::optional<Index> query_offset{};
  /// 0 is all.
  int threads = 0;

  /// Keeps t ≤ left_window: the query's own position and that many before it.
  std::optional<Index> left_window{};
  /// Keeps t ≥ −right_window: the query's own position and that many after it.
  std::optional<Index> right_window{};
  /// One for each batch entry. Keys from that index on are padding and are never read.
  std::vector<Index> key_lengths{};
  /// bool, of shape (batch, query heads, m, n), true where the query may see the key. Any of the
  /// first three extents may be 1, to repeat it.
  std::optional<ConstTensorView> mask{};
  /// Floating point, shaped like `mask`, added to the logits. −∞ masks a key.
  std::optional<ConstTensorView> additive_mask{};
  /// Added to the logits by head and lag.
  std::optional<LagBias> lag_bias{};
  /// Replaces x by soft_cap · tanh(x / soft_cap). 0 is none.
  std::optional<double> soft_cap{};
  /// One for each query head: a logit that joins every row sum and has no value. −∞ is no sink.
  std::vector<double> sink_logits{};

  /// Positions that Rotary turns the queries by, in place of i + query_offset: m of them, or
  /// batch · m, for each of its axes in turn. They do not change the lags of masks and biases.
  std::vector<Index> query_positions{};
  /// The same for keys, in place of j: n of them, or batch · n.
  std::vector<Index> key_positions{};
  /// K has been through rotate() already. Q has not. key_positions then only says where the keys
  /// are; if they do not end at n − 1, query_positions or query_offset must say where the queries
  /// are.
  bool keys_rotated = false;

  /// Also return each row's log-sum-exp.
  bool log_sum_exp = false;
  /// Bytes of working memory that fft or low_rank may take for a head.
  std::size_t memory_limit = limits::default_memory;
  /// Called on the calling thread with the share done, rising to 1. Return false to cancel: the
  /// call then throws Cancelled, and a batched call's output is partly written.
  std::function<bool(double)> progress{};
  /// Overrides the choice of kernels, for tests and measurements.
  InstructionSet instruction_set = InstructionSet::automatic;
  /// Runs the work on the host's threads, in at most `threads` jobs at a time.
  ParallelFor parallel_for{};

  /// A promise that no entry of V is larger in magnitude. With it, a step of decoding by
  /// Method::sparse need not read the values of the keys that it drops. A call that notices a
  /// larger one throws; if an unread one is k times too large, the error may be k times the bound.
  std::optional<double> value_bound{};
  /// The same promise for each value, as bound_values() writes it, which lets more keys be dropped.
  /// Floating point, of shape (batch, key heads, n, 1); any of the extents may be 1, to repeat it.
  std::optional<ConstTensorView> value_bounds{};

  /// Packs sequences into a batch of one: sequence s has the tokens of Q and of the output from
  /// query_starts[s] up to query_starts[s + 1]. The starts go from 0 to the number of tokens. Each
  /// sequence is a problem of its own, and stands for a batch entry in lengths and reports.
  std::vector<Index> query_starts{};
  /// The same for K and V.
  std::vector<Index> key_starts{};
  /// One for each sequence, which takes it as its m. Later queries are padding: they are never
  /// read, and their rows are zeros.
  std::vector<Index> query_lengths{};
  /// The pages of each sequence in order: row-major, sequences × the most pages of any. K, V and
  /// value_bounds then have the shape (pages, heads, tokens of a page, coordinates), and
  /// key_lengths is required. Entries past a sequence's length are never read, nor are those of
  /// pages that causality or a window hides from every query.
  std::vector<Index> page_table{};

  /// Adds this share of the largest |V| to a head's tolerance. That is the largest magnitude in the
  /// values of its key head, over the keys that some query sees. 0.01 suits pretrained models.
  double relative_tolerance = 0;
};

}  // namespace FASTROPE_RELEASE

namespace FASTROPE_DETAIL {

/// The default options, on the caller's threads.
inline Options options_with(const Threading& threading) {
  Options options;
  options.threads = threading.threads;
  options.parallel_for = threading.parallel_for;
  return options;
}

inline double default_scale(Index d) {
  return 1 / std::sqrt(static_cast<double>(std::max<Index>(d, 1)));
}

}  // namespace FASTROPE_DETAIL
}  // namespace fastrope

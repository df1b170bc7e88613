// The methods, and what a call says about the one it chose.
#pragma once

#include <Eigen/Core>
#include <cstddef>
#include <string>
#include <vector>

#include "fastrope/detail/simd/instruction_set.hpp"

namespace fastrope {

enum class Method { automatic, naive, tiled, fft, low_rank, sparse };

inline const char* to_string(Method method) {
  switch (method) {
    case Method::automatic:
      return "automatic";
    case Method::naive:
      return "naive";
    case Method::tiled:
      return "tiled";
    case Method::fft:
      return "fft";
    case Method::low_rank:
      return "low_rank";
    case Method::sparse:
      return "sparse";
  }
  return "unknown";
}

/// What ran on one head. May gain members at its end.
struct Report {
  Method method = Method::tiled;
  /// No output entry, nor log-sum-exp, is off by more. 0 for naive and tiled, whose only error is
  /// rounding.
  double error_bound = 0;
  /// Bounds |logit|, before any soft cap or bias. For fft and low_rank it bounds the logits that
  /// the polynomial saw: centred, and without the outlying keys and queries.
  double logit_bound = 0;
  int degree = 0;        ///< Of the polynomial; 0 for the exact methods.
  Index terms = 0;       ///< Monomials in the expansion; 0 for the exact methods.
  Index exact_rows = 0;  ///< Rows that fft or low_rank computed exactly; 0 for the exact methods.
  std::string reason;    ///< Why this method, in one sentence.
  Index exact_keys = 0;  ///< Outlying keys that fft or low_rank kept out of the polynomial.
  InstructionSet instruction_set = InstructionSet::portable;
  /// The proved worst case of an exact method's rounding, in any output entry and log-sum-exp.
  /// For sparse it is the part of error_bound that is rounding. 0 for fft and low_rank.
  double rounding_bound = 0;
  /// For sparse: the share of the pairs of a query and a key whose value went into the output. 1
  /// for the other methods, and in a Plan.
  double kept_share = 1;
};

/// The decision for one head, without the run. The run's error_bound is at most this one;
/// exact_rows is an estimate.
struct Plan : Report {
  std::size_t memory = 0;  ///< Bytes of working memory, beyond input and output.
};

/// What a single-head call returns. May gain members at its end.
template <class Scalar>
struct Result {
  Eigen::Matrix<Scalar, Eigen::Dynamic, Eigen::Dynamic> output;  ///< m × dv
  Report report;
  /// m natural logarithms of the row sums if Options::log_sum_exp, else empty. −∞ where a row has
  /// neither a key nor a sink.
  Eigen::VectorXd log_sum_exp;
  /// What rounding each log_sum_exp to a double lost, which merging needs where a mask such as the
  /// lowest float dwarfs the logits. Empty counts as zeros. In case the caller has changed
  /// log_sum_exp, so does another length, or an entry not below the last place of its log_sum_exp.
  Eigen::VectorXd log_sum_exp_residual{};
};

/// What a batched call returns beside its output. May gain members at its end. With packed queries,
/// there are reports for each sequence, and the log-sum-exps follow Q: row i of head h is at
/// h · (all tokens) + i.
struct BatchResult {
  std::vector<Report> reports;  ///< Query head h of batch entry b is at b · heads + h.
  Eigen::VectorXd log_sum_exp;  ///< As in Result; row i of that head is at (b · heads + h) · m + i.
  Eigen::VectorXd log_sum_exp_residual{};  ///< As in Result, and laid out as log_sum_exp is.
};

}  // namespace fastrope

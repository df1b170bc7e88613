// The methods, and what a call says about the one it chose.
#pragma once

#include <algorithm>
#include <cstddef>
#include <string>
#include <utility>
#include <vector>

#include "fastrope/detail/buffer.hpp"
#include "fastrope/detail/eigen.hpp"
#include "fastrope/detail/simd/instruction_set.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {

enum class Method { automatic, naive, tiled, fft, low_rank, sparse, quantized };

}  // namespace FASTROPE_RELEASE

namespace FASTROPE_DETAIL {
/// In the order of Method.
inline constexpr const char* method_names[] = {"automatic", "naive",  "tiled",    "fft",
                                               "low_rank",  "sparse", "quantized"};
inline constexpr Index method_count = sizeof method_names / sizeof *method_names;
}  // namespace FASTROPE_DETAIL

inline namespace FASTROPE_RELEASE {

inline const char* to_string(Method method) {
  const auto at = static_cast<Index>(method);
  return at >= 0 && at < detail::method_count ? detail::method_names[at] : "unknown";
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
  Index exact_rows = 0;  ///< Rows that fft, low_rank or quantized computed exactly; else 0.
  std::string reason;    ///< Why this method, in one sentence.
  Index exact_keys = 0;  ///< Outlying keys that fft or low_rank kept out of the polynomial.
  InstructionSet instruction_set = InstructionSet::portable;
  /// The proved worst case of an exact method's rounding, in any output entry and log-sum-exp.
  /// For sparse and quantized it is the part of error_bound that is rounding. 0 for fft and
  /// low_rank.
  double rounding_bound = 0;
  /// For sparse and quantized: the share of the pairs of a query and a key whose value went into
  /// the output. 1 for the other methods, and in a Plan.
  double kept_share = 1;
};

/// The decision for one head, without the run. The run's error_bound is at most this one;
/// exact_rows is an estimate, and if far more rows miss than it says, the run takes a higher
/// degree.
struct Plan : Report {
  std::size_t memory = 0;  ///< Bytes of working memory, beyond input and output.
};

inline namespace FASTROPE_EIGEN {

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

}  // namespace FASTROPE_EIGEN

}  // namespace FASTROPE_RELEASE

namespace FASTROPE_DETAIL {

/// A BatchResult as the engine makes it, which must not allocate an Eigen vector.
struct Outcomes {
  std::vector<Report> reports;
  Buffer<double> log_sums;
  Buffer<double> residuals;
};

/// A BatchResult as the engine reads it.
struct OutcomesView {
  const std::vector<Report>& reports;
  Index rows;
  const double* log_sums;
  const double* residuals;  // null counts as zeros
};

inline namespace FASTROPE_EIGEN {

inline void copy_to(Eigen::VectorXd& vector, const Buffer<double>& entries) {
  allocate(vector, entries.size());
  std::copy_n(entries.data(), entries.size(), vector.data());
}

inline BatchResult result_of(Outcomes outcomes) {
  BatchResult result{std::move(outcomes.reports), {}};
  copy_to(result.log_sum_exp, outcomes.log_sums);
  copy_to(result.log_sum_exp_residual, outcomes.residuals);
  return result;
}

/// `result` is a Result or a BatchResult.
template <class AnyResult>
OutcomesView outcomes_of(const std::vector<Report>& reports, const AnyResult& result) {
  const bool has_residuals = result.log_sum_exp_residual.size() == result.log_sum_exp.size();
  return {reports, result.log_sum_exp.size(), result.log_sum_exp.data(),
          has_residuals ? result.log_sum_exp_residual.data() : nullptr};
}

inline OutcomesView outcomes_of(const BatchResult& result) {
  return outcomes_of(result.reports, result);
}

}  // namespace FASTROPE_EIGEN
}  // namespace FASTROPE_DETAIL
}  // namespace fastrope

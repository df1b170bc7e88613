// The backward pass of a Problem, and ways to judge it.
#pragma once

#include <algorithm>

#include "fastrope/attention/backward.hpp"
#include "support/problem.hpp"

namespace support {

using Gradients = fastrope::Gradients<double>;

/// An upstream gradient that follows the turned queries, which puts dV far from that of plain
/// averaging. Every entry is a float.
inline Eigen::MatrixXd upstream_of(const Problem& problem) {
  const Index offset = problem.options.query_offset.value_or(problem.k.rows() - problem.q.rows());
  const Eigen::MatrixXd queries =
      problem.general ? problem.q : turned(problem.q, problem.rope, offset);
  Eigen::MatrixXd upstream(problem.q.rows(), problem.v.cols());
  for (Index c = 0; c < upstream.cols(); ++c) {
    for (Index i = 0; i < upstream.rows(); ++i)
      upstream(i, c) = (queries(i, c % queries.cols()) < 0 ? -0.75 : 1) + 0.125 * double(i % 3);
  }
  return upstream;
}

/// `upstream` with a gradient by the log-sum-exp as one more column.
inline Eigen::MatrixXd with_d_log_sum_exp(Eigen::MatrixXd upstream) {
  upstream.conservativeResize(upstream.rows(), upstream.cols() + 1);
  for (Index i = 0; i < upstream.rows(); ++i)
    upstream(i, upstream.cols() - 1) = 1.5 - 0.75 * double(i % 4);
  return upstream;
}

/// Asks for every gradient that the problem has. If `upstream` has one column more than V, that is
/// the gradient by the log-sum-exp.
template <class Scalar>
Gradients gradients_as(const Problem& problem, const Eigen::MatrixXd& upstream,
                       fastrope::Method method) {
  fastrope::Options options = problem.options;
  options.method = method;
  fastrope::GradientRequest request;
  request.table = problem.general.has_value();
  request.lag_bias = options.lag_bias && options.lag_bias->last_lag() < fastrope::limits::position;
  request.sink_logits = !options.sink_logits.empty();
  const Matrix<Scalar> q = problem.q.cast<Scalar>();
  const Matrix<Scalar> k = problem.k.cast<Scalar>();
  const Matrix<Scalar> v = problem.v.cast<Scalar>();
  const Matrix<Scalar> g = upstream.leftCols(problem.v.cols()).cast<Scalar>();
  for (Index i = 0; i < upstream.rows() && upstream.cols() > v.cols(); ++i)
    request.d_log_sum_exp.push_back(upstream(i, v.cols()));
  const auto found = fastrope::rope_attention_backward(
      q, k, v, g, problem.general ? fastrope::WeightsRef(*problem.general) : problem.rope, options,
      request);
  return {found.dQ.template cast<double>(),
          found.dK.template cast<double>(),
          found.dV.template cast<double>(),
          found.report,
          found.d_table,
          found.d_sink_logits,
          found.d_lag_bias};
}

inline Gradients gradients_of(const Problem& problem, const Eigen::MatrixXd& upstream,
                              fastrope::Method method, bool in_float = false) {
  return in_float ? gradients_as<float>(problem, upstream, method)
                  : gradients_as<double>(problem, upstream, method);
}

/// The largest difference in dQ, dK or dV.
inline double distance(const Gradients& a, const Gradients& b) {
  return std::max({max_error(a.dQ, b.dQ), max_error(a.dK, b.dK), max_error(a.dV, b.dV)});
}

/// In magnitude. Infinite if there is a NaN.
inline double largest_of(const Eigen::MatrixXd& matrix) {
  return max_error(matrix, Eigen::MatrixXd(Eigen::MatrixXd::Zero(matrix.rows(), matrix.cols())));
}

/// How far the gradients of plain averaging are from the true ones, in whichever of the three they
/// come closest. Averaging is attention with a scale of 0.
inline double averaging_error(Problem problem, const Eigen::MatrixXd& upstream,
                              const Gradients& truth) {
  problem.options.scale = 0;
  problem.options.tolerance = 0;
  const Gradients plain = gradients_of(problem, upstream, fastrope::Method::tiled, true);
  return std::min({max_error(plain.dQ, truth.dQ), max_error(plain.dK, truth.dK),
                   max_error(plain.dV, truth.dV)});
}

}  // namespace support

// One sequence split over the ranks of an MPI communicator. Optional: nothing else includes this.
#pragma once

#include <mpi.h>

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <string>
#include <utility>

#include "fastrope/attention/rope_attention.hpp"
#include "fastrope/attention/streaming.hpp"
#include "fastrope/expansion/monomials.hpp"
#include "fastrope/extensions/mpi/reduction.hpp"
#include "fastrope/extensions/mpi/ring.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {

inline namespace FASTROPE_EIGEN {

/// This rank's rows. The report's bounds hold on all ranks.
template <class Scalar>
struct DistributedResult : Result<Scalar> {
  std::size_t bytes_sent = 0;  ///< The payload this rank handed to MPI.
};

}  // namespace FASTROPE_EIGEN

}  // namespace FASTROPE_RELEASE

namespace FASTROPE_DETAIL {

/// Why the ranks should not reduce states, or nothing. The same on every rank.
inline std::string against_reduction(const SliceLayout& layout, Index d, Index dv,
                                     const Rotary& rope, const Options& options) {
  if (options.method == Method::tiled) return "the caller asked for this method";
  if (layout.bounds.tolerance == 0) return "a tolerance of 0 asks for the exact result";
  if (options.left_window || options.right_window || options.soft_cap.value_or(0) != 0 ||
      options.log_sum_exp) {
    return "states carry no windows, soft cap or log-sum-exp";
  }
  if (options.method == Method::low_rank) return {};
  const StreamEstimate sizing = estimate_stream(d, rope, layout.bounds);
  // For each token, the reduction makes up to three passes over the features in double, each at
  // half the speed of float. The ring computes half a row of logits or more.
  const double reduction =
      6 * static_cast<double>(monomial_count(d, sizing.degree)) * static_cast<double>(dv + 3);
  const double ring = static_cast<double>(layout.starts.back()) * static_cast<double>(d + dv + 12);
  if (reduction < ring) return {};
  return text("no expansion for logits of up to ", sizing.logit_bound,
              " is cheaper than the exact kernel at this length");
}

inline void check_mpi(MPI_Comm communicator) {
  int started = 0;
  int ended = 0;
  MPI_Initialized(&started);
  MPI_Finalized(&ended);
  if (started == 0 || ended != 0)
    fail("MPI is not running; call between MPI_Init and MPI_Finalize");
  if (communicator == MPI_COMM_NULL)
    fail("communicator is MPI_COMM_NULL; it must hold the calling rank");
  int between_groups = 0;
  MPI_Comm_test_inter(communicator, &between_groups);
  if (between_groups != 0) fail("communicator is an intercommunicator; it must be of one group");
}

}  // namespace FASTROPE_DETAIL

inline namespace FASTROPE_RELEASE {

/// Self-attention over one sequence, of which each rank passes the next slice: Q, K and V with the
/// same number of rows, which may be 0. Collective; only the calling thread uses MPI.
///
/// Bounded input takes a scan of streaming states, whose size does not depend on the length. Other
/// input is exact, and each key crosses the ring once. Takes the options causal, both tolerances,
/// method, scale, the windows, soft_cap and log_sum_exp, which must be the same on all ranks, and
/// threads, parallel_for, memory_limit and instruction_set. The element type must be the same on
/// all too. Throws as rope_attention does, on all ranks alike.
template <auto... Parts, class Queries, class Keys, class Values>
DistributedResult<typename Queries::Scalar> distributed_rope_attention(
    Toolkit<Parts...> tools, MPI_Comm communicator, const Eigen::DenseBase<Queries>& Q,
    const Eigen::DenseBase<Keys>& K, const Eigen::DenseBase<Values>& V, const Rotary& rope,
    const Options& options = {}) {
  using Scalar = typename Queries::Scalar;
  const detail::DefaultArithmetic arithmetic;
  detail::check_mpi(communicator);
  detail::MpiTeam team(communicator);
  detail::Slice<Scalar> slice;
  team.together([&] {
    detail::check_distributed_options(options);
    detail::require_one_axis(rope, "distributed_rope_attention");
    if (Q.rows() != K.rows())
      detail::fail("Q has ", Q.rows(), " rows (tokens); a slice needs as many as K, ", K.rows());
    slice = {Q.derived(), K.derived(), V.derived()};
    Options checks = options;
    checks.method = Method::tiled;
    plan_attention(tools, slice.q, slice.k, slice.v, rope, checks);
  });
  detail::check_agreement(team, Q.cols(), V.cols(), detail::scalar_type_of<Scalar>(), rope,
                          options);
  const detail::SliceLayout layout(team, slice, options);

  DistributedResult<Scalar> result;
  Result<Scalar>& rows = result;
  const bool forced = options.method == Method::low_rank;
  constexpr bool has_low_rank =
      (detail::methods_in<Parts...> & detail::bit_of(Method::low_rank)) != 0;
  std::string reason = has_low_rank
                           ? detail::against_reduction(layout, Q.cols(), V.cols(), rope, options)
                           : "the toolkit has no low_rank";
  if (forced && !reason.empty())
    detail::fail<MethodUnavailable>("options.method is low_rank, which cannot run: ", reason);
  try {
    if constexpr (has_low_rank) {
      if (reason.empty())
        rows = detail::attend_by_reduction(detail::kernel_tools<detail::stream_kernels, Parts...>(),
                                           team, slice, layout, rope, options.causal);
    }
  } catch (const MethodUnavailable&) {
    if (forced) throw;
    reason = "the rounding of an expansion would exceed the tolerance";
  } catch (const LimitExceeded&) {
    if (forced) throw;
    reason = "the expansion would be past the limits";
  }
  if (!reason.empty()) {
    const auto attend = [&](const ConstTensorView& queries, const ConstTensorView& keys,
                            const ConstTensorView& values, const TensorView& output,
                            const Options& local) {
      return batched_rope_attention(tools, queries, keys, values, output, rope, local);
    };
    const auto merge = [](const TensorView& output, BatchResult& merged,
                          const ConstTensorView& part, const BatchResult& partial) {
      merge_batched_attention(output, merged, part, partial);
    };
    rows = detail::attend_by_ring(team, slice, layout, options, attend, merge);
  }
  result.report.rounding_bound = team.maximum(result.report.rounding_bound);
  result.report.error_bound = team.maximum(result.report.error_bound);
  result.report.logit_bound = team.maximum(result.report.logit_bound);
  result.report.reason = reason.empty()
                             ? "the logits are small enough for the ranks to exchange states alone"
                             : reason;
  result.bytes_sent = team.bytes_sent();
  return result;
}

/// The same with the default toolkit.
template <class Queries, class Keys, class Values>
DistributedResult<typename Queries::Scalar> distributed_rope_attention(
    MPI_Comm communicator, const Eigen::DenseBase<Queries>& Q, const Eigen::DenseBase<Keys>& K,
    const Eigen::DenseBase<Values>& V, const Rotary& rope, const Options& options = {}) {
  return distributed_rope_attention(toolkit<>, communicator, Q, K, V, rope, options);
}

}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

// Causality and windows as a Toeplitz matrix, and what else of Options an operator can hold.
#pragma once

#include <string_view>

#include "fastrope/core/lags.hpp"
#include "fastrope/operators/toeplitz.hpp"

namespace fastrope {
namespace detail {

/// Refuses the options that would change the logits other than by scale, offset and lag range.
inline VisibleLags operator_lags(std::string_view caller, Index m, Index n,
                                 const Options& options) {
  refuse_array_options(caller, options);
  refuse_options(caller, {{"soft_cap", has_soft_cap(options)}});
  require_between("the number of queries", m, 0, limits::tokens);
  require_between("the number of keys", n, 0, limits::tokens);
  check_lag_options(options);
  return {m, n, options};
}

}  // namespace detail

/// The m × n matrix that is 1 where query i sees key j and 0 elsewhere, by options.causal, the
/// windows and query_offset. Costs O(m + n). Throws InvalidArgument for an option out of range, or
/// one that masks, biases or caps in another way or sets positions.
template <class Scalar>
Toeplitz<Scalar> mask_operator(Index m, Index n, const Options& options) {
  const detail::VisibleLags lags = detail::operator_lags("mask_operator", m, n, options);
  detail::DenseVector<Scalar> generator = detail::DenseVector<Scalar>::Zero(lags.diagonals);
  if (lags.count > 0) generator.segment(lags.first - lags.corner, lags.count).setOnes();
  return Toeplitz<Scalar>::from_generator(m, n, generator);
}

}  // namespace fastrope

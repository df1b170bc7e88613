// Causality and windows as a Toeplitz matrix, and what else of Options an operator can hold.
#pragma once

#include <string_view>

#include "fastrope/core/lags.hpp"
#include "fastrope/core/option_table.hpp"
#include "fastrope/operators/toeplitz.hpp"

namespace fastrope {
namespace FASTROPE_DETAIL {

/// Refuses the options that would change the logits other than by scale, offset and lag range.
inline VisibleLags operator_lags(std::string_view caller, Index m, Index n, const Options& options,
                                 FeatureSet also_supported = {}) {
  // The last three ask nothing of a matrix.
  require_support(
      caller,
      also_supported.with({feature::query_offset, feature::windows, feature::log_sum_exp,
                           feature::progress, feature::host_threads}),
      options);
  require_between("the number of queries", m, 0, limits::tokens);
  require_between("the number of keys", n, 0, limits::tokens);
  check_options(options, {}, {feature::query_offset, feature::windows});
  return {m, n, options};
}

}  // namespace FASTROPE_DETAIL

inline namespace FASTROPE_RELEASE {

inline namespace FASTROPE_EIGEN {

/// The m × n matrix that is 1 where query i sees key j and 0 elsewhere, by options.causal, the
/// windows and query_offset. Costs O(m + n). Throws InvalidArgument for an option out of range, or
/// one that masks, biases or caps in another way or sets positions.
template <class Scalar>
Toeplitz<Scalar> mask_operator(Index m, Index n, const Options& options) {
  const detail::DefaultArithmetic arithmetic;
  const detail::VisibleLags lags = detail::operator_lags("mask_operator", m, n, options);
  const auto is_visible = [&lags](Index diagonal) -> Scalar {
    const Index lag = lags.corner + diagonal;
    return lag >= lags.first && lag < lags.first + lags.count ? 1 : 0;
  };
  return Toeplitz<Scalar>::from_generator(
      m, n, detail::DenseVector<Scalar>::NullaryExpr(lags.diagonals, is_visible));
}

}  // namespace FASTROPE_EIGEN
}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

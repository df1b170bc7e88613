// Rotation alone: preparing keys for a cache, and moving the keys that are in one.
#pragma once

#include <vector>

#include "fastrope/core/threading.hpp"
#include "fastrope/core/view.hpp"
#include "fastrope/detail/eigen.hpp"
#include "fastrope/position/rotary.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {

/// Writes each token of `input`, turned to its position and multiplied by the attention factor, to
/// `output`, which has the same shape and may be the same buffer. Token j is at first_position + j.
/// Either view may be in q8_0. Costs O(d) a token.
///
/// Throws InvalidArgument, before anything is written, for shapes that do not fit, a NaN or an
/// infinity in the input, or a result that the output's element type cannot hold.
FASTROPE_ENTRY void rotate(const ConstTensorView& input, const TensorView& output,
                           const Rotary& rope, Index first_position = 0,
                           const Threading& threading = {});

/// The same at explicit positions: one for each token, or batch · tokens of them, for each of the
/// rope's axes in turn.
FASTROPE_ENTRY void rotate_at(const ConstTensorView& input, const TensorView& output,
                              const Rotary& rope, const std::vector<Index>& positions,
                              const Threading& threading = {});

/// Moves tokens that `rope` has rotated already: one at position s goes to s + distance. They carry
/// the attention factor, so it is not applied again. Costs and throws as rotate.
FASTROPE_ENTRY void shift_rotated(const ConstTensorView& input, const TensorView& output,
                                  const Rotary& rope, Index distance,
                                  const Threading& threading = {});

/// The same by explicit distances, listed as the positions of rotate_at are.
FASTROPE_ENTRY void shift_rotated(const ConstTensorView& input, const TensorView& output,
                                  const Rotary& rope, const std::vector<Index>& distances,
                                  const Threading& threading = {});

inline namespace FASTROPE_EIGEN {

/// The rows of `tokens`, row j turned to position first_position + j. Costs and throws as rotate on
/// views.
template <class Tokens>
Eigen::Matrix<typename Tokens::Scalar, Eigen::Dynamic, Eigen::Dynamic> rotate(
    const Eigen::DenseBase<Tokens>& tokens, const Rotary& rope, Index first_position = 0,
    const Threading& threading = {}) {
  const auto& given = detail::stored(tokens);
  Eigen::Matrix<typename Tokens::Scalar, Eigen::Dynamic, Eigen::Dynamic> turned;
  detail::allocate(turned, tokens.rows(), tokens.cols());
  fastrope::rotate(view_of(given), view_of(turned), rope, first_position, threading);
  return turned;
}

}  // namespace FASTROPE_EIGEN
}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

#ifndef FASTROPE_PRECOMPILED
#include "fastrope/attention/definitions/rotate.hpp"
#endif

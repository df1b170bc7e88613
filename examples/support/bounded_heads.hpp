// The steps that lead up to a layer of fastrope.layers, for the examples that run one in C++.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <cmath>
#include <vector>

#include "row_check.hpp"

namespace example {

/// Zeroed arrays of floats for one call, in Layout::tokens_first.
inline AttentionArrays arrays_for_heads(Index tokens, Index heads, Index head_size,
                                        Index value_size) {
  const auto of_size = [&](Index size) {
    return NpyArray{{tokens, heads, size}, std::vector<float>(to_size(tokens * heads * size))};
  };
  return {of_size(head_size), of_size(head_size), of_size(value_size), of_size(value_size),
          fastrope::Layout::tokens_first};
}

/// One of those arrays as a matrix, with a token in each column.
inline Eigen::Map<const Eigen::MatrixXf> token_columns(const NpyArray& array) {
  return {std::get<std::vector<float>>(array.elements).data(), array.shape[1] * array.shape[2],
          array.shape[0]};
}

/// Scales each column, as PyTorch's rms_norm does with an epsilon of 10⁻⁵.
inline Eigen::MatrixXf with_unit_mean_square(Eigen::MatrixXf x) {
  for (Index j = 0; j < x.cols(); ++j) {
    x.col(j) /= std::sqrt(x.col(j).squaredNorm() / static_cast<float>(x.rows()) + 1e-5F);
  }
  return x;
}

/// Stores the tokens from `first` on, which are the columns of q, k and v. Each head's query and
/// key is scaled to length 1, and the values pass through tanh.
inline void store_bounded(Eigen::MatrixXf q, Eigen::MatrixXf k, const Eigen::MatrixXf& v,
                          Index first, AttentionArrays& arrays) {
  const Index size = arrays.Q.shape[2];
  for (Eigen::MatrixXf* tokens : {&q, &k}) {
    Eigen::Map<Eigen::MatrixXf> heads(tokens->data(), size, tokens->size() / size);
    for (Index j = 0; j < heads.cols(); ++j) heads.col(j) /= std::max(heads.col(j).norm(), 1e-12F);
  }
  const auto store = [first](const Eigen::MatrixXf& tokens, NpyArray& all) {
    float* const start = std::get<std::vector<float>>(all.elements).data();
    std::copy_n(tokens.data(), tokens.size(), start + first * tokens.rows());
  };
  store(q, arrays.Q);
  store(k, arrays.K);
  store(v.array().tanh(), arrays.V);
}

}  // namespace example

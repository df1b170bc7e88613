// Linear attention with rotary weights: running sums over the turned keys.
#pragma once

#include <cmath>
#include <vector>

#include "fastrope/engine/linear/call.hpp"
#include "fastrope/position/rotary.hpp"

namespace fastrope::detail::linear {

/// Turns a row of `tokens` to its position. `size` bounds each coordinate whatever the angle, so it
/// is the scale of that coordinate's rounding error.
template <class Tokens>
void turn_token(const Tokens& tokens, Index row, const Rotary& rope, Index position, double* turned,
                double* size) {
  for (Index a = 0; a < tokens.cols(); ++a) {
    turned[a] = static_cast<double>(tokens(row, a));
    size[a] = std::abs(turned[a]);
  }
  const Index pairs = rope.size() / 2;
  for (Index pair = 0; pair < pairs; ++pair) {
    const auto [a, b] = pair_coordinates(rope.pairing(), pairs, pair);
    const Turn turn = turn_by(static_cast<double>(position), rope.frequencies()[to_size(pair)]);
    const double x = rope.attention_factor() * turned[a];
    const double y = rope.attention_factor() * turned[b];
    turned[a] = x * turn.cos - y * turn.sin;
    turned[b] = x * turn.sin + y * turn.cos;
    size[a] = size[b] = std::abs(x) + std::abs(y);
  }
}

/// Row i is q_iᵀ Σ_j k_j v_jᵀ / q_iᵀ Σ_j k_j for the turned tokens, and the sums only ever gain
/// keys.
template <class Queries, class Keys, class Values, class Scalar>
void attend(const Queries& Q, const Keys& K, const Values& V, const Rotary& rope,
            const Call<Scalar>& call) {
  const Index d = Q.cols();
  DenseMatrix<Wide<Scalar>> state = DenseMatrix<Wide<Scalar>>::Zero(V.cols(), d);
  DenseVector<Wide<Scalar>> token(d);
  DenseVector<Wide<Scalar>> size(d);
  DenseVector<Wide<Scalar>> value(V.cols());
  DenseVector<Wide<Scalar>> key_sizes = DenseVector<Wide<Scalar>>::Zero(d);
  std::vector<CompensatedSum> key_sums(to_size(d));
  for (Index i = 0, j = 0; i < Q.rows(); ++i) {
    for (; j < call.keys_seen(i); ++j) {
      turn_token(K, j, rope, j, token.data(), size.data());
      value = V.row(j).transpose().template cast<double>();
      key_sizes += size;
      for (Index a = 0; a < d; ++a) {
        key_sums[to_size(a)].add(token(a));
        state.col(a) += token(a) * value;
      }
    }
    if (j == 0) continue;
    turn_token(Q, i, rope, i + call.lags.offset, token.data(), size.data());
    double sum = 0;
    value.setZero();
    for (Index a = 0; a < d; ++a) {
      sum += call.scale * token(a) * key_sums[to_size(a)].value();
      value += call.scale * token(a) * state.col(a);
    }
    const double mass = std::abs(call.scale) * size.dot(key_sizes);
    call.store(i, value.transpose(), sum, static_cast<double>(d + 16) * roundoff * mass);
  }
}

}  // namespace fastrope::detail::linear

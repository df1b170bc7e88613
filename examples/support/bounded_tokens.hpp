// Made-up input with small logits, on which the approximate methods pay.
#pragma once

#include <fastrope/fastrope.hpp>
#include <random>

namespace example {

/// Q and K uniform on ±1. V is the sign of the turned K, so the output depends on the logits.
struct BoundedTokens {
  Eigen::MatrixXf q;
  Eigen::MatrixXf k;
  Eigen::MatrixXf v;

  /// Tokens from position `first` on.
  BoundedTokens(fastrope::Index count, const fastrope::Rotary& rope, fastrope::Index first = 0)
      : q(count, rope.size()), k(count, rope.size()) {
    std::mt19937_64 generator(static_cast<std::mt19937_64::result_type>(first));
    std::uniform_real_distribution<float> uniform(-1, 1);
    for (Eigen::MatrixXf* matrix : {&q, &k}) {
      for (float& entry : matrix->reshaped()) entry = uniform(generator);
    }
    v = fastrope::rotate(k, rope, first).cwiseSign();
  }
};

}  // namespace example

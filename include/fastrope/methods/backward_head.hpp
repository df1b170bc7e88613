// What the backward pass of a method is given for one query head, and where it adds its results.
//
// With weights P, output o, and upstream gradients g by the output and γ by the log-sum-exp, the
// gradient by a logit is s_ij = P_ij · (g_i · v_j − g_i · o_i + γ_i), and
//   dV_j = Σ_i P_ij g_i,   dQ_i = scale · Σ_j s_ij W_t k_j,   dK_j = scale · Σ_i s_ij W_tᵀ q_i.
// Given each row's log-sum-exp and output, these are plain sums over pairs of a query and a key. So
// different methods may take different pairs.
#pragma once

#include "fastrope/detail/buffer.hpp"
#include "fastrope/detail/simd/gradient_kernels.hpp"
#include "fastrope/methods/head.hpp"

namespace fastrope::FASTROPE_DETAIL {

template <class Real>
const GradientKernels<Real>& gradient_kernels(const Context& context) {
  return *context.kernels<Real>().gradients;
}

/// What the forward pass and the upstream gradient say of one query. Zeros if it sees no key.
struct BackwardRow {
  double log_sum = 0;  // less the offsets of its masks and its bias
  double mean = 0;     // g · o − γ
  double size = 0;  // ‖g‖₁ + |γ|, for which ‖g‖₁ stands wherever a bound is concerned
  double d_sink = 0;     // its part of the sink's gradient, which is γ − Σ_j s_ij
  double d_log_sum = 0;  // γ
};

/// The gradient of a table by lag, in parts, so that tasks which run at once add to different ones.
/// A part has a row for each of the table's columns, by falling lag.
struct TableSums {
  Span lags;
  Index entries = 0;
  FixedArray<Buffer<double>> parts;  // each empty until it is used

  /// The first entry's sums from this lag down.
  double* at(Index part, Index lag) const {
    if (parts[part].empty()) parts[part].zeros(entries * stride());
    return parts[part].data() + (lags.end - 1) - lag;
  }
  /// Of a table of weights: the same for query i, from key j on.
  double* at(Index part, const Head& head, Index i, Index j) const {
    return at(part, i - j + head.band.offset);
  }
  Index stride() const { return lags.size(); }

  /// Adds the parts to `gradient`, which has a row for each entry, by rising lag.
  void add_to(double* gradient) const {
    const Index rows = stride();
    for (const Buffer<double>& sums : parts) {
      for (Index s = 0; s < entries && !sums.empty(); ++s) {
        for (Index r = 0; r < rows; ++r) gradient[s * rows + rows - 1 - r] += sums[s * rows + r];
      }
    }
  }
};

/// The gradients by the tokens as they are after rotation, a row for each token of the head.
struct GradientSums {
  double* queries = nullptr;
  double* keys = nullptr;  // these and the values are shared by the heads that share their keys
  double* values = nullptr;
  double* key_errors = nullptr;      // each bounds a row of those two; null if no bound is wanted
  const TableSums* table = nullptr;  // of the weights; null if it is not wanted
  const TableSums* bias = nullptr;   // the same, of this head's column of the bias
  Index first_part = 0;              // a head that runs on t threads has t parts from this one on
};

struct BackwardHead {
  const Head* head = nullptr;
  Rows upstream;
  Rows output;
  const BackwardRow* rows = nullptr;
  double forward_error = 0;  // bounds that of `output` and of the rows' log-sum-exps
  int forward_degree = 0;    // as in its report
  GradientSums sums;
};

/// Whether a head is short, or has no more pairs than a short one may, as in a step of decoding.
/// Its gradients can then be summed in float throughout, which is why its sides are limited too.
inline bool has_few_pairs(const Head& head) {
  constexpr Index longest = 8 * keys_per_block;
  return head.m() <= longest && head.n() <= longest &&
         head.m() * head.n() <= keys_per_block * keys_per_block;
}

/// The products g_i · v_j are to dO and V what the logits are to Q and K. So the readers of those
/// serve them too, given this head, which has dO and V in their places and rotates nothing.
inline Head with_upstream(const BackwardHead& backward) {
  Head head = *backward.head;
  head.q = backward.upstream;
  head.k = head.v;
  head.weights = {};
  head.logits.scale = ln_2;  // Scores are in base 2.
  return head;
}

}  // namespace fastrope::FASTROPE_DETAIL

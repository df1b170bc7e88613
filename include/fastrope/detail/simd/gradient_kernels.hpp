// The contracts of the SIMD kernels that only the backward pass needs. They have a table of their
// own, so that a program without a backward pass does not compile them.
#pragma once

#include "fastrope/detail/simd/kernels.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// What the softmax of one row came to.
template <class Real>
struct SoftmaxRow {
  Real log_sum = 0;       // in base 2 and in the units of its scores
  Real log_sum_rest = 0;  // what rounding that to Real lost
  Real mean = 0;          // of its products, under its weights
};

/// For each score, weight = weight_gain · 2^min(score − log_sum, 0), which is exactly 0 where the
/// softmax's would be, and logit_gradient = weight · (product − mean) · slope. The rows of the
/// scores, the products and the slopes are score_stride apart.
template <class Real>
struct SoftmaxGradient {
  const Real* scores = nullptr;
  Real* products = nullptr;  // they are replaced by the logits' gradients
  const Real* capped =
      nullptr;  // the tanh of a soft cap; the slope is 1 − its square, or 1 if null
  const SoftmaxRow<Real>* rows = nullptr;
  Index count = 0;   // of the rows
  Index panels = 0;  // in a row
  /// Both results again, as the b of a PanelProduct: panel p of row r is at p · panel_stride +
  /// r · panel.
  Real* weights = nullptr;
  Real* logit_gradients = nullptr;
  Index panel_stride = 0;
};

/// The same as a SoftmaxGradient without a soft cap, on the scores of a short head. The weights
/// replace the scores, and the logits' gradients replace the products, which are laid out alike.
template <class Real>
struct ColumnGradient {
  ScoreColumns<Real> columns;
  Real* products = nullptr;
  /// The members of SoftmaxRow, each with an entry for every lane.
  const Real* log_sums = nullptr;
  const Real* log_sum_rests = nullptr;
  const Real* means = nullptr;
};

/// What one row of dO, g, and the same row of the output, o, come to.
struct UpstreamRow {
  double product;         // g · o
  double size;            // ‖g‖₁
  double largest_output;  // in magnitude; it need not show a NaN, as the product does
};

/// The reverse of a LaggedProduct, over `width` keys, a multiple of the lanes. With g the logits'
/// gradients and w the weights of entry s of the support:
///   query_sums[s.query] += Σ_j g[j] · w[j] · keys[s.key][j],
///   key_sums[s.key][j] += g[j] · w[j] · query[s.query],
///   by_entry[s][j] = g[j] · keys[s.key][j], unless that is null.
/// The rows of `keys`, `key_sums` and `by_entry` are score_stride apart.
template <class Real>
struct LaggedGradient {
  const SupportEntry* support = nullptr;
  Index entries = 0;
  Index width = 0;
  const Real* logit_gradients = nullptr;
  const Real* weights = nullptr;
  Index weight_stride = 0;
  const Real* query = nullptr;
  const Real* keys = nullptr;
  Real* query_sums = nullptr;
  Real* key_sums = nullptr;
  Real* by_entry = nullptr;
};

/// Some columns of a matrix of sums: that of feature f and column c is at offset + f · width + c.
struct SumsSubmatrix {
  Index offset;
  Index width;
  Index used;  // the first of them; those of the next submatrix follow among a token's columns
};

/// For a group of tokens and each feature f, with t = factors ∘ Σ_c sums[first + f][c] ·
/// columns[c]: by_row[left half] += t ∘ table[right half], and the other way round. Rows are
/// query_group long. It reads the sums of less than feature_step features past the last.
template <class Real>
struct FeatureGradient {
  Features<Real> features;
  Index first = 0;
  const Real* sums = nullptr;
  const SumsSubmatrix* submatrices = nullptr;
  Index submatrix_count = 0;
  const Real* columns = nullptr;
  const Real* factors = nullptr;
  Real* by_row = nullptr;
};

template <class Real>
struct GradientKernels {
  void (*softmax_gradient)(const SoftmaxGradient<Real>& step) = nullptr;
  void (*column_gradient)(const ColumnGradient<Real>& step) = nullptr;  // only in float
  /// Sums in double, over rows of Real.
  void (*measure_upstream)(const StoredRows& upstream, const StoredRows& output,
                           UpstreamRow* rows) = nullptr;
  void (*lagged_gradient)(const LaggedGradient<Real>& product) = nullptr;
  void (*feature_gradient)(const FeatureGradient<Real>& step) = nullptr;
  /// The same with t = gradients[f], from the last feature to the first. So `gradients` may be
  /// later rows of `by_row`.
  void (*spread_to_halves)(const Features<Real>& features, const Real* gradients,
                           Real* by_row) = nullptr;
  /// out += Σ_f weights[f · stride] · feature f, for a group of tokens.
  void (*weigh_features)(const Features<Real>& features, const Real* weights, Index stride,
                         Real* out) = nullptr;
  /// out[r] = rows[r] ∘ factors, with the stride of the rows. The width is a multiple of the lanes.
  void (*multiply_rows)(const StoredRows& rows, const Real* factors, Real* out) = nullptr;
};

}  // namespace fastrope::FASTROPE_DETAIL

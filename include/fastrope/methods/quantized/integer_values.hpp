// The second product in 16-bit integers, for a block that keeps all its keys.
//
// A weight a is off by at most half its row's unit, and an entry of a value by half the block's. So
// a row's sum of products is off by at most
//
//     row unit / 2 · Σ (reach + value unit / 2) + value unit / 2 · Σ a,
//
// which the row is charged. The sum of weights stays as it was, in float.
#pragma once

#include <algorithm>

#include "fastrope/detail/simd/integer_kernels.hpp"
#include "fastrope/methods/tiled/value_block.hpp"
#include "fastrope/methods/tiled/visible_keys.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// One worker's state.
template <class Real>
class IntegerValues {
 public:
  /// Rounds the block that `values` holds, packed and less the centre.
  void load(Index keys, Index dv, const ValueBlock<Real>& values, const Real* reaches,
            const Kernels<Real>& kernels) {
    kernels_ = &kernels;
    width_ = round_up(dv, kernels.lanes);
    const Index panel = kernels.panel;
    const Real largest = kernels.largest_entry({reaches, keys, 1, keys}, nullptr);
    const Real unit = std::max(largest / largest_value_integer, Real{0x1p-120F});
    std::fill_n(units_.resize(width_), width_, unit);
    per_weight_ = unit / 2;
    per_unit_ = 0;
    for (Index j = 0; j < keys; ++j) per_unit_ += (reaches[j] + per_weight_) / 2;
    // What lies past the block's keys meets weights of 0, so it need only have been written once.
    const Index size = round_up(dv, panel) * depth;
    if (values_.size() != size) values_.zeros(size);
    if (weights_.empty()) weights_.zeros(rows_per_group * depth);
    for (Index first = 0; first < dv; first += panel) {
      kernels.integers->round_runs(values.panels() + first * keys_per_block, keys * panel,
                                   kernels.lanes * panel, 1 / unit, values_.data() + first * depth);
    }
  }

  /// As ValueBlock::add. The weights start at key `first` of the block.
  void add(const WeightedRows<Real>& to, Index first, const ChargedWeights& weights,
           Prefetch& ahead, void (*multiply)(const IntegerProduct&)) {
    Real row_units[rows_per_group] = {};  // so the rows past the last gain nothing
    kernels_->integers->round_weights(weights, per_unit_, per_weight_, weights_.data(), row_units);
    IntegerProduct product;
    product.a = weights_.data();
    product.a_stride = depth;
    product.rows = to.rows;
    product.depth = weights.width / 2;
    product.b = values_.data() + first / 2 * kernels_->panel;
    product.b_stride = depth * kernels_->panel;
    product.width = width_;
    product.column_units = units_.data();
    product.row_units = row_units;
    product.c = to.sums;
    product.c_stride = to.sums_stride;
    product.ahead = &ahead;
    multiply(product);
  }

 private:
  static constexpr Index depth = keys_per_block / 2;  // A key pairs with the one a vector later.

  const Kernels<Real>* kernels_ = nullptr;
  Index width_ = 0;
  Buffer<IntegerPair> values_;
  Buffer<IntegerPair> weights_;
  Buffer<Real> units_;  // the same for every column
  Real per_unit_ = 0;
  Real per_weight_ = 0;
};

}  // namespace fastrope::FASTROPE_DETAIL

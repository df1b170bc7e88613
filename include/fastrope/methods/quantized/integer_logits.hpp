// The first product in 16-bit integers, and what its error costs a row.
//
// The logit of query i and key j is off by at most δ_ij = factor_i · size_j, where a typical key
// has a size of 1. Let a_j be the computed weights, c_j the reaches of the values, and t any number
// > 0. Then a row is off by at most Σ a_j · factor_i · cost_j / Σ a_j, with
//
//     cost_j = (t · size_j² + c_j² / t) / 2
//
// and a few small terms. That is charged to the same account as dropped keys. See docs/bound.md.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/quantized/scales.hpp"
#include "fastrope/methods/tiled/query_block.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// One worker's state, for tasks of one rotary head each.
template <class Real>
class IntegerLogits {
 public:
  /// Rounds the scorer's queries. A row whose bound is over `most_error` will be computed again.
  void start(const TiledTask& task, const Scorer<Real>& scorer, const Kernels<Real>& kernels,
             const HeadScales<Real>& scales, double most_error) {
    head_ = task.job->head;
    kernels_ = &kernels;
    scales_ = &scales;
    most_error_ = most_error;
    const Index d = std::max<Index>(head_->d(), 1);
    const Index panel = kernels.panel;
    const Index rows = round_up(task.task_rows(), panel) + Strips::wide;
    depth_ = ceil_div(d, 2);
    lambda_ = typical_residual(d);
    // Register tiles may pass the last panel.
    std::fill_n(queries_.resize(rows * depth_) + (rows - Strips::wide) * depth_,
                Strips::wide * depth_, 0U);
    keys_.resize(keys_per_block * depth_);
    units_.zeros(rows);
    offsets_.zeros(rows * kernels.lanes);
    factors_.resize(rows);
    largest_factor_ = 0;
    Real* const tokens = scratch_.zeros((panel + 1) * d);
    const Real* const no_centre = tokens + panel * d;
    for (Index first = 0; first < task.task_rows(); first += panel) {
      const Index count = std::min(panel, task.task_rows() - first);
      for (Index r = 0; r < count; ++r) scorer.copy_query(first + r, tokens + r, panel);
      // Until the keys come, keys_ is scratch. factors_ holds the input of spread() at first.
      round(tokens, no_centre, keys_.data(), units_.data() + first, factors_.data() + first);
      // A pair moves as the float that has its bits.
      kernels.transpose({keys_.data(), panel, depth_, panel},
                        reinterpret_cast<Real*>(queries_.data() + first * depth_), depth_);
      // In double, so that a logit has no long chain of roundings.
      double offsets[widest_panel] = {};
      for (Index c = 0; c < d; ++c)
        kernels.blend(offsets, 1, tokens + c * panel, scales.key_centre[c], panel);
      for (Index r = first; r < first + count; ++r) {
        factors_[r] =
            static_cast<Real>(ln_2 * spread(units_[r], factors_[r]) * typical_spread() / lambda_);
        std::fill_n(offsets_.data() + r * kernels.lanes, kernels.lanes,
                    static_cast<Real>(offsets[r - first]));
        largest_factor_ = std::max<double>(largest_factor_, factors_[r]);
      }
    }
  }

  /// Rounds the block that the scorer holds. Returns false if a logit may be off by more than 1,
  /// which the bound does not cover.
  bool load(Span block, const Scorer<Real>& scorer, const Real* reaches) {
    const Index d = std::max<Index>(head_->d(), 1);
    // costs_ holds the input of spread() until the second loop replaces it.
    for (Index first = 0; first < block.size(); first += kernels_->panel) {
      round(scorer.panels() + first * d, scales_->key_centre.data(), keys_.data() + first * depth_,
            key_units_ + first, costs_ + first);
    }
    // A sink counts as a key with the value 0, whose reach is the size of the centre.
    const double sink_reach = head_->logits.sink > -infinity ? scales_->centre_size : 0;
    const double t = std::max(scales_->reach, sink_reach);
    const double per_spread = 1 / typical_spread();
    const double per_reach = 1 / t;
    double largest_shift = 0;
    for (Index j = 0; j < block.size(); ++j) {
      const bool is_live = head_->masks.live == nullptr || head_->masks.live[block.begin + j];
      double size = is_live ? spread(key_units_[j], costs_[j]) * per_spread : 0;
      // e^δ − 1 ≤ δ · (1 + δ) for δ ≤ 1.
      largest_shift = std::max(largest_shift, largest_factor_ * size);
      size *= 1 + std::min(largest_factor_ * size, 1.0);
      const double reach = reaches[j];
      double cost = (t * size * size + (reach * reach + sink_reach * sink_reach) * per_reach) / 2;
      if (head_->output.wants_log_sum) cost = std::max(cost, size);
      costs_[j] = static_cast<Real>(cost + most_error_ * size);
    }
    std::fill(costs_ + block.size(), costs_ + keys_per_block, Real{0});
    return largest_shift <= 1;
  }

  /// As Scorer::score.
  void score(Span group, Span part, Real* scores, Prefetch& ahead,
             void (*multiply)(const IntegerProduct&)) const {
    const Index first = part.begin & -kernels_->panel;
    IntegerProduct product;
    product.a = queries_.data() + group.begin * depth_;
    product.a_stride = product.depth = depth_;
    product.rows = group.size();
    product.b = keys_.data() + first * depth_;
    product.b_stride = kernels_->panel * depth_;
    product.width = round_up(part.end - first, kernels_->panel);
    product.column_units = key_units_ + first;
    product.row_units = units_.data() + group.begin;
    product.row_offsets = offsets_.data() + group.begin * kernels_->lanes;
    product.c = scores + first;
    product.c_stride = score_stride;
    product.ahead = &ahead;
    multiply(product);
  }

  /// Turns scores into weights, and charges for them. They start at key `first` of the block.
  void exponentiate(Span group, Index first, const SoftmaxStep<Real>& step, Real* accounts) const {
    kernels_->integers->softmax_step(step, accounts, factors_.data() + group.begin, costs_ + first);
  }

 private:
  void round(const Real* tokens, const Real* centre, IntegerPair* pairs, Real* units,
             Real* squares) const {
    kernels_->integers->round_tokens({tokens, std::max<Index>(head_->d(), 1), centre, pairs, units,
                                      squares, static_cast<Real>(lambda_ * lambda_)});
  }

  /// Bounds √(λ² L² + ‖residual‖²) of a token, where L bounds its length before and after rounding.
  /// A logit is off by at most the product of its two tokens' spreads, over λ.
  static double spread(Real unit, Real squares) {
    return unit * std::sqrt(1.01 * static_cast<double>(squares) + 1e-20);
  }
  /// A typical token of length L has a residual of λL, and so a spread of √2 · λL.
  double typical_spread() const { return 1.4142 * lambda_ * scales_->key_norm; }

  const Head* head_ = nullptr;
  const Kernels<Real>* kernels_ = nullptr;
  const HeadScales<Real>* scales_ = nullptr;
  double most_error_ = 0;
  double lambda_ = 0;
  Index depth_ = 0;  // in pairs

  // For each task row.
  Buffer<IntegerPair> queries_;
  Buffer<Real> units_;
  Buffer<Real> offsets_;  // its logit with the centre of the keys
  Buffer<Real> factors_;
  double largest_factor_ = 0;
  Buffer<Real> scratch_;

  // For each key of the block.
  Buffer<IntegerPair> keys_;
  Real key_units_[keys_per_block];
  Real costs_[keys_per_block];
};

}  // namespace fastrope::FASTROPE_DETAIL

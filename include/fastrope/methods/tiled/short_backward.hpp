// The backward pass of the short heads that share one key head: five products in float, on operands
// that are read where they are, straight into the gradients. They are S = QKᵀ, dP = dO Vᵀ,
// dQ = dS K, dK = dSᵀQ and dV = PᵀdO.
#pragma once

#include <algorithm>

#include "fastrope/methods/backward_plan.hpp"
#include "fastrope/methods/tiled/backward_job.hpp"
#include "fastrope/methods/tiled/short_scores.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Where one gradient is summed: in the caller's rows if the kernels can write those as they are,
/// and else in a copy, which finish() turns back and converts.
class ShortGradient {
 public:
  /// The gradient has the rows of `count` heads, one head after another.
  void start(const OutputRows* heads, Index count, const TokenPositions& positions,
             const Context& context) {
    const Index lanes = context.kernels<float>().lanes;
    heads_ = heads;
    count_ = count;
    positions_ = &positions;
    in_place_ = count == 1 && is_plain_float(*heads, lanes) && !positions.rotates();
    width_ = in_vectors(heads->width, context.kernels<float>());
    stride_ = in_place_ ? heads->row_stride : width_;
    data_ =
        in_place_ ? static_cast<float*>(heads->data) : copy_.resize(count * heads->count * width_);
  }

  void clear() const {
    for (Index r = 0; r < count_ * heads_->count; ++r)
      std::fill_n(data_ + r * stride_, width_, 0.0F);
  }

  /// Writes a product, times `factor`, from row `first` on.
  void take(StridedProduct<float>&& product, Index first, float factor,
            const Context& context) const {
    product.width = width_;
    product.c = data_ + first * stride_;
    product.c_stride = stride_;
    product.factors = &factor;
    context.kernels<float>().strided_product(product);
  }

  /// Returns false if the rows' type cannot hold an entry.
  bool finish(const Context& context) {
    const Index rows = heads_->count;
    for (Index h = 0; h < count_ && !in_place_; ++h) {
      float* sums = data_ + h * rows * width_;
      if (positions_->rotates()) {
        reflect_pairs(*positions_, sums, rows, width_);
        rotator_.read(context, {sums, ScalarType::float32, rows, width_, width_, 1}, *positions_,
                      {0, rows}, turned_.resize(rows * width_), width_);
        sums = turned_.data();
        reflect_pairs(*positions_, sums, rows, width_);
      }
      if (!can_hold(heads_->type,
                    context.kernels<float>().largest_entry({sums, width_, rows, width_}, nullptr)))
        return false;
      write_rows(context, sums, width_, heads_[h]);
    }
    return true;
  }

 private:
  const OutputRows* heads_ = nullptr;
  Index count_ = 0;
  const TokenPositions* positions_ = nullptr;
  bool in_place_ = false;
  Index width_ = 0;  // in whole vectors
  Index stride_ = 0;
  float* data_ = nullptr;
  Buffer<float> copy_;
  Buffer<float> turned_;
  Rotator<float> rotator_;
};

/// One worker's state.
class ShortBackward : public MethodData {
 public:
  /// As BackwardMethod::write_key_head.
  bool run(const KeyHeadWork& work) {
    const Context& context = work.context;
    const Head& first = *work.heads[0].head;
    const Span unpadded = unpadded_keys(first);
    keys_ = key_reader_.keys(first, unpadded, first.k, first.weights.keys, context);
    values_ = value_reader_.keys(first, unpadded, first.v, no_positions, context);
    dK_.start(&work.dK, 1, first.weights.keys, context);
    dV_.start(&work.dV, 1, no_positions, context);
    has_key_sums_ = false;
    // Heads with few queries go through the keys together.
    const Index together = first.m() > rows_per_group ? 1 : 2 * rows_per_group / first.m();
    for (Index h = 0; h < work.count; h += together) {
      TiledJob job = TiledJob::of(*work.heads[h].head);
      job.heads = std::min(together, work.count - h);
      dQ_.start(work.dQ + h, job.heads, first.weights.queries, context);
      add_heads({&job, {0, first.m()}}, work.heads + h, context);
      if (!dQ_.finish(context)) return false;
      for (Index at = 0; at < job.heads; ++at) context.advance(job.head[at].work_share);
    }
    return dK_.finish(context) && dV_.finish(context);
  }

 private:
  /// `backward` has an entry for each head of the task.
  void add_heads(const TiledTask& task, const BackwardHead* backward, const Context& context) {
    const Kernels<float>& kernels = context.kernels<float>();
    const Head& head = *task.job->head;
    const auto upstream_of = [&](const Head& own) -> const Rows& {
      return backward[&own - &head].upstream;
    };
    groups_.start(task, context);
    for (const ShortGroup& group : groups_) {
      const FloatRows queries = query_reader_.queries(task, group.rows, context);
      const FloatRows upstream =
          upstream_reader_.rows(task, group.rows, upstream_of, false, context);
      float log_sums[widest_panel];
      float log_sum_rests[widest_panel];
      float means[widest_panel];
      const ColumnGradient<float> step{
          {scores_.compute(group, queries, keys_, head.d(), kernels), group.keys.size(),
           group.width, static_cast<float>(head.logits.scale * log2_e), group.terms},
          products_.compute(group, upstream, values_, head.dv(), kernels),
          log_sums,
          log_sum_rests,
          means};
      // The rows of a key head's query heads are adjacent.
      const BackwardRow* const rows = backward->rows + group.rows.begin;
      for (Index lane = 0; lane < std::max(group.width, kernels.lanes); ++lane) {
        // A narrow group's width is a power of two, and its rows repeat across the vector.
        const Index r = lane < group.width ? lane : lane & (group.width - 1);
        const auto row = r < group.rows.size() ? softmax_row<float>(rows[r]) : SoftmaxRow<float>{};
        log_sums[lane] = row.log_sum;
        log_sum_rests[lane] = row.log_sum_rest;
        means[lane] = row.mean;
      }
      kernels.gradients->column_gradient(step);

      // The first group writes the keys' sums outright if it sees them all.
      if (!has_key_sums_ && group.keys.size() < head.n()) {
        dK_.clear();
        dV_.clear();
        has_key_sums_ = true;
      }
      const auto logit_unit = static_cast<float>(head.logits.scale / weight_gain<float>);
      dQ_.take(weigh_by_query(group, step.products, keys_, 0), group.rows.begin, logit_unit,
               context);
      dK_.take(weigh_by_key(group, step.products, queries), group.keys.begin, logit_unit, context);
      dV_.take(weigh_by_key(group, step.columns.scores, upstream), group.keys.begin,
               1 / weight_gain<float>, context);
      has_key_sums_ = true;
    }
  }

  /// The product of a group's weights with some `rows` of its queries: a row for each key.
  StridedProduct<float> weigh_by_key(const ShortGroup& group, const float* weights,
                                     FloatRows rows) const {
    StridedProduct<float> product;
    product.a = weights;
    product.a_stride = group.width;
    product.rows = group.keys.size();
    product.depth = group.rows.size();
    product.b = rows.data;
    product.b_stride = rows.stride;
    product.accumulate = has_key_sums_;
    return product;
  }

  ShortReader query_reader_;
  ShortReader key_reader_;
  ShortReader value_reader_;
  ShortReader upstream_reader_;
  FloatRows keys_;
  FloatRows values_;
  ShortGroups groups_;
  ShortScores scores_;
  ShortScores products_;
  ShortGradient dQ_;
  ShortGradient dK_;
  ShortGradient dV_;
  bool has_key_sums_ = false;
};

}  // namespace fastrope::FASTROPE_DETAIL

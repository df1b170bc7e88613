// The backward pass of the short heads that share one key head: five products in float, on operands
// that are read where they are, straight into the gradients.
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
  void start(const OutputRows& rows, const TokenPositions& positions, const Context& context) {
    const Index lanes = context.kernels<float>().lanes;
    rows_ = rows;
    positions_ = &positions;
    in_place_ = is_plain_float(rows, lanes) && !positions.rotates();
    width_ = round_up(rows.width, lanes);
    stride_ = in_place_ ? rows.row_stride : width_;
    data_ = in_place_ ? static_cast<float*>(rows.data) : copy_.resize(rows.count * width_);
  }

  void clear() const {
    for (Index r = 0; r < rows_.count; ++r) std::fill_n(data_ + r * stride_, width_, 0.0F);
  }

  /// Writes a product, times `factor`, from row `first` on.
  void take(StridedProduct<float> product, Index first, float factor,
            const Context& context) const {
    product.width = width_;
    product.c = data_ + first * stride_;
    product.c_stride = stride_;
    product.factors = &factor;
    context.kernels<float>().strided_product(product);
  }

  /// Returns false if the rows' type cannot hold an entry.
  bool finish(const Context& context) {
    if (in_place_) return true;
    const Index count = rows_.count;
    if (positions_->rotates()) {
      reflect_pairs(*positions_, data_, count, width_);
      rotator_.read(context, {data_, ScalarType::float32, count, width_, width_, 1}, *positions_,
                    {0, count}, turned_.resize(count * width_), width_);
      data_ = turned_.data();
      reflect_pairs(*positions_, data_, count, width_);
    }
    if (!can_hold(rows_.type,
                  context.kernels<float>().largest_entry({data_, width_, count, width_}, nullptr)))
      return false;
    write_rows(context, data_, width_, rows_);
    return true;
  }

 private:
  OutputRows rows_;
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
    keys_ = key_reader_.keys(first, first.k, first.weights.keys, context);
    values_ = value_reader_.keys(first, first.v, unturned_, context);
    dK_.start(work.dK, first.weights.keys, context);
    dV_.start(work.dV, unturned_, context);
    has_key_sums_ = false;
    for (Index h = 0; h < work.count; ++h) {
      dQ_.start(work.dQ[h], work.heads[h].head->weights.queries, context);
      add_head(work.heads[h], context);
      if (!dQ_.finish(context)) return false;
      context.advance(work.heads[h].head->work_share);
    }
    return dK_.finish(context) && dV_.finish(context);
  }

 private:
  void add_head(const BackwardHead& backward, const Context& context) {
    const Kernels<float>& kernels = context.kernels<float>();
    const Head& head = *backward.head;
    const Head upstream_head = with_upstream(backward);
    const TiledJob job = TiledJob::of(head);
    const TiledJob upstream_job = TiledJob::of(upstream_head);
    const TiledTask task{&job, {0, head.m()}};
    groups_.start(task, context);
    for (const ShortGroup& group : groups_) {
      const FloatRows queries = query_reader_.queries(task, group.rows, context);
      const FloatRows upstream =
          upstream_reader_.queries({&upstream_job, task.part}, group.rows, context);
      ColumnGradient<float> step;
      step.columns = {scores_.compute(group, queries, keys_, head.d(), kernels), group.keys.size(),
                      group.width, static_cast<float>(head.logits.scale * log2_e), group.terms};
      step.products = products_.compute(group, upstream, values_, head.dv(), kernels);
      float lanes[3][widest_panel];
      for (Index r = 0; r < group.width; ++r) {
        const auto row = r < group.rows.size()
                             ? softmax_row<float>(backward.rows[group.rows.begin + r])
                             : SoftmaxRow<float>{};
        lanes[0][r] = row.log_sum;
        lanes[1][r] = row.log_sum_rest;
        lanes[2][r] = row.mean;
      }
      step.log_sums = lanes[0];
      step.log_sum_rests = lanes[1];
      step.means = lanes[2];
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

  const TokenPositions unturned_{};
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

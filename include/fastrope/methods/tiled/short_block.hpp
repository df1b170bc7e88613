// Attention of a short head, in float. All its keys are one block, so the softmax takes one step.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "fastrope/methods/row_output.hpp"
#include "fastrope/methods/tiled/short_scores.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// One worker's state.
class ShortBlock {
 public:
  /// Computes and writes a task whose job is_short.
  TiledFindings run(const TiledTask& task, const Context& context) {
    const Kernels<float>& kernels = context.kernels<float>();
    const Head& head = *task.job->head;
    const bool measures = task.job->surveyed == nullptr;
    const FloatRows keys = keys_.keys(head, head.k, head.weights.keys, context);
    const FloatRows values = values_.keys(head, head.v, {}, context);
    TiledFindings found;
    if (measures) {
      found.read.key_norm =
          norm_from_squares(kernels.longest_row(keys.stored(head.n(), head.d())), head.d());
      found.read.value = found.largest_output =
          kernels.largest_entry(values.stored(head.n(), head.dv()), nullptr);
    }
    groups_.start(task, context);
    for (const ShortGroup& group : groups_) {
      const FloatRows queries = queries_.queries(task, group.rows, context);
      if (measures) {
        const float squares = kernels.longest_row(queries.stored(group.rows.size(), head.d()));
        TokenBounds::raise(found.read.query_norm, norm_from_squares(squares, head.d()));
      }
      ScoreColumns<float> columns{scores_.compute(group, queries, keys, head.d(), kernels),
                                  group.keys.size(), group.width,
                                  static_cast<float>(head.logits.scale * log2_e), group.terms};
      if (head.logits.soft_cap > 0) cap(head, columns, kernels);
      float references[widest_panel];
      float factors[widest_panel];
      kernels.softmax_columns(columns, references, factors);
      found.top_logit = std::max(found.top_logit, close_rows(task, group, references, factors));
      write(task, group,
            weigh_by_query(group, columns.scores, values, round_up(head.dv(), kernels.lanes)),
            factors, context);
    }
    return found;
  }

 private:
  /// The cap comes after the scale, and before the terms.
  static void cap(const Head& head, ScoreColumns<float>& columns, const Kernels<float>& kernels) {
    const Index count = columns.keys * columns.width;
    kernels.scale({columns.scores, 0, 1, count}, &columns.factor, 0);
    kernels.soft_cap(columns.scores, count, cap_in_base_2<float>(head));
    columns.factor = 1;
  }

  /// Stores the log-sum-exps, and turns each row's sum of weights into the factor of its output.
  /// Returns the largest magnitude of a reference, in base e.
  static double close_rows(const TiledTask& task, const ShortGroup& group, const float* references,
                           float* sums) {
    float top = 0;
    task.for_each_run(group.rows, [&](const Head& head, Span run, Index skipped) {
      for (Index i = run.begin, r = skipped; i < run.end; ++i, ++r) {
        const double sum = sums[r];
        const double share =
            close_row(head, i, shift_of(head, i, references[r]), sum / weight_gain<float>);
        sums[r] = sum > 0 ? static_cast<float>(share / sum) : 0;
        if (sum > 0) top = std::max(top, std::abs(references[r]));
      }
    });
    return top * ln_2;
  }

  void write(const TiledTask& task, const ShortGroup& group, StridedProduct<float> product,
             const float* factors, const Context& context) {
    const Kernels<float>& kernels = context.kernels<float>();
    const OutputRows& output = task.head_of(group.rows.begin).output.rows;
    const Index first = task.row_of(group.rows.begin);
    const bool in_place =
        first + group.rows.size() <= task.part.end && is_plain_float(output, kernels.lanes);
    product.c = in_place ? static_cast<float*>(output.data) + first * output.row_stride
                         : output_.resize(group.rows.size() * product.width);
    product.c_stride = in_place ? output.row_stride : product.width;
    product.factors = factors;
    product.factor_stride = 1;
    kernels.strided_product(product);
    if (in_place) return;
    task.for_each_run(group.rows, [&](const Head& head, Span run, Index skipped) {
      write_rows(context, product.c + skipped * product.c_stride, product.c_stride,
                 head.output.rows.rows(run));
    });
  }

  ShortReader queries_;
  ShortReader keys_;
  ShortReader values_;
  ShortGroups groups_;
  ShortScores scores_;
  Buffer<float> output_;
};

}  // namespace fastrope::FASTROPE_DETAIL

// Attention of a short head, in float. Such a head has at most 256 queries and 256 keys. All its
// keys are one block, so the softmax takes one step.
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
    // Without an earlier survey, this pass also finds the largest norms and value, for the bound.
    const bool measures = task.job->surveyed == nullptr;
    const Span unpadded = unpadded_keys(head);
    const FloatRows keys = keys_.keys(head, unpadded, head.k, head.weights.keys, context);
    const FloatRows values = values_.keys(head, unpadded, head.v, no_positions, context);
    TiledFindings found;
    groups_.start(task, context);
    // With few rows, reading the keys and values is most of the work. Those kernels measure them.
    const bool is_narrow = groups_.begin()->width < kernels.lanes;
    const bool is_one_row = task.task_rows() == 1;
    float longest_key = 0;
    if (measures && !is_narrow) longest_key = kernels.longest_row(keys.stored(unpadded, head.d()));
    if (measures && !is_one_row)
      found.read.value = kernels.largest_entry(values.stored(unpadded, head.dv()), nullptr);
    for (const ShortGroup& group : groups_) {
      const FloatRows queries = queries_.queries(task, group.rows, context);
      if (measures) {
        const float squares = kernels.longest_row(queries.stored({0, group.rows.size()}, head.d()));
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
      const float largest = write(task, group, columns.scores, values, factors, context);
      if (measures && is_one_row) found.read.value = largest;
    }
    if (measures) {
      found.read.key_norm =
          norm_from_squares(is_narrow ? scores_.longest_key() : longest_key, head.d());
      found.largest_output = found.read.value;
    }
    return found;
  }

 private:
  /// The cap comes after the scale, and before the terms.
  static void cap(const Head& head, ScoreColumns<float>& columns, const Kernels<float>& kernels) {
    const Index count = in_vectors(columns.keys * columns.width, kernels);
    kernels.scale({columns.scores, 0, 1, count}, &columns.factor, 0);
    kernels.soft_cap(columns.scores, count, cap_in_base_2<float>(head));
    columns.factor = 1;
  }

  /// Stores the log-sum-exps, and turns each row's sum of weights into the factor of its output.
  /// Returns the largest magnitude of a reference, in base e.
  static double close_rows(const TiledTask& task, const ShortGroup& group, const float* references,
                           float* sums) {
    float top = 0;
    for (Index r = 0; r < group.rows.size(); ++r) {
      if (sums[r] > 0) top = std::max(top, std::abs(references[r]));
    }
    task.for_each_run(group.rows, [&](const Head& head, Span run, Index skipped) {
      const bool is_plain = head.output.log_sum_exp == nullptr && head.logits.sink == -infinity;
      for (Index i = run.begin, r = skipped; i < run.end; ++i, ++r) {
        const double sum = sums[r];
        const double share = is_plain ? 1
                                      : close_row(head, i, shift_of(head, i, references[r]),
                                                  sum / weight_gain<float>);
        sums[r] = sum > 0 ? static_cast<float>(share / sum) : 0;
      }
    });
    return top * ln_2;
  }

  /// Returns the largest magnitude in the values if the group is one row, and else 0.
  float write(const TiledTask& task, const ShortGroup& group, const float* weights,
              FloatRows values, const float* factors, const Context& context) {
    const Kernels<float>& kernels = context.kernels<float>();
    StridedProduct<float> product =
        weigh_by_query(group, weights, values, in_vectors(task.job->head->dv(), kernels));
    const auto output_of = [](const Head& head) -> const OutputRows& { return head.output.rows; };
    const EvenRows<void> output(task, group.rows, output_of, kernels.lanes);
    const bool in_place = output.data != nullptr;
    product.c = in_place ? static_cast<float*>(output.data)
                         : output_.resize(group.rows.size() * product.width);
    product.c_stride = in_place ? output.stride : product.width;
    product.factors = factors;
    product.factor_stride = 1;
    float largest = 0;
    if (product.rows == 1) {
      largest = kernels.row_product(product);
    } else {
      kernels.strided_product(product);
    }
    if (in_place) return largest;
    task.for_each_run(group.rows, [&](const Head& head, Span run, Index skipped) {
      write_rows(context, product.c + skipped * product.c_stride, product.c_stride,
                 head.output.rows.rows(run));
    });
    return largest;
  }

  ShortReader queries_;
  ShortReader keys_;
  ShortReader values_;
  ShortGroups groups_;
  ShortScores scores_;
  Buffer<float> output_;
};

}  // namespace fastrope::FASTROPE_DETAIL

// The keys that some rows of an expansion take exactly: outliers, and the edges of what they see.
#pragma once

#include "fastrope/methods/polynomial/expansion_plan.hpp"
#include "fastrope/methods/tiled/query_block.hpp"

namespace fastrope::detail {

/// One worker's state.
class ExactPart {
 public:
  /// Sums over the `trailing` keys, the `diagonal` keys, and the outliers between them.
  [[gnu::noinline]] void compute(const ExpansionJob& job, const TiledTask& task,
                                 const PackedWeights<double>& weights, Span trailing,
                                 Span diagonal) {
    const ExpansionPlan& plan = job.plan;
    totals_ = nullptr;
    if (task.part.size() == 0) return;
    const Span between{trailing.end, diagonal.begin};
    const bool has_edges = trailing.size() + diagonal.size() > 0;
    // An outlier's large logit would make a float's rounding count.
    const bool wide =
        plan.in_double || plan.has_exact_keys(trailing) || plan.has_exact_keys(diagonal);
    uses_float_ = has_edges && !wide;
    if (plan.has_exact_keys(between) || (has_edges && wide)) {
      wide_.start(task, job.context, weights, wide_totals_);
      for (const Index key : plan.exact_keys) {
        if (key >= between.begin && key < between.end) wide_.attend({key, key + 1});
      }
      if (wide) attend_edges(wide_, trailing, diagonal);
      wide_.finish();
      totals_ = &wide_totals_;
    }
    if (!uses_float_) return;
    narrow_.start(task, job.context, no_weights_, narrow_totals_);
    attend_edges(narrow_, trailing, diagonal);
    narrow_.finish();
    for (Index r = 0; r < task.part.size() && totals_ != nullptr; ++r)
      narrow_totals_.add(job.context, r, *totals_);
    totals_ = &narrow_totals_;
  }

  /// Null if there are no such keys.
  const RowTotals* totals() const { return totals_; }
  /// Whether the edges were summed in float.
  bool uses_float() const { return uses_float_; }

 private:
  template <class Real>
  static void attend_edges(QueryBlock<Real>& block, Span trailing, Span diagonal) {
    if (trailing.size() > 0) block.attend(trailing);
    if (diagonal.size() > 0) block.attend(diagonal);
  }

  QueryBlock<float> narrow_;
  QueryBlock<double> wide_;
  PackedWeights<float> no_weights_;  // only rotary heads have edges
  RowTotals narrow_totals_;
  RowTotals wide_totals_;
  const RowTotals* totals_ = nullptr;
  bool uses_float_ = false;
};

}  // namespace fastrope::detail

// Runs fft or low_rank on one head, then recomputes exactly the rows that miss the tolerance.
#pragma once

#include <algorithm>

#include "fastrope/core/report.hpp"
#include "fastrope/methods/fft/fft.hpp"
#include "fastrope/methods/low_rank/low_rank.hpp"
#include "fastrope/methods/tiled/tiled.hpp"

namespace fastrope::detail {

/// `logit_bound` bounds scale · Σ |q||W||k| plus the bias, for the tokens as they are.
/// The planner has made sure that an exact row in double is within the tolerance.
inline void run_expansion(const Head& head, const ExpansionPlan& plan, const Context& context,
                          double logit_bound, Report& report) {
  FinishedRows finished(head, plan, context);
  report.error_bound = report.method == Method::fft ? GroupedFft(head, plan, context).run(finished)
                                                    : run_low_rank(head, plan, context, finished);
  // The kernel for general weights takes consecutive rows, so a miss takes its panel with it.
  const double in_float = exact_row_bound<float>(head, plan.centring, logit_bound);
  const bool narrow = plan.allows_float && in_float <= plan.tolerance;
  const Index step = head.weights.is_rotary ? 1
                     : narrow               ? context.kernels<float>().panel
                                            : context.kernels<double>().panel;
  Buffer<Index> rows(head.m());
  Index count = 0;
  for (Index i = 0; i < head.m(); ++i) {
    if (!finished.missed[i]) continue;
    const Span panel = Span{0, head.m()}.piece(i / step, step);
    for (i = panel.begin; i < panel.end; ++i) rows[count++] = i;
    --i;
  }
  report.exact_rows = count;
  if (count == 0) return;
  const TiledJob job{&head, rows.data(), count, finished.centre.data(),
                     head.work_share * plan.exact_share};
  (narrow ? run_tiled<float> : run_tiled<double>)(&job, 1, context);
  report.error_bound =
      std::max(report.error_bound,
               narrow ? in_float : exact_row_bound<double>(head, plan.centring, logit_bound));
}

}  // namespace fastrope::detail

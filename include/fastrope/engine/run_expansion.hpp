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
inline void run_expansion(const ExpansionJob& expansion, double logit_bound, Report& report) {
  const auto& [head, plan, values, context] = expansion;
  FinishedRows finished(expansion);
  report.error_bound = report.method == Method::fft ? run_fft(expansion, finished)
                                                    : run_low_rank(expansion, finished);
  const double in_float = exact_row_bound<float>(head, values, logit_bound);
  const bool narrow = plan.allows_float && in_float <= plan.tolerance;
  Buffer<Index> rows(head.m());
  Index count = 0;
  for (Index i = 0; i < head.m(); ++i) {
    if (finished.missed[i]) rows[count++] = i;
  }
  report.exact_rows = count;
  if (count == 0) return;
  TiledJob job;
  job.head = &head;
  job.rows = rows.data();
  job.count = count;
  job.centre = finished.centre.data();
  job.work_share = head.work_share * plan.exact_share;
  TiledRun run;
  run.compute(&job, 1, !narrow, context);
  run.write(0, context);
  report.error_bound = std::max(
      report.error_bound, narrow ? in_float : exact_row_bound<double>(head, values, logit_bound));
}

}  // namespace fastrope::detail

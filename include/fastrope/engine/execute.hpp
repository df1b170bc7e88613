// Step three, execute: each choice becomes an outcome, or the next choice if it fell short.
#pragma once

#include "fastrope/engine/plan.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Divides a share of the call's progress between the heads that are not done, by `weight`.
template <class Weight>
void divide_progress(const Work& work, double share, const Weight& weight) {
  if (!work.context.reports_progress()) return;
  double total = 1;
  for (const Assignment& own : work.assignments) total += own.is_done ? 0 : weight(own);
  for (Assignment& own : work.assignments) {
    if (!own.is_done) own.head->work_share = share * weight(own) / total;
  }
}

/// Hands the heads to their methods, in batches of one method and precision, until none that has a
/// choice is left. Returns false if one's choice is a method that the list lacks.
inline bool execute(const Work& work) {
  for (const Assignment& first : work.assignments) {
    while (!first.is_done && first.choice.method != Method::automatic) {
      const MethodEntry* const entry = work.methods.find(first.choice.method);
      if (entry == nullptr) return false;
      const auto is_alike = [&](const Assignment& own) {
        return own.choice.method == first.choice.method &&
               own.choice.precision == first.choice.precision;
      };
      with_batch(work, is_alike, entry->execute);
    }
  }
  return true;
}

/// Takes heads through steps two and three, as far as the goal asks. Returns as execute() does.
inline bool solve(const Work& work) {
  double share_left = work.share;
  if (work.goal == Goal::run_then_check) {
    // First try the heads that need no survey. Those that fall short are planned with the rest.
    divide_progress(work, work.share, [](const Assignment& own) { return own.head->pairs(); });
    plan_unsurveyed(work);
    execute(work);
    for (const Assignment& own : work.assignments)
      share_left -= own.is_done ? own.head->work_share : 0;
  }
  plan(work);
  if (work.goal == Goal::plan) return true;

  for (Assignment& own : work.assignments) {
    if (own.head->m() > 0) continue;
    own.report->error_bound = 0;
    own.is_done = true;
  }
  divide_progress(work, share_left, [](const Assignment& own) { return own.choice.cycles; });
  work.context.advance(0);
  return execute(work);
}

}  // namespace fastrope::FASTROPE_DETAIL

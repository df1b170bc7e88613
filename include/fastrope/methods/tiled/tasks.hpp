// Cuts the tiled kernel's jobs into tasks of about equal work.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/tiled/rounding.hpp"
#include "fastrope/methods/tiled/visible_keys.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Each task packs the keys for itself, so it should have many task rows; but their queries and
/// sums should stay in the second cache beside a block.
inline Index most_task_rows(const Head& head, Index real_bytes) {
  const Index task_rows = (Index{640} << 10) / (real_bytes * (head.d() + head.dv() + 32));
  return std::clamp<Index>(task_rows / rows_per_group, 4, 48) * rows_per_group;
}

/// Heads that share a task share its packed keys, and under a window or a mask fewer rows see fewer
/// keys. A sparse job with many rows stays alone, so that its report is its own.
inline bool has_room_for_another_head(const TiledJob& job, Index real_bytes) {
  const bool few = has_few_queries(*job.head, job.count);
  const Index rows = few ? job.count : std::min(job.count, 2 * rows_per_group);
  return (few || !job.has_filter()) &&
         (job.heads + 1) * rows <= most_task_rows(*job.head, real_bytes);
}

/// Roughly the cycles of a job.
inline double work_of(const TiledJob& job, Index lanes) {
  const Head& head = *job.head;
  const double pairs =
      head.pairs() * static_cast<double>(job.heads * job.count) / static_cast<double>(head.m());
  const auto width = static_cast<double>(head.d() + head.dv() + 12);
  return (pairs / 2 + 5 * static_cast<double>(head.n() + job.heads * job.count)) * width /
         static_cast<double>(lanes);
}

struct TiledTasks {
  Buffer<TiledTask> tasks;
  int threads = 1;
  /// Threads take the tasks in this many runs. Taking a tiny one alone would cost as much as it
  /// does.
  Index runs = 0;

  /// The tasks of a job are adjacent, and its longest come first.
  TiledTasks(const TiledJob* jobs, Index count, const Context& context, Index lanes,
             Index real_bytes) {
    double work = 0;
    for (Index at = 0; at < count && context.threads() > 1; ++at) work += work_of(jobs[at], lanes);
    threads = context.threads_for(work);
    // Several tasks for each thread even out their speeds, if the tasks are still long.
    const double each = threads == 1 ? 1 : std::floor(std::clamp(work / threads / 6e5, 1.0, 6.0));
    const double longest = threads == 1 ? infinity : 1.001 * work / (threads * each);
    Buffer<Index> counts(count);
    Index total = 0;
    for (Index at = 0; at < count; ++at)
      total += counts[at] =
          jobs[at].is_short && (threads == 1 || count >= 4 * Index{threads})
              ? 1
              : tasks_of(jobs[at], count, work_of(jobs[at], lanes) / longest, real_bytes);
    constexpr double least_work_of_a_run = 2e5;
    runs = threads * (1 + static_cast<Index>(work / threads / least_work_of_a_run));
    if (2 * runs > total || total > count) runs = total;
    TiledTask* task = tasks.resize(total);
    for (Index at = 0; at < count; ++at) {
      const TiledJob& job = jobs[at];
      const bool by_keys = has_few_queries(*job.head, job.count);
      const Index groups = ceil_div(job.count, rows_per_group);
      const auto row_at = [&](Index number) {
        return std::min(number * groups / counts[at] * rows_per_group, job.count);
      };
      for (Index number = counts[at]; number-- > 0; ++task) {
        *task = {&job, {0, job.count}};
        if (counts[at] == 1) continue;
        if (by_keys) {
          task->splits = counts[at];
          task->split = counts[at] - 1 - number;
        } else {
          task->part = {row_at(number), row_at(number + 1)};
        }
      }
    }
  }

 private:
  /// `wanted` is the job's work over that of the longest task that keeps the threads even.
  Index tasks_of(const TiledJob& job, Index jobs, double wanted, Index real_bytes) const {
    const Head& head = *job.head;
    auto count = static_cast<Index>(std::ceil(wanted));
    Index most = 0;
    if (has_few_queries(head, job.count)) {
      // Each split of a sparse job repeats the anchors.
      const Index shortest = (job.has_filter() ? 8 : 1) * keys_per_block;
      most = std::clamp<Index>(job.keys_of({0, job.count}).size() / shortest, 1, most_key_splits);
    } else {
      const bool uneven = head.keys_of(0).size() != head.keys_of(head.m() - 1).size();
      if (uneven && threads > 1 && jobs < 2 * Index{threads})
        count = std::max<Index>(count, ceil_div(2 * Index{threads}, jobs));
      const Index most_rows = job.task_growth * most_task_rows(head, real_bytes);
      count = std::max(count, ceil_div(job.heads * job.count, most_rows));
      most = ceil_div(job.count, rows_per_group);
    }
    while (count * jobs < 16 * Index{threads} && count * jobs % threads != 0) ++count;
    return std::clamp<Index>(count, 1, most);
  }
};

}  // namespace fastrope::FASTROPE_DETAIL

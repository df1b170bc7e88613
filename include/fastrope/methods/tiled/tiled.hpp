// The tiled kernel over many jobs: shares out their tasks, and merges those that split their keys.
#pragma once

#include <algorithm>

#include "fastrope/methods/tiled/query_block.hpp"
#include "fastrope/methods/tiled/tasks.hpp"

namespace fastrope::detail {

/// Bounds the working memory of a head.
inline double tiled_bytes(const Head& head, Index real_bytes, int threads) {
  const Index weights = head.weights.is_rotary ? 0
                                               : (head.lags() + 2 * keys_per_block) *
                                                     (head.weights.support->size() + 1);
  constexpr Index padding = 256;  // four vectors, or a panel
  const Index token = real_bytes * (head.d() + head.dv()) + padding;
  const Index slots = std::min(head.m(), most_slots(head, real_bytes)) + 2 * slots_per_group;
  const Index totals = 8 * (head.dv() + 3) * (has_few_queries(head, head.m()) ? 16 : 1);
  const Index worker = slots * (token + totals + 64) + 2 * keys_per_block * token;
  return static_cast<double>(real_bytes * weights) + threads * static_cast<double>(worker + 65536);
}

/// Jobs of one precision, each with at least one row. They must outlive the run.
class TiledRun {
 public:
  /// Writes the output of every job with many queries. The others wait for write().
  void compute(const TiledJob* jobs, Index count, bool in_double, const Context& context) {
    jobs_ = jobs;
    if (count == 0) return;
    const Index lanes =
        in_double ? context.kernels<double>().lanes : context.kernels<float>().lanes;
    TiledTasks planned(jobs, count, context, lanes, in_double ? 8 : 4);
    tasks_ = std::move(planned.tasks);
    totals_ = FixedArray<RowTotals>(tasks_.size());
    findings_.resize(tasks_.size());
    in_double ? run_tasks<double>(planned.threads, context)
              : run_tasks<float>(planned.threads, context);

    first_tasks_.resize(count);
    for (Index at = tasks_.size(); at-- > 0;) first_tasks_[tasks_[at].job - jobs] = at;
    for (Index job = 0; job < count; ++job) gather(job, context);
  }

  const TiledFindings& findings(Index job) const { return findings_[first_tasks_[job]]; }

  /// Writes the output of a job, unless that has been done.
  void write(Index job, const Context& context) const {
    const Index first = first_tasks_[job];
    if (waits(tasks_[first])) write_totals(tasks_[first], totals_[first], context);
  }

 private:
  /// A staged output need not wait, unless only the totals can show a NaN in the values.
  static bool waits(const TiledTask& task) {
    const TiledJob& job = *task.job;
    const bool may_write = job.head->output.is_staged && task.splits == 1 && job.rows == nullptr &&
                           !job.reads_in_place();
    return has_few_queries(*job.head, job.count) && !may_write;
  }

  template <class Real>
  void run_tasks(int threads, const Context& context) {
    PackedWeights<Real> weights;
    for (Index at = 0; at < tasks_.size(); ++at) weights.cover(*tasks_[at].job->head);
    weights.pack(context);
    const FixedArray<QueryBlock<Real>> blocks(threads);
    const FixedArray<RowTotals> own_totals(threads);
    context.parallel_for(threads, tasks_.size(), [&](Index at, int worker) {
      const TiledTask& task = tasks_[at];
      QueryBlock<Real>& block = blocks[worker];
      block.start(task, context, weights, waits(task) ? totals_[at] : own_totals[worker]);
      block.attend({0, task.job->head->n()}, work_share_of(task));
      waits(task) ? block.finish() : block.write();
      findings_[at] = block.findings();
      if (!waits(task)) findings_[at].largest_output = findings_[at].read.value;
    });
  }

  static double work_share_of(const TiledTask& task) {
    const TiledJob& job = *task.job;
    const Index middle = job.row((task.part.begin + task.part.end) / 2);
    const double mean_keys = (job.head->pairs() + 1) / static_cast<double>(job.head->m());
    return job.work_share * static_cast<double>(job.head->keys_of(middle).size()) / mean_keys *
           static_cast<double>(task.part.size()) / static_cast<double>(job.count * task.splits);
  }

  /// Leaves the findings and the totals of a job with its first task.
  void gather(Index job, const Context& context) {
    const Index first = first_tasks_[job];
    const TiledTask& task = tasks_[first];
    for (Index at = first + 1; at < tasks_.size() && tasks_[at].job == jobs_ + job; ++at) {
      findings_[first].cover(findings_[at]);
      for (Index slot = 0; slot < task.slots() && waits(task); ++slot)
        totals_[first].add(context, slot, totals_[at]);
    }
    if (waits(task)) inspect_totals(task, totals_[first], context, findings_[first]);
  }

  const TiledJob* jobs_ = nullptr;
  Buffer<TiledTask> tasks_;
  Buffer<Index> first_tasks_;
  FixedArray<RowTotals> totals_;
  Buffer<TiledFindings> findings_;
};

}  // namespace fastrope::detail

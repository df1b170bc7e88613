// The tiled kernel over many jobs: shares out their tasks, and merges those that split their keys.
#pragma once

#include <algorithm>

#include "fastrope/methods/tiled/query_block.hpp"
#include "fastrope/methods/tiled/short_block.hpp"
#include "fastrope/methods/tiled/tasks.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Computes jobs of one precision, each with at least one row, and writes their output.
class TiledRun {
 public:
  /// A template, as are its callers, so that a file which only includes it compiles no QueryBlock.
  template <class Float = float, class Double = double>
  TiledRun(const TiledJob* jobs, Index count, bool in_double, const Context& context)
      : jobs_(jobs) {
    if (count == 0) return;
    const Index lanes =
        in_double ? context.kernels<double>().lanes : context.kernels<float>().lanes;
    TiledTasks planned(jobs, count, context, lanes, in_double ? 8 : 4);
    tasks_ = std::move(planned.tasks);
    if (tasks_.size() > count) totals_ = FixedArray<RowTotals>(tasks_.size());
    findings_.resize(tasks_.size());
    in_double ? run_tasks<Double>(planned, context) : run_tasks<Float>(planned, context);

    first_tasks_.resize(count);
    for (Index at = tasks_.size(); at-- > 0;) first_tasks_[tasks_[at].job - jobs] = at;
    for (Index job = 0; job < count; ++job) gather(job, context);
  }

  const TiledFindings& findings(Index job) const { return findings_[first_tasks_[job]]; }

 private:
  /// The splits of a row's keys leave their sums in totals of their own, until all are in.
  static bool waits(const TiledTask& task) { return task.splits > 1; }

  template <class Real>
  void run_tasks(const TiledTasks& planned, const Context& context) {
    PackedWeights<Real> weights;
    for (Index at = 0; at < tasks_.size(); ++at) weights.cover(*tasks_[at].job->head);
    weights.pack(context);
    // Each worker makes only the kind of block that it needs.
    struct LongBlock : QueryBlock<Real> {
      LongBlock() {}  // NOLINT(*-use-equals-default): leaves its large arrays uninitialised
      RowTotals totals;
    };
    struct Worker {
      Owned<LongBlock> long_block;
      Owned<ShortBlock> short_block;
    };
    const FixedArray<Worker> workers(planned.threads);
    const auto run_task = [&](Index at, int number) {
      const TiledTask& task = tasks_[at];
      Worker& worker = workers[number];
      const double work_share = task.job->work_share > 0 ? work_share_of(task) : 0;
      if (sizeof(Real) == 4 && task.job->is_short) {
        if (!worker.short_block) worker.short_block.reset(new ShortBlock);
        findings_[at] = worker.short_block->run(task, context);
        return context.advance(work_share);
      }
      if (!worker.long_block) worker.long_block.reset(new LongBlock);
      LongBlock& block = *worker.long_block;
      block.start(task, context, weights, waits(task) ? totals_[at] : block.totals);
      block.attend({0, task.job->head->n()}, work_share);
      waits(task) ? block.finish() : block.write();
      findings_[at] = block.findings();
    };
    context.parallel_for(planned.threads, planned.runs, [&](Index run, int number) {
      const Index end = (run + 1) * tasks_.size() / planned.runs;
      for (Index at = run * tasks_.size() / planned.runs; at < end; ++at) run_task(at, number);
    });
  }

  static double work_share_of(const TiledTask& task) {
    const TiledJob& job = *task.job;
    const Index middle = job.row((task.part.begin + task.part.end) / 2);
    const double mean_keys = (job.head->pairs() + 1) / static_cast<double>(job.head->m());
    return job.work_share * static_cast<double>(job.head->keys_of(middle).size()) / mean_keys *
           static_cast<double>(task.part.size()) / static_cast<double>(job.count * task.splits);
  }

  /// Leaves the findings of a job with its first task, and writes the rows that have waited.
  void gather(Index job, const Context& context) {
    const Index first = first_tasks_[job];
    const TiledTask& task = tasks_[first];
    for (Index at = first + 1; at < tasks_.size() && tasks_[at].job == jobs_ + job; ++at) {
      findings_[first].cover(findings_[at]);
      for (Index task_row = 0; task_row < task.task_rows() && waits(task); ++task_row)
        totals_[first].add(context, task_row, totals_[at]);
    }
    if (!waits(task)) return;
    inspect_totals(task, totals_[first], context, findings_[first]);
    write_totals(task, totals_[first], context);
  }

  const TiledJob* jobs_ = nullptr;
  Buffer<TiledTask> tasks_;
  Buffer<Index> first_tasks_;
  FixedArray<RowTotals> totals_;
  Buffer<TiledFindings> findings_;
};

}  // namespace fastrope::FASTROPE_DETAIL

// One backward call from start to end: check everything, plan every head, and only then write.
#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <vector>

#include "fastrope/engine/backward/key_group.hpp"
#include "fastrope/engine/call_runner.hpp"

namespace fastrope::detail {

/// A template, as are the classes that it uses, so that only a program with a backward call
/// compiles it. `Deferred` is always void.
template <class Deferred>
class BackwardCall {
 public:
  /// Throws for bad shapes and options.
  BackwardCall(const BackwardArguments& arguments, const Options& options)
      : arguments_(arguments),
        options_(with_log_sums(differentiable(arguments, options))),
        context_(options_),
        call_(arguments.Q, arguments.K, arguments.V, arguments.weights, options_, context_),
        heads_(call_.heads()) {
    check_backward_shapes(arguments, heads_.size());
    for (Index at = 0; at < heads_.size(); ++at)
      heads_[at].output.rows.type = type_of(arguments.output);
  }

  BatchGradients run() {
    Buffer<bool> none;
    const PlannedHeads planned(call_, none.zeros(heads_.size()), options_, context_);
    ForwardRows<Deferred> rows(arguments_, call_, context_);
    BatchGradients result;
    plan(planned, rows, result.reports);

    const GradientViews& views = arguments_.gradients;
    const bool may_throw = !arguments_.request.allow_overflow && may_overflow();
    const StagedOutput dQ(views.dQ, may_throw || overlaps_input(views.dQ));
    const StagedOutput dK(views.dK, may_throw || overlaps_input(views.dK));
    const StagedOutput dV(views.dV, may_throw || overlaps_input(views.dV));
    const TableSums table = table_sums();
    Buffer<double> d_sinks;
    run_groups({call_.sequences(),
                rows,
                plans_.data(),
                {dQ.view(), dK.view(), dV.view()},
                arguments_.request.table ? &table : nullptr,
                result.reports.data(),
                d_sinks.zeros(heads_.size()),
                arguments_.request.allow_overflow});
    if (heads_.size() == 0) {  // Q has no head, but K and V may.
      clear(dK.view());
      clear(dV.view());
    }
    if (arguments_.request.table) gather(table, result.d_table);
    if (arguments_.request.sink_logits) gather(d_sinks, rows, result.d_sink_logits);
    for (const StagedOutput* staged : {&dQ, &dK, &dV}) staged->commit(context_);
    context_.finish();
    return result;
  }

 private:
  /// The planner then decides as it did for the forward call.
  static Options with_log_sums(Options options) {
    options.log_sum_exp = true;
    return options;
  }

  void plan(const PlannedHeads& planned, ForwardRows<Deferred>& rows,
            std::vector<Report>& reports) {
    const GradientViews& views = arguments_.gradients;
    bool wide = false;
    for (const ScalarType type :
         {type_of(arguments_.dO), type_of(views.dQ), type_of(views.dK), type_of(views.dV)})
      wide = wide || type == ScalarType::float64;
    plans_.resize(heads_.size());
    reports = std::vector<Report>(to_size(heads_.size()));
    for (Index at = 0; at < heads_.size(); ++at) {
      plans_[at] = BackwardPlan(heads_[at], planned.surveys[at], planned.decisions[at],
                                rows.summary(at), wide, options_);
      reports[to_size(at)] = plans_[at].report(options_);
      cycles_ += plans_[at].cycles;
    }
    context_.advance(0);
    for (Index at = 0; at < heads_.size(); ++at) {
      const BackwardPlan& own = plans_[at];
      heads_[at].work_share = own.cycles / cycles_;
      const bool is_tiled = !own.is_expansion() && own.precision != Precision::in_long_double;
      if (is_tiled && heads_[at].m() > 0 && arguments_.forward.reports[to_size(at)].error_bound > 0)
        rows.recompute(at, *own.survey, own.precision == Precision::in_double);
    }
  }

  /// Whether a gradient may turn out too large for its type, which must leave the views untouched.
  bool may_overflow() const {
    const GradientViews& views = arguments_.gradients;
    constexpr double margin = 1e6;  // for an expansion, whose terms may cancel
    double largest = 0;
    double largest_of_table = 0;
    for (Index at = 0; at < heads_.size(); ++at) {
      largest += margin * plans_[at].largest;
      largest_of_table += margin * plans_[at].largest_of_table;
    }
    bool fits = !arguments_.request.table || largest_of_table < infinity;
    for (const TensorView* view : {&views.dQ, &views.dK, &views.dV})
      fits = fits && largest < traits_of(type_of(*view)).largest;
    return !fits;
  }

  bool overlaps_input(const TensorView& view) const {
    bool overlaps = false;
    for (const ConstTensorView* input :
         {&arguments_.Q, &arguments_.K, &arguments_.V, &arguments_.output, &arguments_.dO})
      overlaps = overlaps || may_overlap(*input, view);
    for (const auto* mask : {&options_.mask, &options_.additive_mask})
      overlaps = overlaps || (mask->has_value() && may_overlap(**mask, view));
    return overlaps;
  }

  void clear(const TensorView& view) const {
    const Shape& shape = view.shape();
    for (Index h = 0; h < shape.batch * shape.heads; ++h)
      write_zeros(head_of(view, h / shape.heads, h % shape.heads), {0, shape.tokens}, context_);
  }

  /// Threads that each take whole groups never wait for one another. A group that is too large a
  /// part of the call for that, or has an expansion, is shared out between all of them instead.
  void run_groups(const BackwardHeads<Deferred>& shared) const {
    if (heads_.size() == 0) return;
    const Index size = heads_[0].id.heads_per_key;
    const Index groups = heads_.size() / size;
    const int threads = context_.threads_for(cycles_);
    // A thread's even share, if the groups divide evenly. Otherwise a third of it, so that the last
    // group leaves the other threads little time idle.
    const double most_alone = 1.01 * cycles_ / threads / (groups % threads == 0 ? 1 : 3);
    Buffer<Index> alone(groups);
    Index count = 0;
    KeyGroupRunner<Deferred> together(shared, context_, context_.threads());
    for (Index first = 0; first < heads_.size(); first += size) {
      double cycles = 0;
      for (Index at = first; at < first + size; ++at)
        cycles += plans_[at].is_expansion() ? infinity : plans_[at].cycles;
      if (threads > 1 && cycles <= most_alone) {
        alone[count++] = first;
      } else {
        together.run({first, first + size}, 0);
      }
    }
    // The groups that add to one part of the table's sums must come in a fixed order.
    const Index tasks = shared.table != nullptr ? std::min<Index>(threads, count) : count;
    const FixedArray<std::optional<KeyGroupRunner<Deferred>>> runners(threads);
    context_.parallel_for(threads, tasks, [&](Index task, int worker) {
      if (!runners[worker]) runners[worker].emplace(shared, context_, 1);
      for (Index at = task; at < count; at += tasks)
        runners[worker]->run({alone[at], alone[at] + size}, task);
    });
  }

  /// For the lags that the call has.
  TableSums table_sums() const {
    TableSums table;
    if (!arguments_.request.table) return table;
    for (Index at = 0; at < heads_.size(); ++at) {
      const Index first = heads_[at].band.lowest + heads_[at].band.offset;
      table.lags = table.lags.joined({first, first + heads_[at].lags()});
    }
    table.entries = length(*arguments_.weights.support);
    table.parts = FixedArray<Buffer<double>>(context_.threads());
    return table;
  }

  void gather(const TableSums& table, Eigen::MatrixXd& gradient) const {
    const Index rows = arguments_.weights.last_lag + 1 - arguments_.weights.first_lag;
    gradient.resize(rows, table.entries);
    std::fill_n(gradient.data(), gradient.size(), 0.0);
    for (Index part = 0; part < table.parts.size(); ++part) {
      const Buffer<double>& sums = table.parts[part];
      for (Index s = 0; s < table.entries && !sums.empty(); ++s) {
        const Index last = s * rows + (table.lags.end - 1 - arguments_.weights.first_lag);
        for (Index r = 0; r < table.stride(); ++r)
          gradient.data()[last - r] += sums[s * table.stride() + r];
      }
    }
    require_in_range("the table", gradient.data(), gradient.size());
  }

  void gather(const Buffer<double>& d_sinks, const ForwardRows<Deferred>& rows,
              std::vector<double>& gradient) const {
    gradient = std::vector<double>(options_.sink_logits.size());
    for (Index at = 0; at < heads_.size(); ++at)
      gradient[to_size(heads_[at].id.query_head)] += d_sinks[at] + rows.blind_d_sink(at);
    require_in_range("options.sink_logits", gradient.data(), length(gradient));
  }

  void require_in_range(const char* name, const double* gradient, Index count) const {
    for (Index at = 0; at < count && !arguments_.request.allow_overflow; ++at) {
      if (!std::isfinite(gradient[at]))
        fail("the gradient of ", name, " would hold ", gradient[at], "; it must fit a double");
    }
  }

  const BackwardArguments& arguments_;
  const Options options_;
  const Context context_;
  Call call_;
  const FixedArray<Head>& heads_;
  Buffer<BackwardPlan> plans_;
  double cycles_ = 0;
};

}  // namespace fastrope::detail

// A backward call from start to end. It resolves and plans as the forward call does, and then each
// key head's method computes its gradients.
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "fastrope/engine/attend.hpp"
#include "fastrope/engine/backward/key_heads.hpp"

namespace fastrope::FASTROPE_DETAIL {

class Differentiation {
 public:
  /// Throws for bad shapes. `is_fresh` is as for attend(), and is said of all three gradients.
  Differentiation(const Problem& problem, const BackwardArguments& arguments, bool is_fresh,
                  const Context& context)
      : problem_(problem),
        arguments_(arguments),
        request_(arguments.request),
        context_(context),
        is_fresh_(is_fresh),
        staged_{{arguments.gradients.dQ, false},
                {arguments.gradients.dK, false},
                {arguments.gradients.dV, false}} {
    check_backward_shapes(problem, arguments);
    result_.reports.resize(to_size(problem.heads()));
    d_sinks_.zeros(problem.heads());
  }

  GradientOutcomes run() {
    // The sums of a table's gradient are for one bundle.
    const Bundles bundles(problem_, context_.threads(), !request_.table && !request_.lag_bias,
                          false);
    if (bundles.has_earlier()) stage();
    for (const StagedOutput& gradient : staged_) {
      if (!is_fresh_ && may_change_input(gradient.output())) stage_last();
    }
    if (request_.table) {
      result_.table_rows = problem_.weights.lags.last + 1 - problem_.weights.lags.first;
      result_.table_columns = length(*problem_.weights.support);
    }
    if (request_.lag_bias) start_biases();

    if (problem_.heads() > 0)
      bundles.for_each(context_, [&](const Bundle& bundle) { run_bundle(bundle); });
    if (request_.sink_logits) gather_sinks();
    if (request_.lag_bias) gather_biases();
    if (problem_.heads() == 0) {  // Q has no head, but K and V may.
      clear(arguments_.gradients.dK);
      clear(arguments_.gradients.dV);
    } else {
      for (const StagedOutput& gradient : staged_)
        bundles.commit(gradient, &gradient == staged_ ? &Sequences::queries : &Sequences::keys,
                       last_is_staged_, context_);
    }
    context_.finish();
    return std::move(result_);
  }

 private:
  void stage() {
    for (StagedOutput& gradient : staged_) {
      if (!is_fresh_) gradient.stage();
    }
  }

  void stage_last() {
    stage();
    last_is_staged_ = true;
  }

  bool may_change_input(const TensorView& view) const {
    return problem_.may_be_changed_by(view) || may_overlap(arguments_.output, view) ||
           may_overlap(arguments_.dO, view);
  }

  void run_bundle(const Bundle& bundle) {
    BundleHeads own(problem_, bundle, result_.reports.data());
    for (Head& head : own.heads) {  // The methods then propose what they did for the forward call.
      head.output.rows.type = type_of(arguments_.output);
      head.output.wants_log_sum = true;
    }
    own.heads.resolve_table();
    const Work work = own.work(Goal::plan);
    plan(work);
    ForwardRows rows(problem_, arguments_, own.heads, bundle.context);
    Buffer<BackwardPlan> plans(own.heads.size());
    const double cycles = plan_backward(work, rows, plans);

    if (bundle.is_last && !request_.allow_overflow && may_overflow(plans)) stage_last();
    const bool is_direct = bundle.is_last && !last_is_staged_;
    const GradientViews staged{staged_[0].view(), staged_[1].view(), staged_[2].view()};
    TableSums table;
    if (request_.table)
      table = {own.heads.lags(), result_.table_columns,
               FixedArray<Buffer<double>>(context_.threads())};
    Buffer<double> d_sinks(own.heads.size());
    run_key_heads({problem_, bundle.context, rows, own.assignments, plans.data(),
                   is_direct ? arguments_.gradients : staged, request_.table ? &table : nullptr,
                   biases_, d_sinks.data(), request_.allow_overflow},
                  cycles);
    for (Index at = 0; at < own.heads.size(); ++at)
      d_sinks_[problem_.report_of(own.heads[at])] = d_sinks[at] + rows.blind_d_sink(at);
    if (request_.table) gather(table);
  }

  /// Returns the cycles of all the heads.
  double plan_backward(const Work& work, ForwardRows& rows, Buffer<BackwardPlan>& plans) const {
    const GradientViews& views = arguments_.gradients;
    bool wide = false;
    for (const ScalarType type :
         {type_of(arguments_.dO), type_of(views.dQ), type_of(views.dK), type_of(views.dV)})
      wide = wide || type == ScalarType::float64;
    double cycles = 0;
    for (Index at = 0; at < plans.size(); ++at) {
      const Assignment& own = work.assignments[at];
      plans[at] =
          BackwardPlan(own, *work.methods.find(own.choice.method), rows.summary(at), wide, work);
      plans[at].describe(own, work);
      cycles += plans[at].cycles;
    }
    work.context.advance(0);
    for (Index at = 0; at < plans.size(); ++at) {
      const Assignment& own = work.assignments[at];
      own.head->work_share = work.share * plans[at].cycles / cycles;
      // The definition takes nothing from the forward call, and a bounded method counts its error.
      const bool needs_exact_forward =
          !plans[at].is_bounded && plans[at].precision != Precision::in_long_double;
      const Report& forward = arguments_.forward.reports[to_size(problem_.report_of(*own.head))];
      if (needs_exact_forward && own.head->m() > 0 && forward.error_bound > 0)
        rows.recompute(at, own.survey, plans[at].precision == Precision::in_double);
    }
    return cycles;
  }

  /// Whether a gradient may turn out too large for its type, which must leave the views untouched.
  bool may_overflow(const Buffer<BackwardPlan>& plans) const {
    constexpr double margin = 1e6;  // for an expansion, whose terms may cancel
    double largest = 0;
    double largest_of_table = 0;
    for (Index at = 0; at < plans.size(); ++at) {
      largest += margin * plans[at].largest;
      largest_of_table += margin * plans[at].largest_of_table;
    }
    bool fits = !request_.table || largest_of_table < infinity;
    for (const StagedOutput& gradient : staged_)
      fits = fits && largest < traits_of(type_of(gradient.output())).largest;
    return !fits;
  }

  void clear(const TensorView& view) const {
    const Shape& shape = view.shape();
    for (Index h = 0; h < shape.batch * shape.heads; ++h)
      write_zeros(context_, head_of(view, h / shape.heads, h % shape.heads));
  }

  void gather(const TableSums& table) {
    const Index first_lag = problem_.weights.lags.first;
    const Index rows = table.lags.size();
    result_.used_rows = {table.lags.begin - first_lag, table.lags.end - first_lag};
    table.add_to(result_.d_table.zeros(table.entries * rows));
    require_in_range("the table", result_.d_table.data(), result_.d_table.size());
  }

  void start_biases() {
    const LagBias& bias = *problem_.options.lag_bias;
    biases_ = FixedArray<TableSums>(bias.heads());
    for (TableSums& sums : biases_)
      sums = {{bias.first_lag(), bias.last_lag() + 1},
              1,
              FixedArray<Buffer<double>>(context_.threads())};
  }

  void gather_biases() {
    const Index rows = biases_[0].stride();
    result_.bias_heads = biases_.size();
    double* const gradient = result_.d_lag_bias.zeros(biases_.size() * rows);
    for (Index head = 0; head < biases_.size(); ++head)
      biases_[head].add_to(gradient + head * rows);
    biases_ = {};
    require_in_range("options.lag_bias", gradient, result_.d_lag_bias.size());
  }

  void gather_sinks() {
    std::vector<double>& gradient = result_.d_sink_logits;
    gradient.resize(problem_.options.sink_logits.size());
    for (Index at = 0; at < d_sinks_.size(); ++at)
      gradient[to_size(at) % gradient.size()] += d_sinks_[at];
    require_in_range("options.sink_logits", gradient.data(), length(gradient));
  }

  void require_in_range(const char* name, const double* gradient, Index count) const {
    for (Index at = 0; at < count && !request_.allow_overflow; ++at) {
      if (!std::isfinite(gradient[at]))
        fail("the gradient of ", name, " would hold ", gradient[at], "; it must fit a double");
    }
  }

  const Problem& problem_;
  const BackwardArguments& arguments_;
  const GradientRequest& request_;
  const Context& context_;
  bool is_fresh_;
  StagedOutput staged_[3];  // dQ, dK and dV
  bool last_is_staged_ = false;
  Buffer<double> d_sinks_;        // laid out as the reports are
  FixedArray<TableSums> biases_;  // as in BackwardHeads
  GradientOutcomes result_;
};

}  // namespace fastrope::FASTROPE_DETAIL

// What makes the tiled kernel quantized: a filter that takes over both of its products.
//
// The logits are always integer products. A block's values then go one of two ways. Where enough
// keys are faint, a KeyDropper picks the others, and those few are weighed in float. Otherwise all
// of them are weighed in integers.
#pragma once

#include "fastrope/methods/quantized/integer_logits.hpp"
#include "fastrope/methods/quantized/integer_values.hpp"
#include "fastrope/methods/quantized/processor.hpp"
#include "fastrope/methods/sparse/key_dropper.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The filters of a quantized job, with what they need to know of its head.
template <class Real>
struct QuantizedHead : KeyFilters {
  const HeadScales<Real>* scales;
  double most_error;  // A row whose bound is over this is computed again exactly.
  bool drops_keys;
};

/// One worker's state.
template <class Real>
class Quantizer final : public KeyFilter<Real> {
 public:
  void start(const TiledTask& task, const Scorer<Real>& scorer, const Context& context) override {
    head_ = task.job->head;
    plan_ = static_cast<const QuantizedHead<Real>*>(task.job->filters);
    scorer_ = &scorer;
    kernels_ = &context.kernels<Real>();
    const bool is_fused = integer_units(context.instruction_set()) == IntegerUnits::fused;
    multiply_ = is_fused ? kernels_->integers->fused_product : kernels_->integers->product;
    dropper_.start(task, scorer, context);
    if (has_own_logits()) logits_.start(task, scorer, *kernels_, *plan_->scales, plan_->most_error);
  }

  bool wants_block(bool may_drop) override {
    drops_ = plan_->drops_keys && dropper_.wants_block(may_drop);
    // The first keys often outweigh all others, and rounding their weights would cost the most.
    rounds_values_ = may_drop;
    return true;
  }

  Real* reaches() override { return dropper_.reaches(); }
  Real allowance() const override { return dropper_.allowance(); }

  bool start_block(Span block, Index keys_left, const ValueBlock<Real>& values,
                   TiledFindings& findings) override {
    if (has_own_logits() && !logits_.load(block, *scorer_, reaches())) findings.dropped = infinity;
    drops_ = drops_ && dropper_.start_block(block, keys_left, values, findings);
    if (!drops_ && rounds_values_)
      values_.load(block.size(), head_->dv(), values, reaches(), *kernels_);
    return true;
  }

  /// Under general weights a logit is no product of two tokens, and stays in float.
  bool has_own_logits() const override { return head_->weights.is_rotary; }

  void score(Span group, Span part, Real* scores, Prefetch& ahead) override {
    logits_.score(group, part, scores, ahead, multiply_);
  }

  void exponentiate(Span group, Index first, const SoftmaxStep<Real>& step,
                    Real* accounts) override {
    logits_.exponentiate(group, first, step, accounts);
  }

  void add_kept(Span group, const WeightedRows<Real>& all, RunningSums<Real>& sums,
                const ValueBlock<Real>& values, Prefetch& ahead, TiledFindings& findings) override {
    const Span keys = whole_runs(all.part, kernels_->lanes);
    const ChargedWeights weights{all.weights + keys.begin, all.rows, keys.size(),
                                 sums.account(group.begin), sums.stride()};
    if (drops_) return dropper_.add_kept(group, all, sums, values, ahead, findings);
    if (rounds_values_) return values_.add(all, keys.begin, weights, ahead, multiply_);
    values.add(all, ahead, findings.read);
  }

  void end_block(const TiledFindings& findings) override {
    if (drops_) dropper_.end_block(findings);
  }

 private:
  /// All of a block's values in integers take as long as some 0.6 of them do in float.
  static constexpr double least_dropped_share = 0.4;

  const Head* head_ = nullptr;
  const QuantizedHead<Real>* plan_ = nullptr;
  const Scorer<Real>* scorer_ = nullptr;
  const Kernels<Real>* kernels_ = nullptr;
  void (*multiply_)(const IntegerProduct&) = nullptr;
  IntegerLogits<Real> logits_;
  IntegerValues<Real> values_;
  KeyDropper<Real> dropper_{least_dropped_share};
  bool drops_ = false;  // these two are of the current block
  bool rounds_values_ = false;
};

}  // namespace fastrope::FASTROPE_DETAIL

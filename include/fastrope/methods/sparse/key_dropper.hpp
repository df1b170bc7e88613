// What makes the tiled kernel sparse: leaves out the values of keys that matter to no row of a
// tile.
//
// A dropped key keeps its weight a in the row's sum, and counts as having the centre as its value.
// That moves the output by at most a · reach / sum, where the key's reach is the largest entry of
// its value less the centre. Each row has an account, and spends at most its allowance times its
// sum so far. The sum only grows, so the row ends within its allowance: see docs/bound.md.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "fastrope/methods/tiled/query_block.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// What a row may spend on dropped keys, per unit of its sum of weights. Not positive if rounding
/// takes the whole tolerance. The margin is for the rounding of a row's account.
inline double sparse_allowance(double tolerance, double rounding) {
  return std::clamp(0.99 * (tolerance - rounding), -1.0, 1e12);  // so that it fits a float account
}

/// One worker's state.
template <class Real>
class KeyDropper final : public KeyFilter<Real> {
 public:
  /// Dropping pays in a block that loses at least this share of its pairs.
  explicit KeyDropper(double least_dropped_share = 0.25)
      : least_dropped_share_(least_dropped_share) {}

  void start(const TiledTask& task, const Scorer<Real>&, const Context& context) override {
    job_ = task.job;
    context_ = &context;
    kernels_ = &context.kernels<Real>();
    pause_ = 0;
    next_pause_ = 1;
    boosts_.assign(ceil_div(task.task_rows(), quad) * boosts_per_tile, first_boost);
    choice_.reaches = reaches_;
    choice_.picks = picks_;
    choice_.allowance = 0;
  }

  /// Where blocks keep nearly all their keys, it looks ever more rarely.
  bool wants_block(bool may_drop) override { return may_drop && pause_-- <= 0; }

  Real allowance() const override { return std::max(choice_.allowance, Real{0}); }

  Real* reaches() override { return reaches_; }

  bool start_block(Span block, Index keys_left, const ValueBlock<Real>& values,
                   TiledFindings& findings) override {
    const Head& head = *job_->head;
    if (values.is_in_place()) head.value_bounds.read(*context_, block, head.masks.live, reaches_);
    // The largest value so far only grows, and so does a relative tolerance with it.
    choice_.allowance = static_cast<Real>(sparse_allowance(job_->tolerance.at(findings.read.value),
                                                           expected_rounding(findings.read)));
    choice_.keys_left = static_cast<Real>(keys_left);
    // Nearer keys are the dearer to drop, so a block gets more than its even share.
    choice_.aim =
        std::min(Real{1.3F} * static_cast<Real>(block.size()) / choice_.keys_left, Real{0.7F});
    pairs_before_ = findings.pairs;
    dropped_before_ = findings.dropped_pairs;
    return choice_.allowance > 0;
  }

  void add_kept(Span group, const WeightedRows<Real>& all, RunningSums<Real>& sums,
                const ValueBlock<Real>& values, Prefetch& ahead, TiledFindings& findings) override {
    const Index height = values.is_in_place() ? quad : Strips::wide;
    for (Index first = 0; first < group.size(); first += height) {
      WeightedRows<Real> tile = all;
      tile.weights += first * score_stride;
      tile.rows = std::min(height, group.size() - first);
      tile.sums += first * all.sums_stride;
      tile.picks = picks_;
      tile.picked = choose(tile, group.begin + first, sums);
      findings.dropped_pairs += static_cast<double>(tile.rows * (tile.part.size() - tile.picked));
      if (tile.picked == tile.part.size() && !values.is_in_place()) tile.picks = nullptr;
      if (values.is_in_place()) {
        // Only now is it known which rows are needed, so the first few are fetched at once.
        ahead = kept_rows_.fetch(values.addresses(), picks_, tile.picked,
                                 values.work(quad, tile.picked) / 2);
        ahead.follow(ahead.work_until_next, 12 * ahead.work_per_step);
      }
      values.add(tile, ahead, findings.read);
    }
  }

  void end_block(const TiledFindings& findings) override {
    const double share =
        (findings.dropped_pairs - dropped_before_) / std::max(findings.pairs - pairs_before_, 1.0);
    const bool paid = share > least_dropped_share_;
    const Index growth = share < 0.03 ? 4 : 2;
    pause_ = paid ? 0 : growth / 2 * next_pause_ - 1;
    next_pause_ = paid ? 1 : std::min<Index>(growth * next_pause_, 16);
  }

 private:
  /// Most dropped keys cost far less than the threshold, so a row's threshold starts at this many
  /// even shares of what it has left. That boost then follows what its blocks really cost.
  static constexpr Real first_boost = 24;
  static constexpr Index boosts_per_tile = 16;

  /// Without a survey, later tokens may be larger than those read so far. If they pass the margin
  /// here, the head can miss its tolerance, and is then computed again.
  double expected_rounding(TokenBounds tokens) const {
    const Head& head = *job_->head;
    tokens.key_norm *= 1.15;
    tokens.value = job_->trusts_value_bounds() ? head.value_bounds.largest : 1.15 * tokens.value;
    if (job_->surveyed != nullptr) tokens = *job_->surveyed;
    RoundingInputs inputs;
    inputs.chain = chain_of(*job_, kernels_->lanes);
    inputs.logit_bound = job_->logit_bound(tokens);
    inputs.top_logit = inputs.logit_bound;
    inputs.value = tokens.value;
    inputs.centred = true;
    return tiled_rounding<Real>(head, inputs) + storing_error(head, tokens.value);
  }

  /// Fills in the picks of a tile, and charges its rows for the other keys.
  Index choose(const WeightedRows<Real>& tile, Index task_row, RunningSums<Real>& sums) {
    choice_.weights = tile.weights;
    choice_.rows = tile.rows;
    choice_.first = tile.part.begin & -kernels_->lanes;
    choice_.end = (tile.part.end + kernels_->lanes - 1) & -kernels_->lanes;
    choice_.boosts = boosts_.data() + task_row / quad * boosts_per_tile;
    sums.open_accounts(task_row, choice_);
    const Index picked = kernels_->choose_keys(choice_);
    if (picked >= 0) return picked;
    std::copy_n(every_key.data() + tile.part.begin, tile.part.size(), picks_);
    return tile.part.size();
  }

  double least_dropped_share_;
  const TiledJob* job_ = nullptr;
  const Context* context_ = nullptr;
  const Kernels<Real>* kernels_ = nullptr;
  Index pause_ = 0;  // blocks to pass over
  Index next_pause_ = 1;
  KeyChoice<Real> choice_;
  Buffer<Real> boosts_;
  double pairs_before_ = 0;
  double dropped_before_ = 0;
  Real reaches_[keys_per_block];
  std::int32_t picks_[keys_per_block + 16];
  RowAddresses kept_rows_;
};

}  // namespace fastrope::FASTROPE_DETAIL

// The backward pass of one head by fft or low_rank: the polynomial takes most pairs, and the exact
// kernel the rest.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/engine/backward/head_plan.hpp"
#include "fastrope/methods/fft/backward.hpp"
#include "fastrope/methods/low_rank/backward.hpp"

namespace fastrope::detail {

/// The part of a head's bound that is not in GradientSums::key_errors.
struct HeadErrors {
  double queries = 0;
  double any_key = 0;
};

template <class Deferred>
struct ExactKernels {
  ExactKernels(const Context& context, int threads)
      : in_float(context, threads), in_double(context, threads) {}

  TiledBackward<float> in_float;
  TiledBackward<double> in_double;
};

template <class Deferred>
class ExpansionBackward {
 public:
  ExpansionBackward(const BackwardHead& backward, const BackwardPlan& plan,
                    ExactKernels<Deferred>& kernels, const Context& context)
      : backward_(backward),
        head_(*backward.head),
        plan_(plan),
        approximation_(*plan.decision->approximation),
        kernels_(kernels),
        context_(context),
        threads_(context.threads_for(plan.cycles / 4)),
        // An outlier's large logit would make a float's rounding count.
        exact_in_double_(approximation_.in_double || !approximation_.allows_float ||
                         !approximation_.exact_keys.empty() || !plan.fits_float),
        bound_(backward, sizes(), exact_in_double_, centring_error()),
        expansion_({head_, approximation_, plan.decision->values.data(), context}, backward, bound_,
                   plan.sizes.upstream),
        key_centre_(head_.d()) {
    for (Index c = 0; c < head_.d(); ++c)
      key_centre_[c] = approximation_.centring.coordinates[to_size(c)].key_centre;
  }

  /// Completes the report, but for its bound.
  HeadErrors run(Report& report) {
    const double share = head_.work_share * (1 - approximation_.exact_share);
    const bool in_double = expansion_.in_double();
    if (report.method == Method::fft) {
      (in_double ? run_fft_backward<double> : run_fft_backward<float>)(expansion_, threads_, share);
    } else {
      ChunkPairs chunks(head_, approximation_.chunk, threads_);
      (in_double ? run_low_rank_backward<double> : run_low_rank_backward<float>)(expansion_, chunks,
                                                                                 threads_, share);
      exact_in_double_ ? add_edges(kernels_.in_double, chunks)
                       : add_edges(kernels_.in_float, chunks);
    }
    const std::vector<Index>& outliers = approximation_.exact_keys;
    if (!outliers.empty())
      kernels_.in_double.run(expanded_rows(), outliers.data(), length(outliers));
    report.exact_rows = add_missed_rows();
    add_key_centre();
    report.degree = expansion_.degree();
    report.terms = monomial_count(head_.weights.support->size(), report.degree);
    return {expansion_.query_error() + bound_.underflow(),
            expansion_.lost_per_key() + bound_.underflow()};
  }

 private:
  GradientSizes sizes() const {
    const Centring& centring = approximation_.centring;
    GradientSizes sizes = plan_.sizes;
    sizes.half_span = 0;
    double centre = 0;
    for (Index c = 0; c < head_.dv(); ++c) {
      sizes.half_span = std::max(sizes.half_span, plan_.decision->values[c].reach());
      centre = std::max(centre, std::abs(plan_.decision->values[c].centre));
    }
    sizes.output += centre;
    double squares = 0;
    for (const Centring::Coordinate& coordinate : centring.coordinates) {
      squares += coordinate.key_centre * coordinate.key_centre;
      sizes.inlier_norm = std::max(sizes.inlier_norm, coordinate.balance * centring.key_radius);
    }
    sizes.key_centre_norm = safe_norm(squares);
    sizes.key_norm += sizes.key_centre_norm;
    if (approximation_.exact_keys.empty())
      sizes.key_norm = std::min(sizes.key_norm, sizes.inlier_norm);
    sizes.query_norm += 2 * centring.query_centre_norm;
    return sizes;
  }

  /// Of a logit as a polynomial sees it, with its key's weight and its row's constant.
  double centring_error() const {
    const Centring& centring = approximation_.centring;
    const double reach = std::abs(head_.logits.scale) * centring.weights.absolute *
                         (plan_.sizes.query_norm + centring.query_centre_norm) *
                         centring.inlier_norm;
    return unit_roundoff<double> * (RowFinisher::centring_roundings(head_) * reach +
                                    8 * std::abs(centring.weight_shift) + 4096);
  }

  BackwardJob every_row() const {
    BackwardJob job = plan_.job(backward_, bound_);
    if (head_.weights.is_rotary) job.key_centre = key_centre_.data();
    return job;
  }

  BackwardJob expanded_rows() const {
    BackwardJob job = every_row();
    job.skipped = expansion_.missed();
    return job;
  }

  /// In three rounds, within each of which no two chunks of queries have a key in common.
  template <class Real>
  void add_edges(TiledBackward<Real>& kernel, const ChunkPairs& chunks) const {
    const PreparedBackwardJob<Real> job(expanded_rows(), context_);
    const std::vector<Index>& outliers = approximation_.exact_keys;
    for (Index round = 0; round < 3; ++round) {
      context_.parallel_for(threads_, chunks.queries.size(), [&](Index chunk, int worker) {
        const Span keys = round == 2           ? chunks.diagonal(head_, chunk)
                          : round == chunk % 2 ? chunks.trailing(head_, chunk)
                                               : Span{};
        if (keys.size() == 0) return;
        BackwardBlock<Real>& block = kernel.worker(worker);
        block.start(job, chunks.queries[chunk].tokens, 0, context_);
        for (Index first = keys.begin; first < keys.end;) {
          const auto outlier = std::lower_bound(outliers.begin(), outliers.end(), first);
          const Index stop = outlier != outliers.end() ? *outlier : keys.end;
          const Index end = std::min({first + keys_per_block, stop, keys.end});
          if (end > first) block.add_block({first, end});
          first = end > first ? end : first + 1;
        }
        block.finish();
      });
    }
  }

  /// Returns how many there are.
  Index add_missed_rows() const {
    Buffer<Index> rows(head_.m());
    BackwardJob job = every_row();
    job.rows = rows.data();
    job.count = 0;
    for (Index i = 0; i < head_.m(); ++i) {
      if (expansion_.missed()[i] && head_.sees_keys(i)) rows[job.count++] = i;
    }
    job.work_share = head_.work_share * approximation_.exact_share;
    exact_in_double_ ? kernels_.in_double.run(job) : kernels_.in_float.run(job);
    return job.count;
  }

  /// dQ has been summed over the keys less their centre, which counts only where a sink or a
  /// gradient by the log-sum-exp keeps a row's s_ij from adding up to 0.
  void add_key_centre() const {
    for (Index i = 0; i < head_.m(); ++i) {
      const double row_sum = backward_.rows[i].d_log_sum - backward_.rows[i].d_sink;
      if (row_sum == 0) continue;
      context_.kernels<double>().blend(backward_.sums.queries + i * head_.d(), 1,
                                       key_centre_.data(), head_.logits.scale * row_sum, head_.d());
    }
  }

  const BackwardHead& backward_;
  const Head& head_;
  const BackwardPlan& plan_;
  const ExpansionPlan& approximation_;
  ExactKernels<Deferred>& kernels_;
  const Context& context_;
  int threads_;
  bool exact_in_double_;
  GradientBound bound_;
  GradientExpansion expansion_;
  Buffer<double> key_centre_;
};

}  // namespace fastrope::detail

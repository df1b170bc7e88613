// The definition of the gradients, in long double. It takes nothing from the forward call, and
// shares no kernel with the other methods.
#pragma once

#include <cmath>

#include "fastrope/methods/backward_plan.hpp"
#include "fastrope/methods/naive/naive.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Runs on the calling thread.
template <class Real = long double>
class NaiveBackward {
 public:
  NaiveBackward(const BackwardHead& backward, const Context& context)
      : head_(*backward.head),
        sums_(backward.sums),
        rows_(backward.rows),
        context_(context),
        poll_(context),
        q_(naive_tokens(head_.q, head_.weights.queries, context)),
        k_(naive_tokens(head_.k, head_.weights.keys, context)),
        v_(naive_tokens(head_.v, {}, context)),
        upstream_(naive_tokens(backward.upstream, {}, context)),
        logits_(head_.n()),
        weights_(head_.n()),
        products_(head_.n()) {
    dq_.zeros(q_.size());
    dk_.zeros(k_.size());
    dv_.zeros(v_.size());
  }

  /// Adds to the sums, and returns the gradient of the sink's logit.
  double run() {
    Real d_sink = 0;
    for (Index i = 0; i < head_.m(); ++i) {
      if (head_.sees_keys(i)) d_sink += add_row(i);
      context_.advance(head_.work_share / static_cast<double>(head_.m()));
    }
    add_to(sums_.queries, dq_);
    add_to(sums_.keys, dk_);
    add_to(sums_.values, dv_);
    return static_cast<double>(d_sink);
  }

 private:
  static void add_to(double* sums, const Buffer<Real>& own) {
    for (Index at = 0; at < own.size(); ++at) sums[at] += static_cast<double>(own[at]);
  }

  /// Fills in the weights of row i, and returns that of its sink.
  Real softmax(Index i, Span keys) {
    const NaiveLogit sink{head_.logits.sink};
    NaiveLogit largest = sink;
    for (Index j = keys.begin; j < keys.end; ++j) {
      logits_[j] = naive_logit(head_, q_.data() + i * head_.d(), k_.data() + j * head_.d(), i, j);
      if (logits_[j].lead_over(largest) > 0) largest = logits_[j];
      poll_.after(head_.weights.support->size() + 1);
    }
    for (Index j = keys.begin; j < keys.end; ++j)
      weights_[j] = std::exp(logits_[j].lead_over(largest));
    const Real of_sink = std::exp(sink.lead_over(largest));
    const Real sum = of_sink + naive_sum(keys, [&](Index j) { return weights_[j]; });
    for (Index j = keys.begin; j < keys.end; ++j) weights_[j] /= sum;
    return of_sink / sum;
  }

  /// Returns the row's part of the sink's gradient. A key of weight 0 may hold anything.
  Real add_row(Index i) {
    const Index dv = head_.dv();
    const Span keys = head_.keys_of(i);
    const Real* const g = upstream_.data() + i * dv;
    const Real sink_weight = softmax(i, keys);
    for (Index j = keys.begin; j < keys.end; ++j) {
      poll_.after(dv + 1);
      products_[j] = 0;
      for (Index c = 0; c < dv && weights_[j] > 0; ++c) {
        products_[j] += g[c] * v_[j * dv + c];
        dv_[j * dv + c] += weights_[j] * g[c];
      }
    }
    const Real mean =
        naive_sum(keys, [&](Index j) { return weights_[j] * products_[j]; }) - rows_[i].d_log_sum;
    for (Index j = keys.begin; j < keys.end; ++j) {
      if (weights_[j] > 0) add_pair(i, j, weights_[j] * (products_[j] - mean));
    }
    return -sink_weight * mean;
  }

  void add_pair(Index i, Index j, Real logit_gradient) {
    const SupportGraph& support = *head_.weights.support;
    const auto query_at = [&](Index s) { return i * head_.d() + support.entries[s].query; };
    const auto key_at = [&](Index s) { return j * head_.d() + support.entries[s].key; };
    const auto weight = [&](Index s) -> Real {
      return head_.weights.is_rotary ? 1
                                     : element(head_.weights.table, i - j - head_.band.lowest, s);
    };
    poll_.after(2 * support.size());
    if (sums_.bias != nullptr)
      *sums_.bias->at(sums_.first_part, head_.bias_lag(i, j)) +=
          static_cast<double>(logit_gradient);
    Real factor = logit_gradient * head_.logits.scale;
    if (head_.logits.soft_cap > 0) {
      Real x = 0;
      for (Index s = 0; s < support.size(); ++s) x += q_[query_at(s)] * weight(s) * k_[key_at(s)];
      const Real capped = std::tanh(x * head_.logits.scale / head_.logits.soft_cap);
      factor *= 1 - capped * capped;
    }
    for (Index s = 0; s < support.size(); ++s) {
      dq_[query_at(s)] += factor * weight(s) * k_[key_at(s)];
      dk_[key_at(s)] += factor * weight(s) * q_[query_at(s)];
      if (sums_.table == nullptr) continue;
      sums_.table->at(sums_.first_part, head_, i, j)[s * sums_.table->stride()] +=
          static_cast<double>(factor * q_[query_at(s)] * k_[key_at(s)]);
    }
  }

  const Head& head_;
  const GradientSums& sums_;
  const BackwardRow* rows_;  // for their gradients by the log-sum-exp alone
  const Context& context_;
  CancellationPoll poll_;
  Buffer<Real> q_;
  Buffer<Real> k_;
  Buffer<Real> v_;
  Buffer<Real> upstream_;
  Buffer<NaiveLogit> logits_;  // of one row, as are the next two
  Buffer<Real> weights_;
  Buffer<Real> products_;  // g · v
  Buffer<Real> dq_;
  Buffer<Real> dk_;
  Buffer<Real> dv_;
};

template <class Real = long double>
HeadErrors differentiate_naive(const BackwardWork& work) {
  const GradientBound bound(work.backward, work.plan.sizes, true);
  work.d_sink = NaiveBackward<Real>(work.backward, work.context).run();
  HeadErrors errors = HeadErrors::of_exact(bound, work.plan);
  errors.any_key += bound.key_error_per_weight() * work.plan.sizes.upstream *
                    static_cast<double>(work.backward.head->m());
  return errors;
}

}  // namespace fastrope::FASTROPE_DETAIL

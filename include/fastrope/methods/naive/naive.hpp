// The definition of attention, in long double, sharing no kernel with the other methods.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "fastrope/detail/buffer.hpp"
#include "fastrope/expansion/row_bound.hpp"
#include "fastrope/methods/row_output.hpp"

namespace fastrope::FASTROPE_DETAIL {

inline Buffer<long double> naive_tokens(const Rows& rows, const TokenPositions& at,
                                        const Context& context) {
  constexpr Index operations_to_turn = 100;  // one coordinate, with its sines and cosines
  CancellationPoll poll(context);
  Buffer<long double> tokens(rows.count * rows.width);
  for (Index j = 0; j < rows.count; ++j) {
    poll.after(rows.width * (at.rope != nullptr ? operations_to_turn : 1));
    long double* const x = tokens.data() + j * rows.width;
    for (Index c = 0; c < rows.width; ++c) x[c] = element(rows, j, c);
    const Index pairs = at.rope != nullptr ? at.rope->size() / 2 : 0;
    for (Index p = 0; p < pairs; ++p) {
      // A position times a frequency has more digits than long double: keep the rest.
      const auto position = static_cast<double>(at.on_axis(at.rope->pair_axes()[to_size(p)], j));
      const double frequency = at.rope->frequencies()[to_size(p)];
      const double angle = position * frequency;
      const long double rest = std::fma(position, frequency, -angle);
      const long double reduced = std::atan2(std::sin(static_cast<long double>(angle)),
                                             std::cos(static_cast<long double>(angle))) +
                                  rest;
      const long double cos = at.rope->attention_factor() * std::cos(reduced);
      const long double sin = at.rope->attention_factor() * std::sin(reduced);
      const auto [a, b] = pair_coordinates(*at.rope, p);
      const long double first = x[a];
      x[a] = first * cos - x[b] * sin;
      x[b] = first * sin + x[b] * cos;
    }
  }
  return tokens;
}

/// Kept in two parts, so that a huge mask or bias takes no digit from qᵀWk.
using NaiveLogit = PreciseSum<long double>;

inline NaiveLogit naive_logit(const Head& head, const long double* q, const long double* k, Index i,
                              Index j) {
  const double masked = head.masks.term(i, j);
  if (masked == -infinity) return {masked};
  long double x = 0;
  for (Index s = 0; s < head.weights.support->size(); ++s) {
    const SupportEntry& entry = head.weights.support->entries[s];
    const double weight =
        head.weights.is_rotary ? 1 : element(head.weights.table, i - j - head.band.lowest, s);
    x += q[entry.query] * weight * k[entry.key];
  }
  x *= head.logits.scale;
  if (head.logits.soft_cap > 0) x = head.logits.soft_cap * std::tanh(x / head.logits.soft_cap);
  NaiveLogit logit{masked};
  if (head.logits.bias != nullptr) logit.add(head.bias().at(head.bias_lag(i, j)));
  logit.add(x);
  return logit;
}

/// Σ term(j) over the keys, with an error that does not grow with their number.
template <class Term>
long double naive_sum(Span keys, const Term& term) {
  constexpr Index step = 16;
  PreciseSum<long double> total;
  for (Index first = keys.begin; first < keys.end; first += step) {
    long double part = 0;
    for (Index j = first; j < std::min(first + step, keys.end); ++j) part += term(j);
    total.add(part);
  }
  return total.value();
}

/// Bounds the error of an output entry before it is stored, and of a log-sum-exp. `logit_bound` is
/// on scale · Σ |q||W||k|, and `value` on the entries of V. Counted in docs/bound.md.
inline double naive_rounding(const Head& head, double logit_bound, double value) {
  constexpr auto roundoff = static_cast<double>(std::numeric_limits<long double>::epsilon() / 2);
  const auto chain = static_cast<double>(head.weights.support->size() + 64);
  const bool takes_logarithms = head.output.wants_log_sum || head.logits.sink > -infinity;
  const double relative =
      roundoff * (chain * logit_bound + 400) + (takes_logarithms ? 64 * unit_roundoff<double> : 0);
  // A mean of the values is never off by more than their span.
  const double in_output = std::min(relative_shift(relative), 2.0) * value;
  return 1.01 * std::max(in_output, head.output.wants_log_sum ? relative : 0.0);
}

inline double naive_bytes(const Head& head, int threads) {
  const Index tokens = head.m() * head.d() + head.n() * (head.d() + head.dv());
  return sizeof(long double) *
             (static_cast<double>(tokens) + 3 * static_cast<double>(head.n() * threads)) +
         4096;
}

inline void run_naive(const Head& head, const Context& context) {
  const Buffer<long double> q = naive_tokens(head.q, head.weights.queries, context);
  const Buffer<long double> k = naive_tokens(head.k, head.weights.keys, context);
  const Buffer<long double> v = naive_tokens(head.v, {}, context);
  const Index d = head.d();
  const Index dv = head.dv();
  context.parallel_for(context.threads_for(200 * head.pairs()), head.m(), [&](Index i, int) {
    const Span keys = head.sees_keys(i) ? head.keys_of(i) : Span{};
    CancellationPoll poll(context);
    Buffer<NaiveLogit> logits(head.n());
    NaiveLogit largest{-infinity};
    for (Index j = keys.begin; j < keys.end; ++j) {
      logits[j] = naive_logit(head, q.data() + i * d, k.data() + j * d, i, j);
      if (logits[j].lead_over(largest) > 0) largest = logits[j];
      poll.after(head.weights.support->size() + 1);
    }
    Buffer<long double> weights(head.n());
    for (Index j = keys.begin; j < keys.end; ++j)
      weights[j] = std::exp(logits[j].lead_over(largest));
    const long double sum = naive_sum(keys, [&](Index j) { return weights[j]; });
    PreciseSum<double> shift{static_cast<double>(largest.rounded)};
    shift.residual = static_cast<double>(largest.lead_over({shift.rounded}));
    const double share = close_row(head, i, shift, static_cast<double>(sum));
    for (Index c = 0; c < dv; ++c) {
      const long double total =
          naive_sum(keys, [&](Index j) { return weights[j] > 0 ? weights[j] * v[j * dv + c] : 0; });
      set_element(head.output.rows, i, c, sum > 0 ? static_cast<double>(total / sum * share) : 0);
      poll.after(keys.size());
    }
    context.advance(head.work_share / static_cast<double>(head.m()));
  });
}

}  // namespace fastrope::FASTROPE_DETAIL

// The definition of attention, in long double, sharing no kernel with the other methods.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/detail/buffer.hpp"
#include "fastrope/methods/head.hpp"

namespace fastrope::detail {

inline Buffer<long double> naive_tokens(const Rows& rows, const TokenPositions& at) {
  Buffer<long double> tokens(rows.count * rows.width);
  for (Index j = 0; j < rows.count; ++j) {
    long double* const x = tokens.data() + j * rows.width;
    for (Index c = 0; c < rows.width; ++c) x[c] = element(rows, j, c);
    const Index pairs = at.rope != nullptr ? at.rope->size() / 2 : 0;
    for (Index p = 0; p < pairs; ++p) {
      // A position times a frequency has more digits than long double: keep the rest.
      const auto position = static_cast<double>(at[j]);
      const double frequency = at.rope->frequencies()[to_size(p)];
      const double angle = position * frequency;
      const long double rest = std::fma(position, frequency, -angle);
      const long double reduced = std::atan2(std::sin(static_cast<long double>(angle)),
                                             std::cos(static_cast<long double>(angle))) +
                                  rest;
      const long double cos = at.rope->attention_factor() * std::cos(reduced);
      const long double sin = at.rope->attention_factor() * std::sin(reduced);
      const auto [a, b] = pair_coordinates(at.rope->pairing(), pairs, p);
      const long double first = x[a];
      x[a] = first * cos - x[b] * sin;
      x[b] = first * sin + x[b] * cos;
    }
  }
  return tokens;
}

inline long double naive_logit(const Head& head, const long double* q, const long double* k,
                               Index i, Index j) {
  const double masked = head.masked(i, j);
  if (masked == -infinity) return masked;
  long double x = 0;
  for (Index s = 0; s < head.weights.support->size(); ++s) {
    const SupportEntry& entry = head.weights.support->entries[s];
    const double weight =
        head.weights.is_rotary ? 1 : element(head.weights.table, i - j - head.band.lowest, s);
    x += q[entry.query] * weight * k[entry.key];
  }
  x *= head.logits.scale;
  if (head.logits.soft_cap > 0) x = head.logits.soft_cap * std::tanh(x / head.logits.soft_cap);
  if (head.logits.bias != nullptr)
    x += (*head.logits.bias)(head.id.query_head, i - j + head.band.offset);
  return x + masked;
}

inline void run_naive(const Head& head, const Context& context) {
  const Buffer<long double> q = naive_tokens(head.q, head.weights.queries);
  const Buffer<long double> k = naive_tokens(head.k, head.weights.keys);
  const Buffer<long double> v = naive_tokens(head.v, {});
  const Index d = head.d();
  const Index dv = head.dv();
  context.parallel_for(context.threads_for(200 * head.pairs()), head.m(), [&](Index i, int worker) {
    const Span keys = head.keys_of(i);
    Buffer<long double> weights(head.n());
    long double largest = head.logits.sink;
    for (Index j = keys.begin; j < keys.end; ++j) {
      weights[j] = naive_logit(head, q.data() + i * d, k.data() + j * d, i, j);
      largest = std::max(largest, weights[j]);
    }
    const bool empty = largest == -infinity;
    long double sum = empty ? 1 : std::exp(head.logits.sink - largest);
    for (Index j = keys.begin; j < keys.end; ++j) {
      weights[j] = empty ? 0 : std::exp(weights[j] - largest);
      sum += weights[j];
    }
    for (Index c = 0; c < dv; ++c) {
      long double total = 0;
      for (Index j = keys.begin; j < keys.end; ++j) {
        if (weights[j] > 0) total += weights[j] * v[j * dv + c];
      }
      set_element(head.output.rows, i, c, static_cast<double>(total / sum));
    }
    if (head.output.log_sum_exp != nullptr)
      head.output.log_sum_exp[i] = static_cast<double>(largest + std::log(sum));
    context.advance(head.work_share / static_cast<double>(head.m()), worker);
  });
}

}  // namespace fastrope::detail

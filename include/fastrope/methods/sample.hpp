// A few tokens of a head, and their moments. They steer choices; no bound rests on them.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/method.hpp"
#include "fastrope/methods/polynomial/token_columns.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Draws spread over [0, count) by the golden ratio, so that no period in the data biases them.
inline Index scattered(Index draw, Index count) {
  const double place = 0.6180339887498949 * static_cast<double>(draw + 1);
  return static_cast<Index>((place - std::floor(place)) * static_cast<double>(count));
}

/// How many of a head's tokens are sampled to fit their centre.
inline Index tokens_for_centring(Index tokens) {
  return std::clamp<Index>(tokens / 16, 64, 2048);
}

/// Calls visit(a span of one key) for a few keys, evenly spaced, that some query sees.
template <class Visit>
void for_sampled_keys(const Head& head, const Visit& visit) {
  const Index samples = std::min<Index>(head.n(), 48);
  for (Index draw = 0; draw < samples; ++draw) {
    const Index key = (2 * draw + 1) * head.n() / (2 * samples);
    if (head.masks.live == nullptr || head.masks.live[key]) visit(Span{key, key + 1});
  }
}

/// Writes the centre, which a dropped key counts as having for its value: the mean of a few values.
/// The bound holds for any centre; one near the true mean makes the reaches short, and the error
/// unbiased.
inline void sample_centre(const Head& head, const Context& context, double* centre) {
  Buffer<double> value(head.dv());
  std::fill_n(centre, head.dv(), 0.0);
  double count = 0;
  for_sampled_keys(head, [&](Span key) {
    read_rows(context, head.v.rows(key), value.data(), 0);
    ++count;
    context.kernels<double>().blend(centre, 1 - 1 / count, value.data(), 1 / count, head.dv());
  });
  // A centre that a float holds is taken off in one pass.
  for (Index c = 0; c < head.dv() && !head.has_double(); ++c)
    centre[c] = static_cast<float>(centre[c]);
}

struct Moments {
  struct Column {
    double mean = 0;
    double variance = 0;
    double low = infinity;
    double high = -infinity;

    double square() const { return variance + mean * mean; }
  };

  Buffer<Column> columns;
  double count = 0;

  Moments() = default;

  /// Of about `wanted` rotated tokens, in runs of four. Those much longer than the typical one are
  /// left out, as the methods leave them out, and so are those that masks hide.
  [[gnu::noinline]] Moments(const Context& context, const HeadTokens& source, Index wanted) {
    const Index all = source.rows().count;
    const Index d = source.rows().width;
    const Index run = all <= wanted ? all : 4;
    Buffer<double> tokens(wanted * d);
    Rotator<double> rotator;
    Index size = 0;
    for (Index draw = 0; run > 0 && draw < std::min(all, wanted) / run; ++draw) {
      const Index first = scattered(draw, all - run + 1);
      double* const fresh = tokens.data() + size * d;
      source.read(context, rotator, {first, first + run}, fresh);
      for (Index j = 0; j < run; ++j) {
        if (source.uses(first + j))
          std::memmove(tokens.data() + size++ * d, fresh + j * d, to_size(d) * sizeof(double));
      }
    }
    columns.assign(d, {});
    if (size == 0) return;
    Buffer<double> squares;
    squares.zeros(size);
    for (Index j = 0; j < size; ++j) {
      for (Index c = 0; c < d; ++c) squares[j] += tokens[j * d + c] * tokens[j * d + c];
    }
    double limit = infinity;
    for (int round = 0; round < 3; ++round) {
      double sum = 0;
      count = 0;
      for (Index j = 0; j < size; ++j) {
        if (squares[j] > limit) continue;
        sum += squares[j];
        ++count;
      }
      if (round < 2) limit = 9 * sum / count;
    }
    for (Index c = 0; c < d; ++c) {
      Column& column = columns[c];
      double sum = 0;
      double sum_of_squares = 0;
      for (Index j = 0; j < size; ++j) {
        const double x = tokens[j * d + c];
        if (squares[j] > limit) continue;
        sum += x;
        sum_of_squares += x * x;
        column.low = std::min(column.low, x);
        column.high = std::max(column.high, x);
      }
      column.mean = sum / count;
      column.variance = std::max(sum_of_squares / count - column.mean * column.mean, 0.0);
    }
  }

  /// The mean of a coordinate, or 0 if it is within three standard errors of 0.
  double centre(Index c) const {
    const Column& column = columns[c];
    return column.mean * column.mean * count > 9 * column.variance ? column.mean : 0;
  }
};

/// The standard deviation of the logits after centring, and half the span of V, from a few tokens.
struct LogitSample {
  double deviation = 0;
  double half_span = 0;

  LogitSample(const Head& head, const Context& context) {
    const Index tokens = std::clamp<Index>(512 / std::max<Index>(head.d(), 1), 16, 64);
    const Moments q(context, {head, HeadTokens::queries}, tokens);
    const Moments k(context, {head, HeadTokens::keys}, tokens);
    const Moments v(context, {head, HeadTokens::values}, 16);
    // A rotary head has no support before it is surveyed, and needs none here.
    for (Index c = 0; head.weights.is_rotary && c < head.d(); ++c) {
      // Very few queries are all but their own mean, and no method centres them.
      const Moments::Column& query = q.columns[c];
      deviation += (head.m() <= 16 ? query.square() : query.variance) * k.columns[c].variance;
    }
    for (Index s = 0; !head.weights.is_rotary && s < head.weights.support->size(); ++s) {
      const Moments::Column& query = q.columns[head.weights.support->entries[s].query];
      const Moments::Column& key = k.columns[head.weights.support->entries[s].key];
      for (Index draw = 0; draw < 8; ++draw) {
        const double weight = element(head.weights.table, scattered(draw, head.lags()), s);
        deviation += query.square() * key.square() * weight * weight / 8;
      }
    }
    deviation = std::abs(head.logits.scale) * std::sqrt(deviation);
    for (Index c = 0; c < head.dv(); ++c)
      half_span = std::max(half_span, (v.columns[c].high - v.columns[c].low) / 2);
  }
};

/// The sample of a head, which is taken once however many methods ask for it.
inline const LogitSample& sample_logits(const Head& head, const Context& context, Notes& notes) {
  struct LastSample : MethodData {
    const Head* head = nullptr;
    Owned<LogitSample> sample;
  };
  LastSample& last = notes.get<LastSample>();
  if (last.head != &head) last.sample.reset(new LogitSample(head, context));
  last.head = &head;
  return *last.sample;
}

}  // namespace fastrope::FASTROPE_DETAIL

// The vectors whose products make up the terms of fft: columns of Q, K and V, and weights by lag.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/detail/fft.hpp"
#include "fastrope/methods/polynomial/expansion_plan.hpp"

namespace fastrope::detail {

/// The shortest fast length at which no visible lag wraps round onto another pair.
inline Index convolution_length(const Head& head) {
  return fast_fft_length(
      std::max({head.m() - head.band.lowest, head.n() + head.band.highest, head.m(), head.n()}));
}

/// An entry of a convolution by FFT is off by at most this times the 2-norms of its two operands.
/// `additions` counts the other roundings on the way. The model is stated in docs/bound.md.
inline double convolution_rounding(Index length, int degree, double additions) {
  return unit_roundoff<double> *
         (16 * std::log2(static_cast<double>(length)) + 8 * degree + additions + 16);
}

/// exp(bias − its largest value) at each visible lag: windows and biases only multiply a generator.
struct LagFactors {
  Buffer<double> factors;
  double shift = 0;
  double largest = 0;  // |bias|

  explicit LagFactors(const Head& head) {
    factors.assign(head.lags(), 1);
    if (head.logits.bias == nullptr) return;
    shift = -infinity;
    for (Index r = 0; r < head.lags(); ++r) {
      factors[r] = (*head.logits.bias)(head.id.query_head, head.band.lowest + r + head.band.offset);
      shift = std::max(shift, factors[r]);
      largest = std::max(largest, std::abs(factors[r]));
    }
    for (Index r = 0; r < head.lags(); ++r)
      factors[r] = factors[r] - shift < -200 ? 0 : std::exp(factors[r] - shift);
  }
};

struct FftOperands {
  struct Query {
    CentredReader::Token token;
    const Envelope* envelope;
  };

  LagFactors lags;
  Buffer<double> weights;  // a row of W_t / ‖W‖ for each entry of the support; none if rotary
  Buffer<double> keys;     // a row of n for each coordinate
  Buffer<double> columns;  // a row of n for each of w · [v, 1]
  Buffer<double>
      queries;  // a row of m for each coordinate, over the radius of the query's envelope
  Buffer<Query> rows;

  FftOperands(const Head& head, const ExpansionPlan& plan, const Context& context, int threads)
      : lags(head),
        keys(head.d() * head.n()),
        columns((head.dv() + 1) * head.n()),
        queries(head.d() * head.m()),
        rows(head.m()) {
    if (!head.weights.is_rotary) {
      const Rows& table = head.weights.table;
      copy_rows(context, table,
                {weights.resize(table.width * table.count), ScalarType::float64, table.count,
                 table.width, 1, table.count});
      for (Index at = 0; at < weights.size(); ++at) weights[at] /= plan.centring.weights.spectral;
    }
    constexpr Index step = 512;
    const FixedArray<KeyColumns> key_readers(threads);
    context.parallel_for(threads, ceil_div(head.n(), step), [&](Index piece, int worker) {
      const Span span = Span{0, head.n()}.piece(piece, step);
      double moments[limits::degree + 1] = {};
      key_readers[worker].read(head, plan, context, span, keys.data() + span.begin,
                               columns.data() + span.begin, head.n(), moments);
    });
    const FixedArray<CentredReader> readers(threads);
    context.parallel_for(threads, ceil_div(head.m(), step), [&](Index piece, int worker) {
      const Span span = Span{0, head.m()}.piece(piece, step);
      CentredReader& reader = readers[worker];
      reader.read_queries(head, plan.centring, context, span);
      for (Index r = 0, i = span.begin; i < span.end; ++r, ++i) {
        rows[i] = {reader.token(r), plan.envelope_for(reader.token(r).norm)};
        rows[i].token.term += lags.shift;
        const double inverse = rows[i].envelope != nullptr ? 1 / rows[i].envelope->radius : 0;
        for (Index c = 0; c < head.d(); ++c) queries[c * head.m() + i] = reader.row(r)[c] * inverse;
      }
    });
  }

  /// In bytes, with the accumulators of the rows and the weights that outliers need.
  static double memory(const Head& head) {
    const Index entries = head.weights.is_rotary ? 0 : 2 * head.weights.support->size();
    return 8 *
           static_cast<double>((head.d() + head.dv() + 8) * head.m() +
                               (head.d() + head.dv() + 1) * head.n() + (entries + 1) * head.lags());
  }
};

/// The entrywise product of a few vectors.
class Factors {
 public:
  void add(const double* factor) { factors_[count_++] = factor; }

  /// Writes entries `span` of gain times the product to `out`, or adds them to it.
  /// Returns the sum of their squares.
  [[gnu::noinline]] double evaluate(Span span, double gain, double* out, bool accumulate) const {
    constexpr Index step = 256;
    double product[step];
    double squares = 0;
    for (Index first = span.begin; first < span.end; first += step, out += step) {
      const Index size = std::min(step, span.end - first);
      std::fill_n(product, size, gain);
      for (Index f = 0; f < count_; ++f) {
        const double* const factor = factors_[f] + first;
        for (Index i = 0; i < size; ++i) product[i] *= factor[i];
      }
      for (Index i = 0; i < size; ++i) {
        squares += product[i] * product[i];
        out[i] = accumulate ? out[i] + product[i] : product[i];
      }
    }
    return squares;
  }

 private:
  const double* factors_[limits::degree + 1] = {};
  Index count_ = 0;
};

}  // namespace fastrope::detail

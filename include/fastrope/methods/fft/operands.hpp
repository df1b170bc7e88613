// The vectors whose products make up the terms of fft: columns of Q, K and V, and weights by lag.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/polynomial/expansion_plan.hpp"
#include "fastrope/operators/convolution.hpp"

namespace fastrope::detail {

inline Index convolution_length(const Head& head) {
  return convolution_length(head.m(), head.n(), head.band.lowest, head.band.highest);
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
  Buffer<double> queries;  // a row of m for each coordinate, over the query's radius
  Buffer<Query> rows;

  FftOperands(const ExpansionJob& job, int threads) : lags(job.head) {
    const Head& head = job.head;
    const ExpansionPlan& plan = job.plan;
    const Context& context = job.context;
    keys.resize(head.d() * head.n());
    columns.resize((head.dv() + 1) * head.n());
    queries.resize(head.d() * head.m());
    rows.resize(head.m());
    if (!head.weights.is_rotary) {
      const Rows& table = head.weights.table;
      OutputRows by_entry;
      by_entry.data = weights.resize(table.width * table.count);
      by_entry.count = by_entry.column_stride = table.count;
      by_entry.width = table.width;
      by_entry.row_stride = 1;
      copy_rows(context, table, by_entry);
      for (Index at = 0; at < weights.size(); ++at) weights[at] /= plan.centring.weights.spectral;
    }
    constexpr Index step = 512;
    const FixedArray<KeyColumns> key_readers(threads);
    context.parallel_for(threads, ceil_div(head.n(), step), [&](Index piece, int worker) {
      const Span span = Span{0, head.n()}.piece(piece, step);
      double moments[limits::degree + 1] = {};
      key_readers[worker].read(job, span, keys.data() + span.begin, columns.data() + span.begin,
                               head.n(), moments);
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
class HadamardProduct {
 public:
  void include(const double* factor) { factors_[count_++] = factor; }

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

// The vectors whose products make up the terms of fft: columns of Q, K and V, and weights by lag.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/detail/simd/spectrum_kernels.hpp"
#include "fastrope/methods/fft/layout.hpp"
#include "fastrope/methods/polynomial/expansion_plan.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// A lag whose factor is below exp of this is dropped, so that little turns subnormal.
template <class Real>
inline constexpr double least_log_factor = sizeof(Real) == 4 ? -41 : -200;

/// exp(bias − its offset) at each lag of a generator: windows and biases only multiply that.
struct LagFactors {
  Buffer<double> factors;  // none without a bias, when all are 1
  double largest = 0;      // |bias|

  /// Lags within the `exact_reach` of an ExpansionPlan get 0.
  [[gnu::noinline]] LagFactors(const FftLayout& layout, double least_log, Index exact_reach,
                               const Context& context) {
    const Head& head = layout.head;
    if (head.logits.bias == nullptr) return;
    const HeadBias bias = head.bias();
    constexpr Index lags_per_task = 1 << 16;
    Buffer<double> sizes(ceil_div(layout.lags(), lags_per_task));
    resize_on_huge_pages(factors, layout.lags());
    const bool hides_lags = head.lags() < head.m() + head.n() - 1;
    context.parallel_for(context.threads(), sizes.size(), [&](Index task, int) {
      const Span own = Span{0, layout.lags()}.nth(task, lags_per_task);
      double size = 0;
      for (Index r = own.begin; r < own.end; ++r) {
        const double term = bias.at(layout.first_bias_lag + r);
        const double exponent = term - head.logits.bias_offset;
        size = std::max(size, std::abs(term));
        const bool counts = exponent >= least_log && (!hides_lags || layout.head_lag(r) >= 0) &&
                            (exact_reach < 0 || layout.distance(r) > exact_reach);
        factors[r] = counts ? std::exp(exponent) : 0;
      }
      sizes[task] = size;
    });
    largest = std::abs(head.logits.bias_offset);
    for (Index task = 0; task < sizes.size(); ++task) largest = std::max(largest, sizes[task]);
  }

  double operator[](Index r) const { return factors.empty() ? 1 : factors[r]; }
};

/// The tokens or lags that one task prepares.
inline constexpr Index operands_per_task = 512;

/// The queries' side, which is in double at either precision: its entries may be of any size.
struct FftQueries {
  struct Row {
    CentredReader::Token token;
    const Envelope* envelope;
  };

  Buffer<double> coordinates;  // a row of m for each, over the query's radius
  Buffer<Row> rows;

  [[gnu::noinline]] FftQueries(const ExpansionJob& job, int threads) {
    const Head& head = job.head;
    const Index m = head.m();
    resize_on_huge_pages(coordinates, head.d() * m);
    resize_on_huge_pages(rows, m);
    const FixedArray<CentredReader> readers(threads);
    job.context.parallel_for(threads, ceil_div(m, operands_per_task), [&](Index task, int worker) {
      const Span span = Span{0, m}.nth(task, operands_per_task);
      CentredReader& reader = readers[worker];
      reader.read_queries(head, job.plan.centring, job.context, span);
      for (Index r = 0, i = span.begin; i < span.end; ++r, ++i) {
        rows[i] = {reader.token(r), job.plan.envelope_for(reader.token(r).norm)};
        rows[i].token.term += head.logits.bias_offset;
        const double inverse = rows[i].envelope != nullptr ? 1 / rows[i].envelope->radius : 0;
        for (Index c = 0; c < head.d(); ++c)
          coordinates[c * m + i] = reader.coordinate(c)[r] * inverse;
      }
    });
  }
};

/// What is transformed. No entry exceeds 1.
template <class Real>
struct FftOperands {
  Buffer<Real> lag_factors;  // none without a bias
  Buffer<Real> weights;      // a row of W_t / ‖W‖ for each entry of the support; none if rotary
  Buffer<Real> keys;         // a row of n for each coordinate
  Buffer<Real> columns;      // a row of n for each of w · [v, 1]
  FftLayout layout;

  FftOperands(const ExpansionJob& job, int threads) : layout(job.head) {
    const Head& head = job.head;
    const LagFactors lags(layout, least_log_factor<Real>, job.plan.exact_reach, job.context);
    lag_factors.resize(lags.factors.size());
    for (Index r = 0; r < lag_factors.size(); ++r) lag_factors[r] = static_cast<Real>(lags[r]);
    if (!head.weights.is_rotary) read_weights(job, threads);
    const Index n = head.n();
    resize_on_huge_pages(keys, head.d() * n);
    resize_on_huge_pages(columns, (head.dv() + 1) * n);
    const FixedArray<KeyColumns> readers(threads);
    job.context.parallel_for(threads, ceil_div(n, operands_per_task), [&](Index task, int worker) {
      const Span span = Span{0, n}.nth(task, operands_per_task);
      double moments[limits::degree + 1] = {};
      readers[worker].read(job, span, keys.data() + span.begin, columns.data() + span.begin, n,
                           moments);
    });
  }

 private:
  void read_weights(const ExpansionJob& job, int threads) {
    const Rows& table = job.head.weights.table;
    const double norm = job.plan.centring.weights.spectral;
    resize_on_huge_pages(weights, table.width * table.count);
    const Index tasks = ceil_div(table.count, operands_per_task);
    job.context.parallel_for(threads, tasks, [&](Index task, int) {
      const Span lags = Span{0, table.count}.nth(task, operands_per_task);
      double entries[operands_per_task] = {};
      for (Index entry = 0; entry < table.width; ++entry) {
        read_rows(job.context, table.rows(lags).columns({entry, entry + 1}).transposed(), entries,
                  operands_per_task);
        for (double& weight : entries) weight /= norm;
        Real* const out = weights.data() + entry * table.count + lags.begin;
        for (Index r = 0; r < lags.size(); ++r) out[r] = static_cast<Real>(entries[r]);
      }
    });
    if (layout.grid == nullptr) return;
    Buffer<Real> spread;
    spread.zeros(table.width * layout.lags());
    for (Index r = 0; r < layout.lags(); ++r) {
      const Index lag = layout.head_lag(r);
      for (Index entry = 0; entry < table.width && lag >= 0; ++entry)
        spread[entry * layout.lags() + r] = weights[entry * table.count + lag];
    }
    weights = std::move(spread);
  }
};

/// The entrywise product of a few vectors.
template <class Real>
class HadamardProduct {
 public:
  explicit HadamardProduct(const Context& context) : kernels_(*context.kernels<Real>().spectrum) {}

  void include(const Real* factor) { factors_[count_++] = factor; }

  /// Writes entries `span` of gain times the product to `out`, or adds them to it. Returns a bound
  /// on their 2-norm, with room for all that underflow can cost a convolution of them.
  double evaluate(Span span, double gain, Real* out, bool accumulate) const {
    EntryProduct<Real> product;
    product.factors = factors_;
    product.factor_count = count_;
    product.first = span.begin;
    product.count = span.size();
    product.gain = static_cast<Real>(gain);
    product.out = out;
    product.accumulate = accumulate;
    constexpr double least_norm = sizeof(Real) == 4 ? 0x1p-36 : 1e-140;
    return std::sqrt(kernels_.multiply_entries(product)) * (1 + 0x1p-17) + least_norm;
  }

 private:
  const SpectrumKernels<Real>& kernels_;
  const Real* factors_[limits::degree + 2];
  Index count_ = 0;
};

}  // namespace fastrope::FASTROPE_DETAIL

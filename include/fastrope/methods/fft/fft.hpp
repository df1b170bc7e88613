// Alman and Song's algorithm: expand, group the terms, apply the operator, divide.
//
// A polynomial of the logits is Σ diag(q^α) · T_αβ · diag(k^β), where T_αβ is Toeplitz. The T_αβ
// of one group of terms are the blocks of a BlockToeplitz, with a block row for each α and a block
// column for each β.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "fastrope/methods/fft/operands.hpp"
#include "fastrope/methods/fft/term_groups.hpp"
#include "fastrope/methods/polynomial/row_finisher.hpp"
#include "fastrope/operators/block_toeplitz.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Rows that one task bounds and writes.
inline constexpr Index rows_per_finish = 384;

/// The memory that fft cannot do without, and that of each further spectrum it holds.
struct FftMemory {
  double spectrum;
  double fixed;

  [[gnu::noinline]] FftMemory(const Head& head, Index terms, bool in_double) {
    const Index real = in_double ? 8 : 4;
    const Index entries = head.weights.is_rotary ? 0 : head.weights.support->size();
    const Index per_query = 8 * (head.d() + 6) + real * (head.dv() + 2);
    const Index per_key = real * (head.d() + head.dv() + 1);
    const Index per_lag = (8 + real) * (entries + 1);  // with the weights that outliers need
    spectrum = bytes_per_spectrum(FftLayout(head).segments().length(), to_size(real));
    fixed = static_cast<double>(per_query * head.m() + per_key * head.n() +
                                per_lag * FftLayout(head).lags()) +
            TermGroups::bytes_per_term * static_cast<double>(terms) +
            spectra_for_twiddles * spectrum;
  }

  double least() const { return fixed + fewest_spectra * spectrum; }
};

/// No group of terms needs more spectra than one of this size.
inline TileSize largest_group(const Head& head, int degree) {
  const auto most = [&](Index SupportGraph::Component::*side) {
    return static_cast<Index>(std::min(most_of_a_group(*head.weights.support, degree, side), 1e6));
  };
  return {most(&SupportGraph::Component::queries), most(&SupportGraph::Component::keys),
          head.dv() + 1};
}

/// The rounding of fft's sums, per unit of their magnitude. `additions` is the longest chain of
/// them. Counted in docs/bound.md.
inline double fft_rounding(const Head& head, int degree, double additions, bool in_double) {
  const Index length = FftLayout(head).segments().length();
  const double others = 8 * degree + 16 + additions;
  return in_double ? convolution_rounding<double>(length, others)
                   : relative_shift(convolution_rounding<float>(length, others));
}

/// The matrix of one group, which refers to the arguments. T_αβ is the sum, over the monomials of
/// (α, β), of their multinomial times the Hadamard product of their weights. They may cancel, so
/// the sum of their norms stands for its norm.
template <class Real>
BlockToeplitz<Real> group_blocks(const ExpansionJob& job, const TermGroups& groups,
                                 const TermGroup& group, const FftOperands<Real>& operands) {
  const FftLayout& layout = operands.layout;
  const auto write_block = [&](Index alpha, Index beta, Real* generator) {
    const Head& head = job.head;
    const Index lags = operands.layout.lags();
    const Span terms = groups.terms_of(group, alpha, beta);
    double norms = 0;
    for (Index at = terms.begin; at < terms.end; ++at) {
      const Index monomial = groups.monomial_at(at);
      HadamardProduct<Real> product(job.context);
      if (!operands.lag_factors.empty()) product.include(operands.lag_factors.data());
      if (!head.weights.is_rotary) {
        for (const Index entry : MonomialAccess::factors(groups.monomials, monomial))
          product.include(operands.weights.data() + entry * lags);
      }
      norms += product.evaluate({0, lags}, groups.monomials.multinomial(monomial), generator,
                                at > terms.begin);
    }
    return norms;
  };
  return unchecked_block_toeplitz<Real>(
      group.shape(layout.queries.size(), layout.keys.size(), layout.lowest, layout.highest),
      write_block);
}

template <class Real>
class GroupedFft final : BlockVectors<Real> {
 public:
  explicit GroupedFft(const ExpansionJob& job)
      : job_(job),
        head_(job.head),
        threads_(job.context.threads_for(16 * static_cast<double>(head_.m() + head_.n()))),
        groups_(*head_.weights.support, job.plan.degree),
        operands_(job, threads_),
        queries_(job, threads_) {
    const Index entries = (head_.dv() + 2) * head_.m();
    std::fill_n(resize_on_huge_pages(sums_, entries), entries, Real{0});
    magnitudes_.zeros(head_.m());
  }

  /// Returns the largest bound of a row that passed.
  double run(FinishedRows& finished) { return divide(finished, apply_groups()); }

 private:
  static constexpr bool in_double = sizeof(Real) == 8;

  /// For each query: Σ p(x) times a column of [v, 1], or after those Σ u(x).
  Real* sums_of(Index column) { return sums_.data() + column * head_.m(); }

  /// Returns the longest chain of additions behind an entry of sums_.
  Index apply_groups() {
    const Index terms = groups_.monomials.size();
    const FftMemory memory(head_, terms, in_double);
    BlockMultiplier<Real, Context> multiplier(
        job_.context, threads_, (job_.context.memory_limit() - memory.fixed) / memory.spectrum);
    multiplier.reserve(operands_.layout.segments(), largest_group(head_, job_.plan.degree));
    const double share_per_term =
        head_.work_share * (1 - job_.plan.exact_share) / static_cast<double>(terms);
    SpreadVectors<Real> vectors(*this, operands_.layout.keys, operands_.layout.queries);
    Index into_spectra = 0;  // additions into a generator, and then into a product of spectra
    Index into_rows = 0;
    for (Index first = 0; first < terms; first = group_.terms.end) {
      groups_.read_group(first, group_);
      const BlockToeplitz<Real> blocks = group_blocks(job_, groups_, group_, operands_);
      into_rows += multiplier.multiply(blocks, head_.dv() + 1, vectors,
                                       share_per_term * static_cast<double>(group_.terms.size()));
      into_spectra = std::max(into_spectra, group_.most_terms_of_an_alpha + length(group_.betas));
    }
    return into_spectra + into_rows;
  }

  /// diag(k^β) times a column of w · [v, 1].
  double write_input(Index beta, Index column, Span keys, Real* out) const override {
    const Index n = head_.n();
    HadamardProduct<Real> product(job_.context);
    product.include(operands_.columns.data() + column * n);
    for (const Index entry : factors_of(group_.betas[to_size(beta)]))
      product.include(operands_.keys.data() + head_.weights.support->entries[entry].key * n);
    return product.evaluate(keys, 1, out, false);
  }

  /// Adds diag(q^α) times the piece, under each row's own coefficients of that degree.
  void add_output(const ProductAddend<Real>& piece) override {
    const FactorList entries = factors_of(group_.alphas[to_size(piece.block_row)]);
    HadamardProduct<double> product(job_.context);
    for (const Index entry : entries) {
      product.include(queries_.coordinates.data() +
                      head_.weights.support->entries[entry].query * head_.m());
    }
    double powers[rows_per_addend];
    product.evaluate(piece.rows, 1, powers, false);

    const Index ones = head_.dv();
    const bool has_ones = piece.columns.end > ones;
    // No value exceeds its unit, so the column of ones has the largest magnitude.
    const double magnitude = has_ones ? piece.magnitude(ones) : 0;
    constexpr double underflow = 2 * double{std::numeric_limits<Real>::min()};
    Real p[rows_per_addend];
    Real u[rows_per_addend];
    for (Index r = 0, i = piece.rows.begin; i < piece.rows.end; ++r, ++i) {
      const Envelope* const envelope = queries_.rows[i].envelope;
      const double own_p = envelope != nullptr ? envelope->p[entries.size()] * powers[r] : 0;
      const double own_u = envelope != nullptr ? envelope->u[entries.size()] * powers[r] : 0;
      p[r] = static_cast<Real>(own_p);
      u[r] = static_cast<Real>(own_u);
      magnitudes_[i] +=
          (std::abs(own_p) + std::abs(own_u) + (in_double ? 0 : underflow)) * magnitude;
    }
    const auto add = [&](const Real* coefficients, Index column, Real* sums) {
      HadamardProduct<Real> term(job_.context);
      term.include(coefficients);
      term.include(piece.values_of(column));
      term.evaluate({0, piece.rows.size()}, 1, sums + piece.rows.begin, true);
    };
    for (Index column = piece.columns.begin; column < piece.columns.end; ++column)
      add(p, column, sums_of(column));
    if (has_ones) add(u, ones, sums_of(ones + 1));
  }

  /// D⁻¹ · AV, and each row's bound.
  double divide(FinishedRows& finished, Index additions) {
    const double rounding =
        fft_rounding(head_, job_.plan.degree, static_cast<double>(additions), in_double);
    // What the keys and the lags that were dropped may have weighed.
    const double lost =
        2 * std::exp(least_log_factor<Real> + job_.plan.radius()) * static_cast<double>(head_.n());
    const Index width = head_.dv() + 2;
    Buffer<double> row_sums(threads_ * (width + 16));
    const FixedArray<RowFinisher> finishers(threads_);
    job_.context.parallel_for(
        threads_, ceil_div(head_.m(), rows_per_finish), [&](Index task, int worker) {
          const Span rows = Span{0, head_.m()}.nth(task, rows_per_finish);
          double* const sums = row_sums.data() + worker * (width + 16);
          finishers[worker].start(job_, finished, rows);
          for (Index i = rows.begin; i < rows.end; ++i) {
            for (Index column = 0; column < width; ++column) sums[column] = sums_of(column)[i];
            ExpandedRow row{queries_.rows[i].token, queries_.rows[i].envelope, sums};
            row.rounding = rounding * magnitudes_[i] + lost;
            row.excess = sums[width - 1] + row.rounding;
            finishers[worker].finish(i, row);
          }
          finishers[worker].write(job_.context);
        });
    double bound = 0;
    for (Index worker = 0; worker < threads_; ++worker)
      bound = std::max(bound, finishers[worker].largest_bound);
    return bound;
  }

  FactorList factors_of(Index monomial) const {
    return MonomialAccess::factors(groups_.monomials, monomial);
  }

  ExpansionJob job_;
  const Head& head_;
  int threads_;
  TermGroups groups_;
  FftOperands<Real> operands_;
  FftQueries queries_;
  TermGroup group_;  // the one being applied
  Buffer<Real> sums_;
  Buffer<double> magnitudes_;  // for each query, what the rounding of its sums is relative to
};

/// Returns the largest bound of a row that passed.
template <class Float = float, class Double = double>
double run_fft(const ExpansionJob& job, FinishedRows& finished) {
  return job.plan.in_double ? GroupedFft<Double>(job).run(finished)
                            : GroupedFft<Float>(job).run(finished);
}

}  // namespace fastrope::FASTROPE_DETAIL

// Alman and Song's algorithm: expand, group the terms, apply the operator, divide. In double.
//
// A polynomial of the logits is Σ diag(q^α) · T_αβ · diag(k^β), where T_αβ is Toeplitz. The T_αβ
// of one group of terms are the blocks of a BlockToeplitz, with a block row for each α and a block
// column for each β.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/fft/operands.hpp"
#include "fastrope/methods/fft/term_groups.hpp"
#include "fastrope/methods/polynomial/row_finisher.hpp"
#include "fastrope/operators/block_toeplitz.hpp"

namespace fastrope::detail {

/// Rows that one task bounds and writes.
inline constexpr Index rows_per_finish = 384;

using FftMultiplier = BlockMultiplier<double, Context>;

/// The memory that fft cannot do without, and that of each further spectrum it holds.
struct FftMemory {
  double spectrum;
  double fixed;

  FftMemory(const Head& head, Index terms, int threads)
      : spectrum(FftMultiplier::bytes_per_spectrum(convolution_length(head))),
        fixed(FftOperands::memory(head) + TermGroups::bytes_per_term * static_cast<double>(terms) +
              (2 * threads + 3) * spectrum) {}

  double least() const { return fixed + FftMultiplier::fewest_spectra * spectrum; }
};

/// The rounding of fft's sums, per unit of their magnitude. `additions` is the longest chain of
/// them. Counted in docs/bound.md.
inline double fft_rounding(const Head& head, int degree, double additions) {
  return convolution_rounding<double>(convolution_length(head), 8 * degree + 16 + additions);
}

class GroupedFft final : BlockVectors<double> {
 public:
  explicit GroupedFft(const ExpansionJob& job)
      : job_(job),
        head_(job.head),
        threads_(job.context.threads_for(64 * static_cast<double>(convolution_length(head_)))),
        groups_(*head_.weights.support, job.plan.degree),
        operands_(job, threads_) {
    sums_.zeros(head_.m() * (head_.dv() + 3));
  }

  /// Returns the largest bound of a row that passed.
  double run(FinishedRows& finished) { return divide(finished, apply_groups()); }

 private:
  /// One row of sums_.
  struct RowSums {
    double* columns;    // Σ p(x) · [v, 1]
    double& excess;     // Σ u(x)
    double& magnitude;  // what their rounding is relative to
  };

  RowSums sums_of(Index row) {
    double* const sums = sums_.data() + row * (head_.dv() + 3);
    return {sums, sums[head_.dv() + 1], sums[head_.dv() + 2]};
  }

  /// Returns the longest chain of additions behind an entry of sums_.
  Index apply_groups() {
    const Index terms = groups_.monomials.size();
    const FftMemory memory(head_, terms, job_.context.threads());
    FftMultiplier multiplier(job_.context, threads_,
                             (job_.context.memory_limit() - memory.fixed) / memory.spectrum);
    const double share_per_term =
        head_.work_share * (1 - job_.plan.exact_share) / static_cast<double>(terms);
    Index into_spectra = 0;  // additions into a generator, and then into a product of spectra
    Index into_rows = 0;
    for (Index first = 0; first < terms; first = group_.terms.end) {
      groups_.read_group(first, group_);
      const BlockToeplitz<double> blocks = unchecked_block_toeplitz<double>(
          group_.shape(head_.m(), head_.n(), head_.band.lowest, head_.band.highest),
          [this](Index alpha, Index beta, double* out) { return write_block(alpha, beta, out); });
      into_rows += multiplier.multiply(blocks, head_.dv() + 1, *this,
                                       share_per_term * static_cast<double>(group_.terms.size()));
      into_spectra = std::max(into_spectra, group_.most_terms_of_an_alpha + length(group_.betas));
    }
    return into_spectra + into_rows;
  }

  /// T_αβ: the sum, over the monomials of (α, β), of their multinomial times the Hadamard product
  /// of their weights. They may cancel, so the sum of their norms stands for its norm.
  double write_block(Index alpha, Index beta, double* generator) const {
    const Span terms = groups_.terms_of(group_, alpha, beta);
    double norms = 0;
    for (Index at = terms.begin; at < terms.end; ++at) {
      const Index monomial = groups_.monomial_at(at);
      HadamardProduct product;
      product.include(operands_.lags.factors.data());
      if (!head_.weights.is_rotary) {
        for (const Index entry : factors_of(monomial))
          product.include(operands_.weights.data() + entry * head_.lags());
      }
      norms += safe_norm(product.evaluate(
          {0, head_.lags()}, groups_.monomials.multinomial(monomial), generator, at > terms.begin));
    }
    return norms;
  }

  /// diag(k^β) times a column of w · [v, 1].
  double write_input(Index beta, Index column, double* out) const override {
    const Index n = head_.n();
    HadamardProduct product;
    product.include(operands_.columns.data() + column * n);
    for (const Index entry : factors_of(group_.betas[to_size(beta)]))
      product.include(operands_.keys.data() + head_.weights.support->entries[entry].key * n);
    return safe_norm(product.evaluate({0, n}, 1, out, false));
  }

  /// Adds diag(q^α) times the piece, under each row's own coefficients of that degree.
  void add_output(const ProductPiece<double>& piece) override {
    const FactorList entries = factors_of(group_.alphas[to_size(piece.block_row)]);
    HadamardProduct product;
    for (const Index entry : entries) {
      product.include(operands_.queries.data() +
                      head_.weights.support->entries[entry].query * head_.m());
    }
    double powers[rows_per_piece];
    product.evaluate(piece.rows, 1, powers, false);
    const Index ones = head_.dv();
    for (Index i = piece.rows.begin; i < piece.rows.end; ++i) {
      const Envelope* const envelope = operands_.rows[i].envelope;
      if (envelope == nullptr) continue;
      const double p = envelope->p[entries.size()] * powers[i - piece.rows.begin];
      const double u = envelope->u[entries.size()] * powers[i - piece.rows.begin];
      const RowSums sums = sums_of(i);
      for (Index column = piece.columns.begin; column < piece.columns.end; ++column)
        sums.columns[column] += p * piece.value(i, column);
      if (piece.columns.end <= ones) continue;
      sums.excess += u * piece.value(i, ones);
      // No value exceeds its unit, so the column of ones has the largest magnitude.
      sums.magnitude += (std::abs(p) + std::abs(u)) * piece.magnitude(ones);
    }
  }

  /// D⁻¹ · AV, and each row's bound.
  double divide(FinishedRows& finished, Index additions) {
    const double rounding = fft_rounding(head_, job_.plan.degree, static_cast<double>(additions));
    const double lost = 1e-70 * static_cast<double>(head_.n());  // in dropped weights and factors
    const FixedArray<RowFinisher> finishers(threads_);
    job_.context.parallel_for(
        threads_, ceil_div(head_.m(), rows_per_finish), [&](Index task, int worker) {
          const Span rows = Span{0, head_.m()}.piece(task, rows_per_finish);
          const Span no_diagonal{head_.n(), head_.n()};
          finishers[worker].start(job_, finished, rows, no_diagonal);
          for (Index i = rows.begin; i < rows.end; ++i) {
            const RowSums sums = sums_of(i);
            ExpandedRow row{operands_.rows[i].token, operands_.rows[i].envelope, sums.columns};
            row.rounding = rounding * sums.magnitude + lost;
            row.excess = sums.excess + row.rounding;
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
  FftOperands operands_;
  TermGroup group_;  // the one being applied
  Buffer<double> sums_;
};

}  // namespace fastrope::detail

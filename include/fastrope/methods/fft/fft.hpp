// Alman and Song's algorithm, with the transforms of its terms shared. Always in double.
//
// Cost model: one forward transform for each β and column, one for each generator (α, β), one
// inverse for each α and column, and a product of spectra for each (α, β) and column.
#pragma once

#include <algorithm>
#include <cmath>
#include <complex>
#include <vector>

#include "fastrope/methods/fft/operands.hpp"
#include "fastrope/methods/fft/term_groups.hpp"
#include "fastrope/methods/polynomial/row_finisher.hpp"

namespace fastrope::detail {

/// The memory that fft cannot do without, and that of each further spectrum it holds.
struct FftMemory {
  double spectrum;
  double fixed;

  FftMemory(const Head& head, Index terms, int threads)
      : spectrum(8 * static_cast<double>(convolution_length(head) + 16)),
        fixed(FftOperands::memory(head) + 48 * static_cast<double>(terms) +
              (2 * threads + 3) * spectrum) {}

  double least() const { return fixed + 3 * spectrum; }
};

class GroupedFft {
 public:
  GroupedFft(const Head& head, const ExpansionPlan& plan, const Context& context)
      : head_(head),
        plan_(plan),
        context_(context),
        length_(convolution_length(head)),
        threads_(context.threads_for(64 * static_cast<double>(length_))),
        fft_(RealFft<double>::of_length(length_)),
        groups_(*head.weights.support, plan.degree),
        operands_(head, plan, context, threads_),
        signals_(threads_),
        products_(threads_) {
    const FftMemory memory(head, groups_.monomials.size(), context.threads());
    spectra_allowed_ = static_cast<Index>(
        std::clamp((context.memory_limit() - memory.fixed) / memory.spectrum, 3.0, 0x1p20));
    for (Index worker = 0; worker < threads_; ++worker) {
      signals_[worker] = FftBuffer<double>(length_);
      products_[worker] = Spectrum(length_ / 2 + 1);
    }
    sums_.zeros(head.m() * (head.dv() + 3));
  }

  /// Returns the largest bound of a row that passed.
  double run(FinishedRows& finished) {
    for (Index first = 0; first < groups_.monomials.size(); first = block_.terms.end) {
      block_ = groups_.block_at(first);
      longest_sum_ = std::max(longest_sum_, block_.most_terms_of_an_alpha + length(block_.betas));
      run_block();
    }
    return finish(finished);
  }

 private:
  using Spectrum = FftBuffer<std::complex<double>>;

  /// The part of a block whose spectra are in memory together.
  struct Tile {
    Span alphas;
    Span betas;
    Span columns;
  };

  void run_block() {
    const Tile all{{0, length(block_.alphas)}, {0, length(block_.betas)}, {0, head_.dv() + 1}};
    Index a = std::min<Index>(all.alphas.size(), threads_);
    Index b = all.betas.size();
    Index c = all.columns.size();
    while (b * c + a * (b + c) > spectra_allowed_) {
      Index& largest = a > 1 ? a : b > c ? b : c;
      largest = (largest + 1) / 2;
    }
    // Spectra of keys, then of generators, then room for the results of the inverse transforms.
    if (spectra_.size() < b * c + a * (b + c)) {
      spectra_ = FixedArray<Spectrum>(b * c + a * (b + c));
      for (Index at = 0; at < spectra_.size(); ++at) spectra_[at] = Spectrum(length_ / 2 + 1);
    }
    generators_at_ = b * c;
    results_at_ = b * (c + a);
    key_norms_.resize(b * c);
    generator_norms_.resize(a * b);
    const Index tiles = ceil_div(all.alphas.size(), a) * ceil_div(all.betas.size(), b) *
                        ceil_div(all.columns.size(), c);
    const double share = head_.work_share * (1 - plan_.exact_share) *
                         static_cast<double>(block_.terms.size()) /
                         static_cast<double>(groups_.monomials.size() * tiles);
    for (Index column = 0; column * c < all.columns.size(); ++column) {
      for (Index beta = 0; beta * b < all.betas.size(); ++beta) {
        for (Index alpha = 0; alpha * a < all.alphas.size(); ++alpha) {
          run_tile(
              {all.alphas.piece(alpha, a), all.betas.piece(beta, b), all.columns.piece(column, c)});
          context_.advance(share, 0);
        }
      }
    }
  }

  void run_tile(const Tile& tile) {
    const Index b = tile.betas.size();
    const Index c = tile.columns.size();
    const Index keys = tile.alphas.begin == 0 ? b * c : 0;
    alphas_added_ += tile.columns.begin == 0 ? tile.alphas.size() : 0;
    context_.parallel_for(threads_, keys + tile.alphas.size() * b, [&](Index task, int worker) {
      if (task < keys) return transform_keys(tile, task, signals_[worker].data());
      transform_generator(tile, task - keys, signals_[worker].data());
    });
    context_.parallel_for(threads_, tile.alphas.size() * c, [&](Index task, int worker) {
      convolve(tile, task, products_[worker].data());
    });
    context_.parallel_for(threads_, ceil_div(head_.m(), rows_per_task), [&](Index task, int) {
      for (Index alpha = 0; alpha < tile.alphas.size(); ++alpha)
        add_to_rows(tile, alpha, Span{0, head_.m()}.piece(task, rows_per_task));
    });
  }

  /// k^β ∘ w ∘ column.
  void transform_keys(const Tile& tile, Index slot, double* signal) {
    const Index n = head_.n();
    Factors factors;
    factors.add(operands_.columns.data() + (tile.columns.begin + slot % tile.columns.size()) * n);
    for (const Index s : groups_.monomials.factors(
             block_.betas[to_size(tile.betas.begin + slot / tile.columns.size())])) {
      factors.add(operands_.keys.data() + head_.weights.support->entries[s].key * n);
    }
    key_norms_[slot] = safe_norm(factors.evaluate({0, n}, 1, signal, false));
    std::fill(signal + n, signal + length_, 0.0);
    fft_->forward(signal, spectra_[slot].data());
  }

  /// The sum, over the monomials of (α, β), of their multinomial times their product of weights.
  /// Lag `lowest` is at 0, so row i of a convolution is found at i − lowest.
  void transform_generator(const Tile& tile, Index slot, double* signal) {
    const Span terms =
        groups_.find(block_, block_.alphas[to_size(tile.alphas.begin + slot / tile.betas.size())],
                     block_.betas[to_size(tile.betas.begin + slot % tile.betas.size())]);
    generator_norms_[slot] = 0;
    if (terms.size() == 0) return;
    for (Index at = terms.begin; at < terms.end; ++at) {
      Factors factors;
      factors.add(operands_.lags.factors.data());
      if (!head_.weights.is_rotary) {
        for (const Index s : groups_.monomials.factors(groups_[at].monomial))
          factors.add(operands_.weights.data() + s * head_.lags());
      }
      const double multinomial = groups_.monomials.multinomial(groups_[at].monomial);
      generator_norms_[slot] +=
          safe_norm(factors.evaluate({0, head_.lags()}, multinomial, signal, at > terms.begin));
    }
    std::fill(signal + head_.lags(), signal + length_, 0.0);
    fft_->forward(signal, spectra_[generators_at_ + slot].data());
  }

  void convolve(const Tile& tile, Index slot, std::complex<double>* product) {
    const Index b = tile.betas.size();
    const Index c = tile.columns.size();
    const Span bins{0, length_ / 2 + 1};
    for (Index piece = 0; piece < ceil_div(bins.size(), 1024); ++piece) {
      const Span span = bins.piece(piece, 1024);
      std::fill(product + span.begin, product + span.end, 0.0);
      for (Index beta = 0; beta < b; ++beta) {
        if (generator_norms_[slot / c * b + beta] == 0) continue;
        const std::complex<double>* const x = spectra_[generators_at_ + slot / c * b + beta].data();
        const std::complex<double>* const y = spectra_[beta * c + slot % c].data();
        for (Index k = span.begin; k < span.end; ++k) {
          product[k] += std::complex<double>(x[k].real() * y[k].real() - x[k].imag() * y[k].imag(),
                                             x[k].real() * y[k].imag() + x[k].imag() * y[k].real());
        }
      }
    }
    fft_->inverse(product, result(slot));
  }

  double* result(Index slot) const {
    return reinterpret_cast<double*>(spectra_[results_at_ + slot].data());
  }

  /// A row of sums_ is dv + 1 sums, then Σ u, then the scale of their rounding errors.
  void add_to_rows(const Tile& tile, Index alpha, Span rows) {
    const Index dv = head_.dv();
    const Index c = tile.columns.size();
    const std::vector<Index> entries =
        groups_.monomials.factors(block_.alphas[to_size(tile.alphas.begin + alpha)]);
    Factors factors;
    for (const Index s : entries)
      factors.add(operands_.queries.data() + head_.weights.support->entries[s].query * head_.m());
    double powers[rows_per_task];
    factors.evaluate(rows, 1 / static_cast<double>(length_), powers, false);
    // No value exceeds its unit, so the column of ones has the largest norm.
    const bool has_ones = tile.columns.end == dv + 1;
    double noise = 0;
    for (Index beta = 0; beta < tile.betas.size() && has_ones; ++beta) {
      noise += generator_norms_[alpha * tile.betas.size() + beta] * key_norms_[beta * c + c - 1] *
               static_cast<double>(length_);
    }
    for (Index i = rows.begin; i < rows.end; ++i) {
      const Envelope* const envelope = operands_.rows[i].envelope;
      if (envelope == nullptr) continue;
      const Index at = i < head_.band.lowest ? 0 : i - head_.band.lowest;  // such a row sees no key
      const double power = powers[i - rows.begin];
      const double p = envelope->p[entries.size()] * power;
      const double u = envelope->u[entries.size()] * power;
      double* const sums = sums_.data() + i * (dv + 3);
      for (Index column = 0; column < c; ++column)
        sums[tile.columns.begin + column] += p * result(alpha * c + column)[at];
      if (!has_ones) continue;
      sums[dv + 1] += u * result(alpha * c + c - 1)[at];
      sums[dv + 2] += (std::abs(p) + std::abs(u)) * noise;
    }
  }

  double finish(FinishedRows& finished) {
    spectra_ = {};
    const Index dv = head_.dv();
    const double rounding = convolution_rounding(length_, plan_.degree,
                                                 static_cast<double>(longest_sum_ + alphas_added_));
    const double lost = 1e-70 * static_cast<double>(head_.n());  // in dropped weights and factors
    const FixedArray<RowFinisher> finishers(threads_);
    context_.parallel_for(
        threads_, ceil_div(head_.m(), queries_per_block), [&](Index task, int worker) {
          const Span rows = Span{0, head_.m()}.piece(task, queries_per_block);
          finishers[worker].start(head_, plan_, context_, finished, rows, {head_.n(), head_.n()});
          for (Index i = rows.begin; i < rows.end; ++i) {
            double* const sums = sums_.data() + i * (dv + 3);
            const double error = rounding * sums[dv + 2] + lost;
            finishers[worker].finish(i, {operands_.rows[i].token, operands_.rows[i].envelope, sums,
                                         sums[dv + 1] + error, error});
          }
          finishers[worker].write(context_);
        });
    double bound = 0;
    for (Index worker = 0; worker < threads_; ++worker)
      bound = std::max(bound, finishers[worker].largest_bound);
    return bound;
  }

  static constexpr Index rows_per_task = 1024;

  const Head& head_;
  const ExpansionPlan& plan_;
  const Context& context_;
  Index length_;
  int threads_;
  std::shared_ptr<const RealFft<double>> fft_;
  TermGroups groups_;
  FftOperands operands_;
  FixedArray<FftBuffer<double>> signals_;
  FixedArray<Spectrum> products_;
  Index spectra_allowed_;
  TermGroups::Block block_;
  FixedArray<Spectrum> spectra_;
  Index generators_at_ = 0;
  Index results_at_ = 0;
  Buffer<double> key_norms_;
  Buffer<double> generator_norms_;  // of the monomials one by one, summed; 0 if there are none
  Buffer<double> sums_;
  Index longest_sum_ = 0;   // additions into a generator and then into a product of spectra
  Index alphas_added_ = 0;  // additions into an entry of sums_
};

}  // namespace fastrope::detail

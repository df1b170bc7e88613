// What each method costs, in cycles of a core that does one vector multiply-add a cycle.
//
// Only ratios matter. The constants are fitted to the `planner` benchmark.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/fft/fft.hpp"
#include "fastrope/methods/low_rank/low_rank.hpp"

namespace fastrope::detail {

struct Cost {
  double cycles = infinity;
  double bytes = 0;
};

/// One way to run an expansion.
struct Expansion {
  Method method = Method::tiled;
  int degree = 0;
  bool wide = true;  // in double
  bool lean = false;
};

class Costs {
 public:
  Costs(const Head& head, const Context& context)
      : head_(head),
        context_(context),
        m_(static_cast<double>(head.m())),
        n_(static_cast<double>(head.n())),
        width_(static_cast<double>(head.d() + head.dv())),
        columns_(static_cast<double>(head.dv() + 1)) {}

  double tiled(bool wide) const {
    return head_.pairs() * pair(wide) + (m_ + n_) * (2 * width_ + 80);
  }

  /// Recomputing some rows.
  Cost exact_rows(double rows, bool wide) const {
    const auto panel = static_cast<double>(wide ? context_.kernels<double>().panel
                                                : context_.kernels<float>().panel);
    const double computed = std::min(m_, head_.weights.is_rotary ? rows + panel : rows * panel);
    const double cycles =
        rows > 0 ? computed / m_ * head_.pairs() * pair(wide) + n_ * (4 * width_ + 40) : 0;
    return {cycles, tiled_bytes(head_, wide ? 8 : 4, context_.threads()) + 9 * m_};
  }

  /// The analysis, and the polynomials that follow from it.
  double analysis() const {
    const double weights =
        head_.weights.is_rotary
            ? 0
            : 55 * static_cast<double>(head_.lags() * head_.weights.support->size());
    return (m_ + n_) * (14 * width_ + 190) + weights + 6e5 * context_.threads();
  }

  /// Without the rows that miss.
  Cost of(const Expansion& expansion, Index outliers) const {
    return expansion.method == Method::fft ? fft(expansion.degree, outliers)
                                           : low_rank(expansion, outliers);
  }

  /// Keys between two prefix sums: a longer chunk has fewer sums to copy and more exact pairs.
  Index chunk(Index terms, bool wide) const {
    const double best =
        std::sqrt(2 * prefix_sum * static_cast<double>(terms) * columns_ / pair(wide));
    return keys_per_sum * std::clamp<Index>(std::lround(best / keys_per_sum), 1, 16);
  }

  Cost low_rank(const Expansion& expansion, Index outliers) const {
    const auto [method, degree, wide, lean] = expansion;
    const Index count = monomial_count(head_.d(), degree);
    const auto terms = static_cast<double>(count);
    const auto full = static_cast<double>(monomial_count(head_.d(), lean ? degree - 1 : degree));
    const auto rows = static_cast<double>(Strips(head_.dv() + 1).rows);
    const double features = (full * (1.7 * rows + 5) + (terms - full) * 12) / lanes(wide);
    double cycles = (m_ + n_) * (features + 18 * width_ + 290) + exact_keys(outliers) +
                    3.5e5 * context_.threads();
    if (head_.keys_of(0).end < head_.n()) {
      const auto length = static_cast<double>(chunk(count, wide));
      cycles += std::min(m_, n_) *
                (prefix_sum * terms * rows / length + std::min(length, n_) / 2 * pair(wide) + 870);
    }
    return {
        cycles + 200 * terms,
        low_rank_bytes(head_.d(), head_.dv(), degree, chunk(count, wide), context_.threads()) + m_};
  }

  /// `bytes` is the least it can run in.
  Cost fft(int degree, Index outliers) const {
    const Index terms = monomial_count(head_.weights.support->size(), degree);
    const GroupCounts counts(*head_.weights.support, degree);
    const auto length = static_cast<double>(convolution_length(head_));
    const double transforms = (counts.alphas + counts.betas) * columns_ + counts.pairs;
    // Transforms slow down as they leave the caches.
    const double transform =
        length * (2.5 * std::log2(length) + 11 * std::max(std::log2(length) - 15, 0.0)) + 16000;
    const double generators =
        static_cast<double>(terms) * (static_cast<double>(head_.lags()) * 7 * (degree + 3) + 2000);
    const double cycles = transforms * transform + 4 * counts.pairs * columns_ * length +
                          generators + (m_ + n_) * (18 * width_ + 580);
    return {cycles + exact_keys(outliers), FftMemory(head_, terms, context_.threads()).least()};
  }

  /// What fft takes if it may: the spectra of its largest block.
  double fft_memory(int degree) const {
    const FftMemory memory(head_, monomial_count(head_.weights.support->size(), degree),
                           context_.threads());
    // The largest block spends each degree where that multiplies its count of β the most.
    Buffer<double> spent;
    spent.zeros(head_.weights.support->size());
    double betas = 1;
    for (int k = 0; k < degree && !spent.empty(); ++k) {
      const auto gain = [&](Index s) {
        return (static_cast<double>(head_.weights.support->component_at(s).keys) + spent[s]) /
               (spent[s] + 1);
      };
      Index best = 0;
      for (Index s = 1; s < spent.size(); ++s) best = gain(s) > gain(best) ? s : best;
      betas *= gain(best);
      ++spent[best];
    }
    const double spectra = betas * columns_ + context_.threads() * (betas + columns_);
    return std::min(context_.memory_limit(), memory.fixed + spectra * memory.spectrum);
  }

 private:
  static constexpr double prefix_sum = 6.4;  // for each entry of the sums

  double lanes(bool wide) const {
    return static_cast<double>(wide ? context_.kernels<double>().lanes
                                    : context_.kernels<float>().lanes);
  }

  [[gnu::noinline]] double pair(bool wide) const {
    const double logit = head_.weights.is_rotary
                             ? static_cast<double>(head_.d())
                             : 3.5 * static_cast<double>(head_.weights.support->size()) + 6;
    return (1.13 * (logit + columns_) + (wide ? 23 : 13)) / lanes(wide) +
           (head_.logits.bias != nullptr ? 3 : 0);
  }

  double exact_keys(Index outliers) const {
    return outliers > 0 ? m_ * (4 * width_ + 400 + static_cast<double>(outliers) * (width_ + 12))
                        : 0;
  }

  const Head& head_;
  const Context& context_;
  double m_;
  double n_;
  double width_;
  double columns_;
};

}  // namespace fastrope::detail

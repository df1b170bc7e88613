// What each method costs on one head, from the constants of cost_table.hpp.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/engine/planner/cost_table.hpp"
#include "fastrope/methods/fft/fft.hpp"
#include "fastrope/methods/low_rank/low_rank.hpp"

namespace fastrope::detail {

struct Cost {
  double cycles = infinity;
  double bytes = 0;
};

/// The keys that stay out of an expansion.
struct Outliers {
  Index count = 0;
  bool mild = false;  // see ExpansionPlan
};

/// One way to run an expansion.
struct Expansion {
  Method method = Method::tiled;
  int degree = 0;
  bool in_double = true;
  bool lean = false;      // see ExpansionPlan
  int first_degree = -1;  // of its first tries, if it has any
  double retried = 1;     // the share of the rows that go on to the full degree

  Expansion() = default;
  Expansion(Method way, int its_degree) : method(way), degree(its_degree) {}

  Expansion as_float() const {
    Expansion changed = *this;
    changed.in_double = false;
    return changed;
  }

  Expansion as_lean() const {
    Expansion changed = *this;
    changed.lean = true;
    return changed;
  }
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

  double tiled(bool in_double) const {
    return head_.pairs() * pair(in_double) + (m_ + n_) * cost_table::exact::token.at(width_);
  }

  /// Recomputing some rows.
  Cost exact_rows(double rows, bool in_double) const {
    const double computed = std::min(m_, rows + slots_per_group);
    const double pairs = computed / m_ * head_.pairs();
    const double packing = n_ * cost_table::exact::repacked_key.at(width_);
    const double row_lists = (sizeof(Index) + sizeof(bool)) * m_;
    return {rows > 0 ? pairs * pair(in_double) + packing : 0,
            tiled_bytes(head_, in_double ? 8 : 4, context_.threads()) + row_lists};
  }

  /// The analysis, and the polynomials that follow from it.
  double analysis() const {
    namespace table = cost_table::analysis;
    const Index weights =
        head_.weights.is_rotary ? 0 : head_.lags() * head_.weights.support->size();
    return (m_ + n_) * table::token.at(width_) + table::per_weight * static_cast<double>(weights) +
           table::per_thread * context_.threads();
  }

  /// Without the rows that miss.
  Cost of(const Expansion& expansion, Outliers outliers) const {
    return expansion.method == Method::fft ? fft(expansion, outliers.count)
                                           : low_rank(expansion, outliers);
  }

  /// Keys that are summed together: a longer chunk has fewer sums to copy and longer edges. Under a
  /// left window it is also long enough for the sums to fit in half the memory, if any is.
  Index chunk(const Expansion& expansion) const {
    const bool in_double = expansion.in_double;
    const double entries = entries_of(expansion);
    const double best =
        std::sqrt(2 * cost_table::low_rank::per_prefix_entry * entries / edge_pair(in_double));
    Index keys = tokens_per_piece *
                 std::clamp<Index>(std::lround(best / tokens_per_piece), 1, pieces_per_part);
    while (keys < pieces_per_part * tokens_per_piece &&
           window_bytes(entries, keys, in_double) > context_.memory_limit() / 2)
      keys += tokens_per_piece;
    return keys;
  }

  /// What fft takes if it may: the spectra of its largest group.
  double fft_memory(const Expansion& expansion) const {
    const Index terms = monomial_count(head_.weights.support->size(), expansion.degree);
    const FftMemory memory(head_, terms, expansion.in_double);
    const TileSize tile = largest_group(head_, expansion.degree)
                              .fitted(segments_of(head_).count(), context_.threads(), 1 << 20);
    return std::min(context_.memory_limit(),
                    memory.fixed + static_cast<double>(tile.spectra()) * memory.spectrum);
  }

 private:
  Cost low_rank(const Expansion& expansion, Outliers outliers) const {
    namespace table = cost_table::low_rank;
    const bool in_double = expansion.in_double;
    const Index chunk_keys = chunk(expansion);
    const double entries = entries_of(expansion);
    const double full = features(expansion.degree, expansion.lean, in_double);
    double cycles =
        (n_ * table::per_key_operation + m_ * table::per_query_operation * expansion.retried) *
            full +
        (m_ + n_) * table::token.at(width_) + table::per_entry * entries +
        table::per_thread * context_.threads();
    if (expansion.first_degree >= 0) {
      cycles +=
          m_ * table::per_query_operation * features(expansion.first_degree, false, in_double) +
          cost_table::analysis::per_thread * context_.threads() / 2;
    }
    cycles += outliers.mild ? m_ * static_cast<double>(outliers.count) * edge_pair(in_double)
                            : exact_keys(outliers.count);
    const bool has_window = head_.keys_of(head_.m() - 1).begin > 0;
    if (has_window || head_.keys_of(0).end < head_.n()) {
      const auto keys = static_cast<double>(chunk_keys);
      const double prefix = table::per_prefix_entry * entries / keys;
      const double edge =
          std::min(keys, n_) / 2 * edge_pair(in_double) + table::edge_key.at(width_);
      cycles += (has_window ? table::window_over_prefix : 1) * std::min(m_, n_) * (prefix + edge);
    }
    return {cycles, low_rank_bytes(head_.d(), head_.dv(), expansion.degree, context_.threads()) +
                        window_bytes(entries, chunk_keys, in_double) + m_};
  }

  /// How many sums low_rank keeps.
  double entries_of(const Expansion& expansion) const {
    const int full = expansion.lean ? expansion.degree - 1 : expansion.degree;
    return static_cast<double>(monomial_count(head_.d(), expansion.degree)) +
           static_cast<double>(monomial_count(head_.d(), full)) * (columns_ - 1);
  }

  /// The vector operations of low_rank's products for one token.
  double features(int degree, bool lean, bool in_double) const {
    double strips = 0;
    for (Index left = head_.dv() + 1; left > 0; ++strips)
      left -= FeatureMap::strip_width(context_, left);
    const auto terms = static_cast<double>(monomial_count(head_.d(), degree));
    const auto full = lean ? static_cast<double>(monomial_count(head_.d(), degree - 1)) : terms;
    return (full * (columns_ + strips) + (terms - full) * cost_table::low_rank::lean_operations) /
           lanes(in_double);
  }

  /// One query against one key of an edge.
  double edge_pair(bool in_double) const {
    return cost_table::low_rank::per_query_operation * (width_ + 16) / lanes(in_double);
  }

  double window_bytes(double entries, Index chunk_keys, bool in_double) const {
    const auto chunks = static_cast<double>(window_chunks(head_, chunk_keys));
    const double padded = entries + 2 * feature_step * columns_ + 80;
    return chunks > 0 ? padded * (chunks * (in_double ? 8 : 4) + 8) : 0;
  }

  /// `bytes` is the least it can run in.
  Cost fft(const Expansion& expansion, Index outliers) const {
    namespace table = cost_table::fft;
    const Index terms = monomial_count(head_.weights.support->size(), expansion.degree);
    const GroupCounts counts(*head_.weights.support, expansion.degree);
    const Segments segments = segments_of(head_);
    const auto length = static_cast<double>(segments.length());
    const double vectors = length / lanes(expansion.in_double);
    const double bytes = length * (expansion.in_double ? 8 : 4);
    const double uncached_levels = std::max(std::log2(bytes / table::cached_bytes), 0.0);
    const double transform = table::per_point_and_level * vectors * std::log2(length) +
                             table::per_byte_and_uncached_level * bytes * uncached_levels +
                             table::per_transform;
    const double inputs = columns_ * static_cast<double>(segments.count());
    const double transforms = (counts.alphas + counts.betas) * inputs + counts.pairs;
    const double products = table::per_product_point * counts.pairs * inputs * vectors;
    const double generator = table::per_lag_and_factor * static_cast<double>(head_.lags()) *
                                 (expansion.degree + 1) / lanes(expansion.in_double) +
                             table::per_term;
    const double cycles =
        transforms * transform + products + static_cast<double>(terms) * generator +
        table::per_row_and_alpha * m_ * counts.alphas + (m_ + n_) * table::token.at(width_);
    return {cycles + exact_keys(outliers), FftMemory(head_, terms, expansion.in_double).least()};
  }

  double lanes(bool in_double) const {
    return static_cast<double>(in_double ? context_.kernels<double>().lanes
                                         : context_.kernels<float>().lanes);
  }

  /// One query against one key in the exact kernel.
  [[gnu::noinline]] double pair(bool in_double) const {
    namespace table = cost_table::exact;
    const auto entries = static_cast<double>(head_.weights.support->size());
    const double logit = head_.weights.is_rotary
                             ? static_cast<double>(head_.d())
                             : table::per_support_entry * entries + table::general_logit;
    const double softmax = in_double ? table::softmax_in_double : table::softmax_in_float;
    return (table::per_multiply_add * (logit + columns_) + softmax) / lanes(in_double) +
           (head_.logits.bias != nullptr ? table::bias : 0);
  }

  double exact_keys(Index outliers) const {
    namespace table = cost_table::exact;
    if (outliers == 0) return 0;
    return m_ * (table::query_with_outliers.at(width_) +
                 static_cast<double>(outliers) * table::outlier_pair.at(width_));
  }

  const Head& head_;
  const Context& context_;
  double m_;
  double n_;
  double width_;
  double columns_;
};

}  // namespace fastrope::detail

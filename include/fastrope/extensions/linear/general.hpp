// Linear attention with general weights: the terms of degree 1 of the paper's expansion.
//
// An FFT spreads the noise of its largest entries over all rows. So each row compares that noise
// with its mass, the sum of its terms without their signs, and is computed by the definition if it
// has lost too much or if its sum is in doubt.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/extensions/linear/call.hpp"
#include "fastrope/methods/fft/term_groups.hpp"

namespace fastrope::FASTROPE_DETAIL::linear {

class GeneralAttention final : BlockVectors<double> {
 public:
  /// `spare_bytes` may go into spectra beyond the fewest.
  GeneralAttention(const Call& call, const AnyWeights& weights, double spare_bytes)
      : call_(call),
        dv_(call.v.width),
        first_lag_(call.lags.first - call.lags.offset),
        last_lag_(first_lag_ + call.lags.count - 1),
        length_(Segments(call.q.count, call.k.count, first_lag_, last_lag_).length()),
        support_(weights, call.q.width),
        groups_(support_, 1),
        table_(head_of(weights.source->rows(call.lags.range(), table_room_), 0, 0)),
        multiplier_(call.context, 1,
                    fewest_spectra + spare_bytes / bytes_per_spectrum(length_, sizeof(double))) {
    sums_.zeros(call.q.count * (dv_ + 1));
    gauges_.assign(call.q.count * gauges_per_row, {});
    largest_values_.zeros(call.k.count);
    for (Index c = 0; c < dv_; ++c) {
      for (Index j = 0; j < call.k.count; ++j)
        largest_values_[j] = std::max(largest_values_[j], std::abs(element(call.v, j, c)));
    }
  }

  /// Returns how many rows were computed by the definition.
  Index run() {
    // Term 0 is the constant, which the logits lack.
    for (Index first = 1; first < groups_.monomials.size(); first = group_.terms.end) {
      groups_.read_group(first, group_);
      const BlockToeplitz<double> blocks = unchecked_block_toeplitz<double>(
          group_.shape(call_.q.count, call_.k.count, first_lag_, last_lag_),
          [this](Index row, Index col, double* out) { return write_block(row, col, out); });
      without_signs_ = false;
      multiplier_.multiply(blocks, dv_ + 1, *this);
      without_signs_ = true;
      multiplier_.multiply(blocks, gauges_per_row, *this);
    }
    // The first causal rows have the least mass, and √n of them cost no more than one more product.
    const auto few_keys = static_cast<Index>(std::sqrt(static_cast<double>(call_.k.count)));
    Index direct_rows = 0;
    for (Index i = call_.live_rows().begin; i < call_.q.count; ++i) {
      double* const sums = sums_.data() + i * (dv_ + 1);
      const Gauge* const gauges = gauges_.data() + i * gauges_per_row;
      const double doubt = gauges[0].noise + logit_rounding() * gauges[0].mass;
      if (gauges[0].is_clean() && gauges[1].is_clean() && call_.keys_seen(i) > few_keys &&
          std::abs(sums[dv_]) > 0x1p8 * doubt) {
        call_.store(i, sums, sums[dv_], doubt);
      } else {
        attend_directly(i, sums);
        ++direct_rows;
      }
    }
    return direct_rows;
  }

 private:
  using Multiplier = BlockMultiplier<double, Context>;

  /// A row has one for the column of ones, and then one for each key's largest value.
  struct Gauge {
    double mass = 0;
    double noise = 0;

    bool is_clean() const { return noise <= 0x1p-31 * mass; }
  };
  static constexpr Index gauges_per_row = 2;

  /// Monomial 1 + s of degree 1 is entry s of the support.
  const SupportEntry& entry_of(Index monomial) const { return support_.entries[monomial - 1]; }
  double signed_or_not(double value) const { return without_signs_ ? std::abs(value) : value; }
  double logit_rounding() const { return static_cast<double>(support_.size() + 4) * roundoff; }

  /// scale · W_t at one query coordinate and one key coordinate.
  double write_block(Index block_row, Index block_col, double* generator) const {
    const Span terms = groups_.terms_of(group_, block_row, block_col);
    if (terms.size() == 0) return 0;
    const Index entry = groups_.monomial_at(terms.begin) - 1;
    for (Index lag = 0; lag < table_.count; ++lag)
      generator[lag] = signed_or_not(call_.scale * element(table_, lag, entry));
    return norm_bound(generator, table_.count);
  }

  /// A column of K times one of [V, 1], or without signs times one of [1, the largest value].
  double write_input(Index block_col, Index column, Span keys, double* out) const override {
    const Index coordinate = entry_of(group_.betas[to_size(block_col)]).key;
    const bool is_ones = column == (without_signs_ ? 0 : dv_);
    for (Index j = keys.begin; j < keys.end; ++j) {
      double& entry = out[j - keys.begin];
      entry = signed_or_not(element(call_.k, j, coordinate));
      if (!is_ones) entry *= without_signs_ ? largest_values_[j] : element(call_.v, j, column);
    }
    return norm_bound(out, keys.size());
  }

  /// Adds a column of Q times the piece.
  void add_output(const ProductAddend<double>& piece) override {
    const Index coordinate = entry_of(group_.alphas[to_size(piece.block_row)]).query;
    const double rounding =
        convolution_rounding<double>(length_, static_cast<double>(group_.betas.size() + 2));
    for (Index i = piece.rows.begin; i < piece.rows.end; ++i) {
      const double query = signed_or_not(element(call_.q, i, coordinate));
      for (Index column = piece.columns.begin; column < piece.columns.end; ++column) {
        if (without_signs_) {
          Gauge& gauge = gauges_[i * gauges_per_row + column];
          gauge.mass += query * piece.value(i, column);
          gauge.noise += query * (rounding * piece.magnitude(column));
        } else {
          sums_[i * (dv_ + 1) + column] += query * piece.value(i, column);
        }
      }
    }
  }

  /// Row i by the definition, with dv doubles of room at `weighted`.
  void attend_directly(Index i, double* weighted) const {
    const Index d = call_.q.width;
    Buffer<double> tokens(2 * d + dv_ + support_.size());
    double* const query = tokens.data();
    double* const key = query + d;
    double* const value = key + d;
    double* const weights = value + dv_;
    read_rows(call_.context, call_.q.rows({i, i + 1}), query, d);
    std::fill_n(weighted, dv_, 0.0);
    PreciseSum<double> sum;
    double mass = 0;
    for (Index j = 0; j < call_.keys_seen(i); ++j) {
      const Index lag = i - j - first_lag_;
      read_rows(call_.context, call_.k.rows({j, j + 1}), key, d);
      read_rows(call_.context, call_.v.rows({j, j + 1}), value, dv_);
      read_rows(call_.context, table_.rows({lag, lag + 1}), weights, support_.size());
      double logit = 0;
      for (Index s = 0; s < support_.size(); ++s) {
        const SupportEntry& entry = support_.entries[s];
        const double part = call_.scale * weights[s] * query[entry.query] * key[entry.key];
        logit += part;
        mass += std::abs(part);
      }
      sum.add(logit);
      add_multiple(weighted, logit, value, dv_);
    }
    call_.store(i, weighted, sum.value(), logit_rounding() * mass);
  }

  const Call& call_;
  Index dv_;
  Index first_lag_;  // of i − j
  Index last_lag_;
  Index length_;
  SupportGraph support_;
  TermGroups groups_;
  Buffer<char> table_room_;
  Rows table_;  // row r is W at i − j = first_lag_ + r
  Multiplier multiplier_;
  TermGroup group_;             // the one being applied
  bool without_signs_ = false;  // true while its masses are
  Buffer<double> sums_;         // for each row, the logits times [V, 1]
  Buffer<Gauge> gauges_;
  Buffer<double> largest_values_;
};

}  // namespace fastrope::FASTROPE_DETAIL::linear

// Where a head's tokens and lags lie in the signals that fft transforms.
//
// On a line they are adjacent. Under a bias on a grid each token is at its place, as core/grid.hpp
// defines it, and the gaps hold zeros.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/head.hpp"
#include "fastrope/operators/block_layout.hpp"
#include "fastrope/operators/block_vectors.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The queries or the keys of a head in a signal, which starts with the first of them.
class Signal {
 public:
  /// `first` is token 0's index in its sequence.
  Signal(const Grid* grid, Index first, Index tokens)
      : grid_(grid),
        first_(first),
        tokens_(tokens),
        origin_(grid != nullptr ? grid->place(first) : 0) {}

  Index entry_of(Index token) const {
    return grid_ != nullptr ? grid_->place(first_ + token) - origin_ : token;
  }
  Index size() const { return tokens_ > 0 ? entry_of(tokens_ - 1) + 1 : 0; }

  /// Calls visit(tokens, the entry of the first) for each run of adjacent tokens in these entries.
  template <class Visit>
  void for_each_run(Span entries, const Visit& visit) const {
    if (grid_ == nullptr) return visit(entries, entries.begin);
    const Span cells{grid_->first_token_from(entries.begin + origin_),
                     grid_->first_token_from(entries.end + origin_)};
    grid_->for_each_row(cells, [&](Span run, Grid::Cell at) {
      visit(Span{run.begin - first_, run.end - first_}, grid_->place_of(at) - origin_);
    });
  }

  /// Writes these entries from out[0] on, by write_run(tokens, where they go). Both return a bound
  /// on the 2-norm of what they wrote.
  template <class Real, class WriteRun>
  double write(Span entries, Real* out, const WriteRun& write_run) const {
    Real* written = out;
    double squares = 0;
    for_each_run(entries, [&](Span tokens, Index entry) {
      Real* const start = out + (entry - entries.begin);
      std::fill(written, start, Real{0});
      const double norm = write_run(tokens, start);
      squares += norm * norm;
      written = start + tokens.size();
    });
    std::fill(written, out + entries.size(), Real{0});
    return std::sqrt(squares) * (1 + 0x1p-20);
  }

 private:
  const Grid* grid_;
  Index first_;
  Index tokens_;
  Index origin_;
};

/// The Toeplitz matrices of a head. Entry r of a generator is at the lag lowest + r between entries
/// of the two signals. On a grid the signals have gaps, so two other lags differ from that one: a
/// bias lag subtracts places in the bias's table, and a head lag subtracts the indices of tokens.
struct FftLayout {
  [[gnu::noinline]] explicit FftLayout(const Head& of)
      : head(of),
        grid(of.grid()),
        queries(grid, of.id.first_query, of.m()),
        keys(grid, of.id.first_key, of.n()),
        lowest(grid != nullptr ? 1 - keys.size() : of.band.lowest),
        highest(grid != nullptr ? queries.size() - 1 : of.band.highest),
        first_bias_lag(lowest + of.bias_lag(0, 0)) {}

  Index lags() const { return highest - lowest + 1; }
  Segments segments() const { return {queries.size(), keys.size(), lowest, highest}; }

  /// Which of the head's own lags entry r of a generator is at, counted from the lowest; or −1 if
  /// causality or a window hides it.
  Index head_lag(Index r) const {
    if (grid == nullptr) return r;
    const Index lag = grid->token_of(grid->offset_at(first_bias_lag + r)) + head.id.first_key -
                      head.id.first_query - head.band.lowest;
    return lag >= 0 && lag < head.lags() ? lag : -1;
  }

  /// On a grid: how far apart the cells at entry r of a generator are, along the farthest axis.
  Index distance(Index r) const {
    const Grid::Cell offset = grid->offset_at(first_bias_lag + r);
    return std::max({std::abs(offset.z), std::abs(offset.y), std::abs(offset.x)});
  }

  const Head& head;
  const Grid* grid;
  Signal queries;
  Signal keys;
  Index lowest;
  Index highest;
  Index first_bias_lag;  // at entry 0 of a generator
};

/// Lets vectors that know only tokens take part in a product of signals.
template <class Real>
class SpreadVectors final : public BlockVectors<Real> {
 public:
  SpreadVectors(BlockVectors<Real>& tokens, const Signal& input, const Signal& output)
      : tokens_(tokens), input_(input), output_(output) {}

  double write_input(Index block_col, Index column, Span entries, Real* out) const override {
    return input_.write(entries, out, [&](Span run, Real* to) {
      return tokens_.write_input(block_col, column, run, to);
    });
  }

  void add_output(const ProductAddend<Real>& addend) override {
    output_.for_each_run(addend.rows, [&](Span run, Index entry) {
      ProductAddend<Real> part = addend;
      part.rows = run;
      part.origin -= entry - run.begin;
      tokens_.add_output(part);
    });
  }

 private:
  BlockVectors<Real>& tokens_;
  const Signal& input_;
  const Signal& output_;
};

}  // namespace fastrope::FASTROPE_DETAIL

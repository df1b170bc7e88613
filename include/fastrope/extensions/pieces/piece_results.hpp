// Where the results of the pieces wait, and their merging by log-sum-exp.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/extensions/pieces/piece_heads.hpp"
#include "fastrope/methods/row_output.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// For each piece, a row and a log-sum-exp for each query of each of a call's heads.
class PieceResults {
 public:
  /// Rows that one task merges.
  static constexpr Index rows_per_task = 256;

  PieceResults(const HeadList& whole, Index pieces)
      : whole_(whole),
        pieces_(pieces),
        dv_(whole[0].dv()),
        type_(PieceHeads::staging_type(whole[0])),
        first_rows_(whole.size()) {
    for (Index at = 0; at < whole.size(); rows_ += whole[at++].m()) first_rows_[at] = rows_;
    values_.zeros(pieces * rows_ * dv_ * bytes_of(type_));
    log_sums_.assign(pieces * rows_, -infinity);
    residuals_.zeros(pieces * rows_);
  }

  /// What one head takes.
  static Index bytes(const Head& whole, Index pieces) {
    return pieces * whole.m() * (whole.dv() * bytes_of(PieceHeads::staging_type(whole)) + 16);
  }

  /// Gives the heads of a piece their outputs.
  void receive(Index piece, const PieceHeads& parts) {
    for (Index at = 0; at < parts.size(); ++at) {
      Head& part = parts[at];
      const Index owner = parts.owner_of(at);
      const Index first =
          place_of(piece, owner) + part.id.first_query - whole_[owner].id.first_query;
      part.output.rows = rows_at(first, part.m());
      part.output.log_sum_exp = log_sums_.data() + first;
      part.output.log_sum_residual = residuals_.data() + first;
    }
  }

  /// Merges some rows of a head with its sink, into the room of piece 0, and stores their
  /// log-sum-exps. The weight of piece p in a row is off by at most the factor 1 ± slack[p].
  /// Returns the most, over the rows, of Σ_p share_p · slack[p] · max |row of p − merged row|.
  double merge(Index owner, Span rows, const double* slack, const Context& context) {
    Buffer<double> scratch((pieces_ + 1) * rows.size() * dv_);
    const auto row_of = [&](Index piece, Index i) {
      return scratch.data() + (piece * rows.size() + i - rows.begin) * dv_;
    };
    for (Index piece = 0; piece < pieces_; ++piece) {
      const OutputRows own = rows_at(place_of(piece, owner) + rows.begin, rows.size());
      read_rows(context, {own.data, type_, own.count, dv_, dv_, 1}, row_of(piece, rows.begin), dv_);
    }
    double spread = 0;
    for (Index i = rows.begin; i < rows.end; ++i) {
      double shares[RotaryPieces::most];
      find_shares(owner, i, shares);
      double* const merged = row_of(pieces_, i);
      std::fill_n(merged, dv_, 0.0);
      for (Index piece = 0; piece < pieces_; ++piece)
        context.kernels<double>().blend(merged, 1, row_of(piece, i), shares[piece], dv_);
      double own_spread = 0;
      for (Index piece = 0; piece < pieces_; ++piece) {
        const double* const row = row_of(piece, i);
        double gap = 0;
        for (Index c = 0; c < dv_; ++c) gap = std::max(gap, std::abs(row[c] - merged[c]));
        const double lead_rounding = 0x1p-51 * std::abs(residuals_[place_of(piece, owner) + i]);
        own_spread += shares[piece] * (slack[piece] + lead_rounding) * gap;
      }
      spread = std::max(spread, own_spread);
    }
    write_rows(context, row_of(pieces_, rows.begin), dv_,
               rows_at(place_of(0, owner) + rows.begin, rows.size()));
    return spread;
  }

  /// Copies merged rows to the head's output.
  void write(Index owner, Span rows, const Context& context) {
    const OutputRows merged = rows_at(place_of(0, owner) + rows.begin, rows.size());
    copy_rows(context, {merged.data, type_, merged.count, dv_, dv_, 1},
              whole_[owner].output.rows.rows(rows));
  }

 private:
  Index place_of(Index piece, Index owner) const { return piece * rows_ + first_rows_[owner]; }

  OutputRows rows_at(Index place, Index count) {
    return {values_.data() + place * dv_ * bytes_of(type_), type_, count, dv_, dv_, 1};
  }

  /// Each piece's share of a row, and 0 for one without keys. The sink has the rest.
  void find_shares(Index owner, Index i, double* shares) const {
    LogSum total{-infinity};
    for (Index piece = 0; piece < pieces_; ++piece) {
      const Index place = place_of(piece, owner) + i;
      const JoinedWeight both = join(total, {log_sums_[place], residuals_[place]});
      for (Index earlier = 0; earlier < piece; ++earlier) shares[earlier] *= both.first;
      shares[piece] = both.second;
      total = both.total;
    }
    const double of_keys = close_row(whole_[owner], i, total, total.rounded > -infinity ? 1 : 0);
    for (Index piece = 0; piece < pieces_; ++piece) shares[piece] *= of_keys;
  }

  const HeadList& whole_;
  Index pieces_;
  Index dv_;
  ScalarType type_;
  Index rows_ = 0;            // of all heads
  Buffer<Index> first_rows_;  // of each head among those
  Buffer<char> values_;
  Buffer<double> log_sums_;
  Buffer<double> residuals_;
};

}  // namespace fastrope::FASTROPE_DETAIL

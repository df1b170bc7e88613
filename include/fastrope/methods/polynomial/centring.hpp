// The change of variables that makes the logits small before a polynomial sees them.
//
// With rotated tokens q and k, centres μq and μk, and a diagonal balance B,
//   scale · q·k = a·κ + scale · μq·(k − μk) + scale · q·μk,
// where a = scale · radius · B(q − μq) and κ = B⁻¹(k − μk) / radius has norm ≤ 1. The second term
// becomes a weight of the key and the third a constant of the row. Any μ and B are exact; general
// weights have neither, and a · (W_t / ‖W‖) κ is their logit.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "fastrope/methods/head.hpp"

namespace fastrope::detail {

struct Centring {
  struct Coordinate {
    double query_centre = 0;
    double key_centre = 0;
    double balance = 1;
    double reach = 0;  // general weights: bounds |(W_t κ)_c| / ‖W‖
  };

  std::vector<Coordinate> coordinates;
  double key_radius = 1;
  double weight_shift = 0;  // the largest logarithm of a key's weight
  WeightNorms weights;
  double query_centre_norm = 0;
  double inlier_norm = 0;  // bounds ‖k‖ and ‖μk‖, as they are, of the keys that are not outliers
  double outlier_norm = 0;  // of all keys
};

/// A norm that is no smaller than the true one, whatever the sum of squares lost.
inline double safe_norm(double squares) {
  return std::sqrt(squares + 1e-300) * (1 + 0x1p-32);
}

/// One worker's reader of centred tokens.
class CentredReader {
 public:
  struct Token {
    double norm;  // of a key: ‖κ‖; of a query: a bound on its logits
    double term;  // of a key: the logarithm of its weight; of a query: its row's constant
    double raw_norm;
  };

  [[gnu::noinline]] void read_keys(const Head& head, const Centring& centring,
                                   const Context& context, Span span) {
    read(head.k, head.weights.keys, context, span);
    gains_.resize(width_);
    for (Index c = 0; c < width_; ++c)
      gains_[c] = 1 / (centring.coordinates[to_size(c)].balance * centring.key_radius);
    const Centring::Coordinate* const coordinates = centring.coordinates.data();
    for (Index j = 0; j < span.size(); ++j) {
      double* const x = row(j);
      double raw = 0;
      double squares = 0;
      double term = 0;
      for (Index c = 0; c < width_; ++c) {
        const double centred = x[c] - coordinates[c].key_centre;
        raw += x[c] * x[c];
        term += coordinates[c].query_centre * centred;
        x[c] = centred * gains_[c];
        squares += x[c] * x[c];
      }
      tokens_[j] = {safe_norm(squares), head.logits.scale * term - centring.weight_shift,
                    safe_norm(raw)};
    }
  }

  [[gnu::noinline]] void read_queries(const Head& head, const Centring& centring,
                                      const Context& context, Span span) {
    read(head.q, head.weights.queries, context, span);
    const double gain = head.logits.scale * centring.key_radius * centring.weights.spectral;
    const Centring::Coordinate* const coordinates = centring.coordinates.data();
    for (Index i = 0; i < span.size(); ++i) {
      double* const x = row(i);
      double raw = 0;
      double squares = 0;
      double term = 0;
      double entrywise = 0;
      for (Index c = 0; c < width_; ++c) {
        raw += x[c] * x[c];
        term += x[c] * coordinates[c].key_centre;
        x[c] = (x[c] - coordinates[c].query_centre) * coordinates[c].balance * gain;
        squares += x[c] * x[c];
        entrywise += std::abs(x[c]) * coordinates[c].reach;
      }
      const double norm = head.weights.is_rotary
                              ? safe_norm(squares)
                              : std::min(safe_norm(squares), entrywise * (1 + 0x1p-20));
      tokens_[i] = {norm, head.logits.scale * term + centring.weight_shift, safe_norm(raw)};
    }
  }

  /// Of the last read.
  double* row(Index at) { return rows_.data() + at * width_; }
  const Token& token(Index at) const { return tokens_[at]; }

 private:
  void read(const Rows& rows, const TokenPositions& at, const Context& context, Span span) {
    width_ = rows.width;
    tokens_.resize(span.size());
    rotator_.read(context, rows, at, span, rows_.resize(span.size() * width_), width_);
  }

  Rotator<double> rotator_;
  Buffer<double> rows_;
  Buffer<double> gains_;
  Buffer<Token> tokens_;
  Index width_ = 0;
};

}  // namespace fastrope::detail

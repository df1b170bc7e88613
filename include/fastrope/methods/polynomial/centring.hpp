// The change of variables that makes the logits small before a polynomial sees them.
//
// With rotated tokens q and k, centres μq and μk, and a diagonal balance B,
//   scale · q·k = a·κ + scale · μq·(k − μk) + scale · q·μk,
// where a = scale · radius · B(q − μq) and κ = B⁻¹(k − μk) / radius has norm ≤ 1. The second term
// becomes a weight of the key, as does a mask that is the same for every query, and the third a
// constant of the row. Any μ and B are exact; general weights have neither, and a · (W_t / ‖W‖) κ
// is their logit.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "fastrope/methods/polynomial/token_columns.hpp"

namespace fastrope::FASTROPE_DETAIL {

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

  /// Whether there is no centre and no balance.
  bool is_plain() const {
    for (const Coordinate& own : coordinates) {
      if (own.query_centre != 0 || own.key_centre != 0 || own.balance != 1) return false;
    }
    return true;
  }
};

/// A norm that is no smaller than the true one, whatever the sum of squares lost.
inline double safe_norm(double squares) {
  return std::sqrt(squares + 1e-300) * (1 + 0x1p-32);
}

/// One worker's reader of centred tokens, with a token in each lane.
class CentredReader {
 public:
  struct Token {
    double norm;  // of a key: ‖κ‖; of a query: a bound on its logits
    double term;  // of a key: the logarithm of its weight; of a query: its row's constant
    double raw_norm;
  };

  /// A key that the masks hide has a norm of 0 and a term of −∞.
  [[gnu::noinline]] void read_keys(const Head& head, const Centring& centring,
                                   const Context& context, Span span) {
    TokenCentring::Coordinate* to = coordinates_.zeros(head.d());
    for (const Centring::Coordinate& from : centring.coordinates) {
      to->centre = to->origin = from.key_centre;
      to->gain = 1 / (from.balance * centring.key_radius);
      to++->slope = from.query_centre;
    }
    read({head, HeadTokens::keys}, context, span, -centring.weight_shift);
    for (Index j = 0; head.masks.any() && j < span.size(); ++j) {
      terms_[j] += key_term(head, span.begin + j);
      if (terms_[j] == -infinity) norms_[j] = 0;
    }
  }

  [[gnu::noinline]] void read_queries(const Head& head, const Centring& centring,
                                      const Context& context, Span span) {
    const double gain = head.logits.scale * centring.key_radius * centring.weights.spectral;
    TokenCentring::Coordinate* to = coordinates_.zeros(head.d());
    for (const Centring::Coordinate& from : centring.coordinates) {
      to->centre = from.query_centre;
      to->gain = from.balance * gain;
      to->slope = from.key_centre;
      to++->reach = from.reach;
    }
    read({head, HeadTokens::queries}, context, span, centring.weight_shift);
  }

  /// Of the last read. The rows are padded to a multiple of token_step.
  const double* coordinate(Index c) const { return columns_.coordinate(c); }
  const double* norms() const { return norms_.data(); }
  Token token(Index at) const { return {norms_[at], terms_[at], raw_norms_[at]}; }

 private:
  void read(const HeadTokens& tokens, const Context& context, Span span, double term_shift) {
    columns_.read(tokens, context, span);
    TokenCentring centring;
    centring.coordinates = coordinates_.data();
    centring.count = coordinates_.size();
    centring.rows = columns_.coordinate(0);
    centring.stride = columns_.stride();
    centring.tokens = columns_.padded();
    centring.uses_reaches = tokens.kind == HeadTokens::queries && !tokens.head.weights.is_rotary;
    centring.term_gain = tokens.head.logits.scale;
    centring.term_shift = term_shift;
    centring.norms = norms_.resize(centring.tokens);
    centring.raw_norms = raw_norms_.resize(centring.tokens);
    centring.terms = terms_.resize(centring.tokens);
    context.kernels<double>().tokens.centre(centring);
  }

  TokenColumns columns_;
  Buffer<TokenCentring::Coordinate> coordinates_;
  Buffer<double> norms_;
  Buffer<double> terms_;
  Buffer<double> raw_norms_;
};

}  // namespace fastrope::FASTROPE_DETAIL

// Reads a run of tokens in double with a token in each lane, and without those that masks hide.
#pragma once

#include <algorithm>
#include <limits>

#include "fastrope/methods/head.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// What masks that are the same for every query add to the logits of a key, less the term that all
/// keys share. It is −∞ only if they hide the key.
inline double key_term(const Head& head, Index key) {
  const double term = head.masks.any() ? head.masks.term(0, key) : 0;
  if (term == -infinity) return term;
  return std::max(term - head.masks.summary.shared_term, std::numeric_limits<double>::lowest());
}

/// The largest term of a query, counted in the same way.
inline double row_term(const Head& head, Index row) {
  return head.masks.offset(row) - head.masks.summary.shared_term;
}

/// Q, K or V of a head whose masks, if it has any, are the same for every query.
struct HeadTokens {
  enum Kind { queries, keys, values };

  const Head& head;
  Kind kind;

  const Rows& rows() const { return kind == queries ? head.q : kind == keys ? head.k : head.v; }

  /// A token that is not used may hold anything.
  bool uses(Index token) const {
    return kind == queries ? head.sees_keys(token) : key_term(head, token) > -infinity;
  }

  /// Writes adjacent rows, rotated unless they are values. Tokens that are not used become zeros.
  [[gnu::noinline]] void read(const Context& context, Rotator<double>& rotator, Span span,
                              double* out) const {
    const Index width = rows().width;
    const TokenPositions unturned;
    const TokenPositions& turned = kind == queries ? head.weights.queries : head.weights.keys;
    rotator.read(context, rows(), kind == values ? unturned : turned, span, out, width);
    for (Index token = span.begin; head.masks.any() && token < span.end; ++token) {
      if (!uses(token)) std::fill_n(out + (token - span.begin) * width, width, 0.0);
    }
  }
};

/// One worker's state: a row for each coordinate, padded with zeros to a multiple of token_step.
class TokenColumns {
 public:
  [[gnu::noinline]] void read(const HeadTokens& tokens, const Context& context, Span span) {
    const Index width = tokens.rows().width;
    padded_ = round_up(span.size(), token_step);
    stride_ = padded_ | token_step;  // an odd number of cache lines
    columns_.resize(width * stride_);
    // A piece stays in the first cache until it is transposed.
    const Index step = width <= 16 ? 64 : 16;
    double* const rows = rows_.resize(step * width);
    for (Index first = 0; first < span.size(); first += step) {
      const Index count = std::min(step, span.size() - first);
      const Index whole = round_up(count, token_step);
      tokens.read(context, rotator_, {span.begin + first, span.begin + first + count}, rows);
      std::fill(rows + count * width, rows + whole * width, 0.0);
      context.kernels<double>().transpose({rows, width, whole, width}, columns_.data() + first,
                                          stride_);
    }
  }

  double* coordinate(Index c) { return columns_.data() + c * stride_; }
  const double* coordinate(Index c) const { return columns_.data() + c * stride_; }
  Index padded() const { return padded_; }
  Index stride() const { return stride_; }

 private:
  Rotator<double> rotator_;
  Buffer<double> rows_;
  Buffer<double> columns_;
  Index padded_ = 0;
  Index stride_ = 0;
};

}  // namespace fastrope::FASTROPE_DETAIL

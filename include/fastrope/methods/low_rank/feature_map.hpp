// The features of low_rank, and where the sum of each times each column of [v, 1] is kept.
#pragma once

#include <algorithm>

#include "fastrope/core/context.hpp"
#include "fastrope/core/span.hpp"
#include "fastrope/detail/buffer.hpp"
#include "fastrope/expansion/monomials.hpp"

namespace fastrope::detail {

/// The sums are one flat array, so that sums over different keys add entry by entry. Each monomial
/// has dv + 1 of them, in strips as wide as the register tiles of one instruction set. Then comes
/// Σ w ‖κ‖ᵏ for each degree k.
class FeatureMap {
 public:
  /// Some monomials times some columns, stored monomial after monomial.
  struct Strip {
    Span monomials;
    Span columns;
    Index offset;

    Index at(Index monomial) const {
      return offset + (monomial - monomials.begin) * columns.size();
    }
    Index padded_monomials() const { return round_up(monomials.size(), feature_step); }
  };

  /// If `lean`, the monomials of the top degree meet only the last column.
  [[gnu::noinline]] FeatureMap(const Context& context, Index d, Index dv, int degree,
                               bool lean = false)
      : monomials(d, degree), columns(dv + 1), strips_(columns + 1) {
    const Index full = monomials.first_of_degree(lean ? degree : degree + 1);
    for (Index first = 0, width = 0; first < columns; first += width) {
      width = strip_width(context, columns - first);
      add_strip({0, full}, {first, first + width});
    }
    if (full < monomials.size()) add_strip({full, monomials.size()}, {dv, columns});
    std::copy_n(MonomialAccess::halves(monomials), monomials.size(),
                halves_.zeros(monomials.size() + feature_step));
    weights_.zeros(size());
    const double* const multinomials = MonomialAccess::multinomials(monomials);
    for (const Strip& strip : *this) {
      for (Index f = strip.monomials.begin; f < strip.monomials.end; ++f)
        std::fill_n(weights_.data() + strip.at(f), strip.columns.size(), multinomials[f]);
    }
    std::fill_n(weights_.data() + moments_at_, degree + 1, 1.0);
  }

  /// Of the next strip, with so many columns left.
  static Index strip_width(const Context& context, Index columns) {
    Index width = std::min(columns, widest_strip);
    while (context.kernels<float>().features.strips[to_size(width)].sum_keys == nullptr) --width;
    return width;
  }

  const Strip* begin() const { return strips_.data(); }
  const Strip* end() const { return strips_.data() + strip_count_; }

  /// Where the sum of a monomial times a column is. The map must have it.
  Index at(Index monomial, Index column) const {
    const Strip* strip = begin();
    while (column >= strip->columns.end || monomial >= strip->monomials.end) ++strip;
    return strip->at(monomial) + column - strip->columns.begin;
  }

  Index moments_at() const { return moments_at_; }
  /// Whole cache lines, with room for a vector past the last strip.
  Index size() const { return round_up(moments_at_ + monomials.degree() + 16, 16); }

  /// What turns plain sums into those that queries take: for each entry the multinomial coefficient
  /// of its monomial, 1 for a moment, and 0 for padding.
  const double* weights() const { return weights_.data(); }

  /// A table has a row for each monomial of up to half the degree. Every feature is then one
  /// multiplication away.
  Index table_rows(int degree) const {
    return std::max(monomials.first_of_degree((degree + 1) / 2 + 1), monomials.variables() + 1);
  }
  Index table_rows() const { return table_rows(monomials.degree()); }

  template <class Real>
  Features<Real> features(const Real* table, Index first, Index count) const {
    return {table, halves_.data() + first, count};
  }

  /// Completes a table whose rows 1 … d are the coordinates, for features of up to this degree.
  template <class Real>
  void complete_table(const Kernels<Real>& kernels, Real* table, int degree, Index tokens,
                      Index stride) const {
    std::fill_n(table, tokens, Real{1});
    const Index known = monomials.variables() + 1;
    if (table_rows(degree) > known)
      kernels.features.multiply_halves(features(table, known, table_rows(degree) - known),
                                       table + known * stride, tokens, stride);
  }

  Monomials monomials;
  Index columns;

 private:
  void add_strip(Span its_monomials, Span its_columns) {
    const Strip& strip = strips_[strip_count_++] = {its_monomials, its_columns, moments_at_};
    moments_at_ += strip.padded_monomials() * its_columns.size();
  }

  Buffer<Strip> strips_;
  Index strip_count_ = 0;
  Index moments_at_ = 0;
  Buffer<Halves> halves_;  // padded to whole register tiles
  Buffer<double> weights_;
};

}  // namespace fastrope::detail

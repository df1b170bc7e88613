// The features of low_rank, and where their sums are kept.
//
// A token's features φ are the monomials of its coordinates. A key j has centred coordinates κ_j, a
// weight w_j and a value v_j, and its columns are w_j · [v_j, 1]. The sums over some keys are the
// matrix Σ_j φ(κ_j) · w_j · [v_j, 1]ᵀ. They are called plain until each entry has been multiplied
// by the multinomial coefficient of its monomial.
#pragma once

#include <algorithm>

#include "fastrope/core/context.hpp"
#include "fastrope/core/span.hpp"
#include "fastrope/detail/buffer.hpp"
#include "fastrope/expansion/monomials.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Lays the sums out as one flat array, so that sums over different keys add entry by entry. The
/// matrix is cut into submatrices, each as wide as a register tile of the instruction set in use.
/// After them come the moments Σ w ‖κ‖ᵏ, one for each degree k, which bound the rounding.
class FeatureMap {
 public:
  /// The sums of some monomials times some columns. They are stored from `offset` on, one monomial
  /// after another.
  struct Submatrix {
    Span monomials;
    Span columns;
    Index offset;

    Index at(Index monomial) const {
      return offset + (monomial - monomials.begin) * columns.size();
    }
    Index padded_monomials() const { return round_up(monomials.size(), feature_step); }
  };

  /// In a `lean` map, the monomials of the top degree have sums only for the last column.
  [[gnu::noinline]] FeatureMap(const Context& context, Index d, Index dv, int degree,
                               bool lean = false)
      : monomials(d, degree), columns(dv + 1), submatrices_(columns + 1) {
    const Index full = monomials.first_of_degree(lean ? degree : degree + 1);
    for (Index first = 0, width = 0; first < columns; first += width) {
      width = submatrix_width(context, columns - first);
      add_submatrix({0, full}, {first, first + width});
    }
    if (full < monomials.size()) add_submatrix({full, monomials.size()}, {dv, columns});
    std::copy_n(MonomialAccess::halves(monomials), monomials.size(),
                halves_.zeros(monomials.size() + feature_step));
    weights_.zeros(size());
    const double* const multinomials = MonomialAccess::multinomials(monomials);
    for (const Submatrix& submatrix : *this) {
      for (Index f = submatrix.monomials.begin; f < submatrix.monomials.end; ++f)
        std::fill_n(weights_.data() + submatrix.at(f), submatrix.columns.size(), multinomials[f]);
    }
    std::fill_n(weights_.data() + moments_at_, degree + 1, 1.0);
  }

  /// Returns the width of the next submatrix, when so many columns are left.
  static Index submatrix_width(const Context& context, Index columns) {
    Index width = std::min(columns, widest_submatrix);
    while (context.kernels<float>().features.by_width[to_size(width)].sum_keys == nullptr) --width;
    return width;
  }

  const Submatrix* begin() const { return submatrices_.data(); }
  const Submatrix* end() const { return submatrices_.data() + submatrix_count_; }

  /// Returns where the sum of a monomial times a column is. The map must have that sum.
  Index at(Index monomial, Index column) const {
    const Submatrix* submatrix = begin();
    while (column >= submatrix->columns.end || monomial >= submatrix->monomials.end) ++submatrix;
    return submatrix->at(monomial) + column - submatrix->columns.begin;
  }

  Index moments_at() const { return moments_at_; }
  /// The array fills whole cache lines, and has room for a vector past the last submatrix.
  Index size() const { return round_up(moments_at_ + monomials.degree() + 16, 16); }

  /// Returns the factors that turn plain sums into those that queries take. An entry has the
  /// multinomial coefficient of its monomial, a moment has 1, and padding has 0.
  const double* weights() const { return weights_.data(); }

  /// A table holds some tokens, with a row for each monomial of up to half the degree. Every
  /// feature is then the product of two of its rows.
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
  void add_submatrix(Span its_monomials, Span its_columns) {
    const Submatrix& submatrix =
        submatrices_[submatrix_count_++] = {its_monomials, its_columns, moments_at_};
    moments_at_ += submatrix.padded_monomials() * its_columns.size();
  }

  Buffer<Submatrix> submatrices_;
  Index submatrix_count_ = 0;
  Index moments_at_ = 0;
  Buffer<Halves> halves_;  // These are padded to whole register tiles.
  Buffer<double> weights_;
};

}  // namespace fastrope::FASTROPE_DETAIL

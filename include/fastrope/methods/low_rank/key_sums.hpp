// The first pass of low_rank: any number of keys reduced to one matrix, Σ_j φ(κ_j) w_j [v_j, 1]ᵀ.
//
// Cost model: dv + 2 vector operations for each feature and each vector of keys.
#pragma once

#include <algorithm>

#include "fastrope/expansion/monomials.hpp"
#include "fastrope/methods/polynomial/expansion_plan.hpp"

namespace fastrope::detail {

/// The sums are one flat array, so that sums over different keys add entry by entry. Each monomial
/// has dv + 1 of them, times its multinomial coefficient; then comes Σ w ‖κ‖ᵏ for each degree k.
struct FeatureMap {
  /// Monomials that multiply the same columns of [v, 1]. Each is a column of the part's strips.
  struct Part {
    Span monomials;
    Span columns;
    Index offset;
    Strips strips{columns.size()};

    Index at(Index monomial, Index column) const {
      return offset +
             strips.at(column - columns.begin, monomial - monomials.begin, monomials.size());
    }
    Index end() const { return offset + monomials.size() * strips.rows; }
  };

  FeatureMap(Index d, Index dv, int degree, bool lean = false)
      : monomials(d, degree),
        columns(dv + 1),
        factors(monomials.first_of_degree((degree + 1) / 2 + 1)),
        full{{0, monomials.first_of_degree(lean ? degree : degree + 1)}, {0, columns}, 0},
        top{{full.monomials.end, monomials.size()}, {dv, columns}, full.end()} {}

  Index moments_at() const { return top.end(); }
  Index size() const { return moments_at() + monomials.degree() + 1; }

  /// Completes a table whose rows 1 … d are the coordinates, up to half the degree. Every feature
  /// is then one multiplication away.
  template <class Real>
  void complete_table(const Kernels<Real>& kernels, Real* table, Index width, Index stride) const {
    std::fill_n(table, width, Real{1});
    const Index known = monomials.variables() + 1;
    if (factors > known)
      kernels.multiply_halves(halves() + known, factors - known, table, table + known * stride,
                              width, stride);
  }

  Index table_rows() const { return std::max(factors, monomials.variables() + 1); }
  const Halves* halves() const { return MonomialAccess::halves(monomials); }

  Monomials monomials;
  Index columns;
  Index factors;  // the monomials of up to half the degree
  Part full;
  Part top;  // empty unless lean
};

/// Keys summed in working precision before the sum moves to double.
inline constexpr Index keys_per_sum = 256;

/// One worker's state.
template <class Real>
class KeySummer {
 public:
  /// Adds the keys to `sums`, which has the layout of `map`.
  [[gnu::noinline]] void add(const ExpansionJob& job, const FeatureMap& map, Span keys,
                             double* sums) {
    const Kernels<Real>& kernels = job.context.kernels<Real>();
    const Index columns = map.columns;

    if (features_.empty()) features_.zeros(quad * stride);
    table_.resize(map.table_rows() * stride);
    values_.resize(columns * stride);

    for (Index piece = 0; piece < ceil_div(keys.size(), keys_per_sum); ++piece) {
      const Span span = keys.piece(piece, keys_per_sum);
      const Index width = round_up(span.size(), kernels.panel);
      if (width > span.size()) {
        table_.zeros(table_.size());
        values_.zeros(values_.size());
      }
      reader_.read(job, span, table_.data() + stride, values_.data(), stride,
                   sums + map.moments_at());
      map.complete_table(kernels, table_.data(), width, stride);
      for (const FeatureMap::Part* part : {&map.full, &map.top})
        add_part(map, *part, kernels, width, sums);
    }
  }

 private:
  // A cache line more than a power of two, so that the rows do not share cache sets.
  static constexpr Index stride = keys_per_sum + 64 / Index{sizeof(Real)};

  [[gnu::noinline]] void add_part(const FeatureMap& map, const FeatureMap::Part& part,
                                  const Kernels<Real>& kernels, Index width, double* sums) {
    const double* const multinomials = MonomialAccess::multinomials(map.monomials);
    const Index columns = part.columns.size();
    Dots<Real> dots;
    dots.a = features_.data();
    dots.a_stride = stride;
    dots.rows = value_rows_.resize(columns);
    dots.count = columns;
    dots.width = width;
    dots.out_stride = columns + quad;
    dots.out = products_.resize(quad * dots.out_stride);
    for (Index c = 0; c < columns; ++c)
      value_rows_[c] = values_.data() + (part.columns.begin + c) * stride;
    for (Index first = part.monomials.begin; first < part.monomials.end; first += quad) {
      const Index count = std::min(quad, part.monomials.end - first);
      kernels.multiply_halves(map.halves() + first, count, table_.data(), features_.data(), width,
                              stride);
      kernels.plain_dots(dots);
      for (Index row = 0; row < columns; row += part.strips.height(row)) {
        const Index height = part.strips.height(row);
        const Index used = std::min(height, columns - row);
        double* sum = sums + part.offset + row * part.monomials.size() +
                      (first - part.monomials.begin) * height;
        for (Index feature = 0; feature < count; ++feature, sum += height) {
          const double multinomial = multinomials[first + feature];
          for (Index c = 0; c < used; ++c)
            sum[c] +=
                multinomial * static_cast<double>(products_[feature * dots.out_stride + row + c]);
        }
      }
    }
  }

  KeyColumns reader_;
  Buffer<Real> table_;
  Buffer<Real> values_;
  Buffer<const void*> value_rows_;
  Buffer<Real> features_;
  Buffer<Real> products_;
};

}  // namespace fastrope::detail

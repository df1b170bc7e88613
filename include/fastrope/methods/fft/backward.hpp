// The backward pass of fft. The forward pass's product gives dQ, its transpose gives dK and dV, and
// a correlation of the inputs of those two gives the gradients of the weights' table and of the
// bias's.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/fft/backward_terms.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// What the three products have in common.
template <class Real>
class FftProduct : protected BlockVectors<Real> {
 protected:
  explicit FftProduct(BackwardTerms<Real>& terms) : terms_(terms), head_(terms.head) {}
  ~FftProduct() = default;

  /// Adds Σ_c columns[c] ∘ the piece's column c, over those of the first dv + 1 that it has, to
  /// `out`.
  void add_products(const ProductAddend<Real>& piece, LaneRows<Real> columns, Real* out) const {
    for (Index c = piece.columns.begin; c < std::min(piece.columns.end, head_.dv() + 1); ++c)
      terms_.add_product({columns[c] + piece.rows.begin, piece.values_of(c)}, piece.rows.size(),
                         out);
  }

  BackwardTerms<Real>& terms_;
  const Head& head_;
};

/// For each α, the product gives Σ_j (its terms of p) · ṽ_j. Times g̃, that is the gradient by z^α.
template <class Real>
class FftQueryPass final : FftProduct<Real> {
 public:
  explicit FftQueryPass(BackwardTerms<Real>& terms) : FftProduct<Real>(terms) {}

  void run(BlockMultiplier<Real, Context>& multiplier, double work_share) {
    const Index d = head_.d();
    rows_ = terms_.zero_rows(memory_, d + kinds, head_.m());
    const auto take_degree = [&](Index i, const GradientPolynomial& polynomial, int k) {
      const double largest = terms_.largest_coordinates[i];
      double below = 1;  // largest^(k − 1)
      for (int power = 1; power < k; ++power) below *= largest;
      row(slope)[i] = static_cast<Real>(k > 0 ? polynomial.slope(k) : 0);
      row(u)[i] = static_cast<Real>(polynomial.u[to_size(k)]);
      row(forward_u)[i] = static_cast<Real>(polynomial.forward_u[to_size(k)]);
      // Two entries of dQ mix when it is turned back.
      row(sensitivity)[i] =
          static_cast<Real>(below * (1.42 * k * std::abs(polynomial.slope(k)) +
                                     std::abs(polynomial.u[to_size(k)]) * (k > 0 ? largest : 1)));
    };
    const double rounding = terms_.for_each_group(take_degree, work_share, [&](double share) {
      return terms_.multiply(multiplier, /*transposes=*/false, head_.dv() + 1, *this, share);
    });
    GradientExpansion& expansion = terms_.expansion;
    terms_.for_each_piece(head_.m(), [&](Span rows, int) {
      for (Index i = rows.begin; i < rows.end; ++i) {
        const double row_factor = terms_.queries[i].row_factor;
        const double noise = row_factor * rounding * double{row(magnitude)[i]};
        if (terms_.queries[i].polynomial == nullptr ||
            !(noise * expansion.half_span() <= most_noise * expansion.job().plan.tolerance)) {
          expansion.miss(i);
        } else {
          expansion.finish_query(i, rows_.from(i), row_factor * double{row(excess)[i]} + noise,
                                 row_factor * double{row(forward_excess)[i]} - noise);
        }
        if (expansion.missed()[i]) terms_.leave_out(i);
      }
    });
  }

 private:
  using FftProduct<Real>::terms_;
  using FftProduct<Real>::head_;

  /// A row whose rounding passes this many tolerances is computed exactly. Its large c would also
  /// spread noise over all keys in the transposed product.
  static constexpr double most_noise = 32;

  /// The rows after the gradient's. The first four are coefficients of the degree at hand.
  enum Kind : Index { slope, u, forward_u, sensitivity, excess, forward_excess, magnitude, kinds };

  Real* row(Kind kind) const { return rows_[head_.d() + kind]; }

  double write_input(Index beta, Index column, Span keys, Real* out) const override {
    return terms_.write_keys(beta, column, keys, out);
  }

  void add_output(const ProductAddend<Real>& piece) override {
    const Index first = piece.rows.begin;
    const Index count = piece.rows.size();
    const Coordinates alpha = terms_.alpha(piece.block_row);
    if (alpha.count > 0) {
      Real by_monomial[rows_per_addend] = {};
      this->add_products(piece, terms_.query_columns, by_monomial);
      terms_.add_gradient(alpha, terms_.query_points.from(first), {by_monomial, row(slope) + first},
                          count, rows_.from(first));
    }
    const Index ones = head_.dv();
    if (piece.columns.end <= ones) return;
    Real powers[rows_per_addend];
    terms_.monomial(alpha, terms_.query_points.from(first), {piece.values_of(ones)})
        .evaluate({0, count}, 1, powers, false);
    terms_.add_product({powers, row(u) + first}, count, row(excess) + first);
    terms_.add_product({powers, row(forward_u) + first}, count, row(forward_excess) + first);
    // No value exceeds its unit, so the column of ones has the largest magnitude.
    terms_.add_product({row(sensitivity) + first}, count, row(magnitude) + first,
                       piece.magnitude(ones));
  }

  Buffer<Real> memory_;
  LaneRows<Real> rows_;
};

/// For each β, the transposed product gives Σ_i (its terms of p) · g̃_i, and one more column does
/// the same for the bound.
template <class Real>
class FftKeyPass final : FftProduct<Real> {
 public:
  explicit FftKeyPass(BackwardTerms<Real>& terms) : FftProduct<Real>(terms) {}

  void run(BlockMultiplier<Real, Context>& multiplier, double work_share) {
    const GradientExpansion& expansion = terms_.expansion;
    const Index d = head_.d();
    gradient_ = terms_.zero_rows(memory_, d + head_.dv() + 2, head_.n());
    totals_ = {gradient_[d], gradient_.stride};
    coefficients_ = terms_.zero_rows(coefficient_memory_, 2, head_.m());
    magnitudes_.zeros(head_.n());
    const Centring& centring = expansion.job().plan.centring;
    for (const Centring::Coordinate& coordinate : centring.coordinates)
      largest_gain_ = std::max(largest_gain_, 1 / (coordinate.balance * centring.key_radius));

    const auto take_degree = [&](Index i, const GradientPolynomial& polynomial, int k) {
      coefficients_[0][i] = static_cast<Real>(polynomial.p[to_size(k)]);
      coefficients_[1][i] =
          static_cast<Real>(terms_.queries[i].size * expansion.key_error(polynomial, k));
    };
    const double rounding = terms_.for_each_group(take_degree, work_share, [&](double share) {
      return terms_.multiply(multiplier, /*transposes=*/true, head_.dv() + 2, *this, share);
    });
    terms_.for_each_piece(head_.n(), [&](Span keys, int) {
      expansion.finish_keys(keys, gradient_.from(keys.begin), terms_.key_columns.from(keys.begin),
                            totals_.from(keys.begin));
      for (Index j = keys.begin; j < keys.end; ++j) {
        expansion.backward.sums.key_errors[j] += rounding * expansion.upstream_unit() *
                                                 magnitudes_[j] *
                                                 double{terms_.key_columns[head_.dv()][j]};
      }
    });
  }

 private:
  using FftProduct<Real>::terms_;
  using FftProduct<Real>::head_;

  double write_input(Index alpha, Index column, Span rows, Real* out) const override {
    if (column <= head_.dv())
      return terms_.write_queries(alpha, column, coefficients_[0], rows, out);
    return terms_.monomial(terms_.alpha(alpha), terms_.query_points, {coefficients_[1]})
        .evaluate(rows, 1, out, false);
  }

  void add_output(const ProductAddend<Real>& piece) override {
    const Index first = piece.rows.begin;
    const Index count = piece.rows.size();
    const Coordinates beta = terms_.beta(piece.block_row);
    const LaneRows<Real> points = terms_.key_points.from(first);
    for (Index c = piece.columns.begin; c < piece.columns.end; ++c) {
      terms_.monomial(beta, points, {piece.values_of(c)})
          .evaluate({0, count}, 1, totals_[c] + first, true);
    }
    if (beta.count > 0) {
      Real by_monomial[rows_per_addend] = {};
      this->add_products(piece, terms_.key_columns, by_monomial);
      terms_.add_gradient(beta, points, {by_monomial}, count, gradient_.from(first));
    }
    const double magnitude = magnitude_of(piece, beta.count);
    for (Index j = first; j < first + count; ++j) magnitudes_[j] += magnitude;
  }

  /// How far an error of the piece's magnitudes moves dK, dV or their bound, for a key of weight 1.
  /// No coordinate of κ exceeds 1, and two entries of dK mix when it is turned back.
  double magnitude_of(const ProductAddend<Real>& piece, Index degree) const {
    const GradientExpansion& expansion = terms_.expansion;
    const double into_keys =
        1.42 * head_.weights.keys.gain() *
        (static_cast<double>(degree) * largest_gain_ +
         std::abs(head_.logits.scale) * expansion.job().plan.centring.query_centre_norm);
    double sum = 0;
    for (Index c = piece.columns.begin; c < piece.columns.end; ++c) {
      sum += piece.magnitude(c) * (c < head_.dv()    ? 1 + into_keys * expansion.half_span()
                                   : c == head_.dv() ? into_keys * expansion.bound.spread()
                                                     : expansion.key_error_unit());
    }
    return sum;
  }

  Buffer<Real> memory_;
  LaneRows<Real> gradient_;
  LaneRows<Real> totals_;
  Buffer<Real> coefficient_memory_;
  LaneRows<Real> coefficients_;  // of the degree at hand: each query's of p, and of its bound
  Buffer<double> magnitudes_;    // for each key, what its rounding is relative to
  double largest_gain_ = 0;      // from a coordinate of k to that of κ
};

/// The gradient by T_αβ at a lag sums z^α g̃ · κ^β ṽ over the pairs at that lag. That is a product
/// too: the queries' side is the generator, and the keys' side, in reverse, is the input.
template <class Real>
class FftTablePass final : FftProduct<Real> {
 public:
  explicit FftTablePass(BackwardTerms<Real>& terms)
      : FftProduct<Real>(terms),
        layout_(terms.operands.layout),
        sums_(terms.expansion.backward.sums),
        entries_(sums_.table != nullptr ? head_.weights.support->size() : 0) {}

  void run(BlockMultiplier<Real, Context>& multiplier, double work_share) {
    gradient_ =
        terms_.zero_rows(memory_, entries_ + (sums_.bias != nullptr ? 1 : 0), layout_.lags());
    Buffer<Real> coefficients;
    coefficients.zeros(head_.m());
    const auto take_degree = [&](Index i, const GradientPolynomial& polynomial, int k) {
      coefficients[i] = static_cast<Real>(polynomial.p[to_size(k)]);
    };
    const auto write_generator = [&](Index alpha, Index column, Real* generator) {
      return layout_.queries.write(
          {0, layout_.queries.size()}, generator, [&](Span rows, Real* out) {
            return terms_.write_queries(alpha, column, coefficients.data(), rows, out);
          });
    };
    terms_.for_each_group(take_degree, work_share, [&](double share) {
      // The constant term has no weight in it.
      if (terms_.alpha(0).count == 0 && sums_.bias == nullptr) return Index{0};
      BlockToeplitzShape shape;
      shape.block_rows = length(terms_.group.alphas);
      shape.block_cols = head_.dv() + 1;
      shape.rows = layout_.lags();
      shape.cols = layout_.keys.size();
      shape.first_lag = 1 - shape.cols - layout_.lowest;
      shape.last_lag = shape.first_lag + layout_.queries.size() - 1;
      return multiplier.multiply(unchecked_block_toeplitz<Real>(shape, write_generator),
                                 length(terms_.group.betas), *this, share);
    });
    if (sums_.table != nullptr) add_to_table();
    if (sums_.bias != nullptr) add_to_bias();
  }

 private:
  using FftProduct<Real>::terms_;
  using FftProduct<Real>::head_;

  double write_input(Index column, Index beta, Span reversed, Real* out) const override {
    const Index size = layout_.keys.size();
    const double norm = layout_.keys.write(
        {size - reversed.end, size - reversed.begin}, out,
        [&](Span keys, Real* to) { return terms_.write_keys(beta, column, keys, to); });
    std::reverse(out, out + reversed.size());
    return norm;
  }

  void add_output(const ProductAddend<Real>& piece) override {
    const Index first = piece.rows.begin;
    const Index count = piece.rows.size();
    const Buffer<Real>& lag_factors = terms_.operands.lag_factors;
    const Real* const factors = lag_factors.empty() ? nullptr : lag_factors.data() + first;
    const LaneRows<Real> weights =
        head_.weights.is_rotary ? LaneRows<Real>{} : terms_.weights.from(first);
    for (Index beta = piece.columns.begin; beta < piece.columns.end; ++beta) {
      const Span terms = terms_.groups.terms_of(terms_.group, piece.block_row, beta);
      for (Index at = terms.begin; at < terms.end; ++at) {
        const Index monomial = terms_.groups.monomial_at(at);
        const double multinomial = terms_.groups.monomials.multinomial(monomial);
        const Coordinates of_weights =
            head_.weights.is_rotary ? Coordinates{} : terms_.entries_of(monomial);
        if (sums_.table != nullptr)
          terms_.add_gradient(of_weights, weights, {piece.values_of(beta), factors}, count,
                              gradient_.from(first), multinomial);
        // A lag's factor is exp(bias), so its derivative by the bias is the factor itself.
        if (sums_.bias != nullptr)
          terms_.monomial(of_weights, weights, {piece.values_of(beta), factors})
              .evaluate({0, count}, multinomial, gradient_[entries_] + first, true);
      }
    }
  }

  /// On a grid, several offsets share a lag of the weights.
  void add_to_table() const {
    const GradientExpansion& expansion = terms_.expansion;
    const double unit = expansion.logit_unit() / expansion.job().plan.centring.weights.spectral;
    double* const at_lowest_lag = sums_.table->at(sums_.first_part, head_, head_.band.lowest, 0);
    for (Index s = 0; s < entries_; ++s) {
      for (Index r = 0; r < layout_.lags(); ++r) {
        const Index lag = layout_.head_lag(r);
        if (lag >= 0)
          at_lowest_lag[s * sums_.table->stride() - lag] += unit * double{gradient_[s][r]};
      }
    }
  }

  void add_to_bias() const {
    double* const at_lowest_lag = sums_.bias->at(sums_.first_part, layout_.first_bias_lag);
    for (Index r = 0; r < layout_.lags(); ++r)
      at_lowest_lag[-r] += terms_.expansion.logit_unit() * double{gradient_[entries_][r]};
  }

  const FftLayout& layout_;
  const GradientSums& sums_;
  Index entries_;  // of the support, if the gradient of the weights is wanted
  Buffer<Real> memory_;
  LaneRows<Real> gradient_;  // by W / ‖W‖, with a row for each entry; and then by the bias
};

/// Adds all pairs but those of the outlying keys, those within the exact reach, and those of the
/// rows that it leaves as missed.
template <class Real>
void run_fft_backward(GradientExpansion& expansion, int threads, double work_share) {
  const auto& [head, plan, values, context] = expansion.job();
  expansion.prepare(threads, 0, std::max(least_weight<Real>, std::exp(least_log_factor<Real>)));
  BackwardTerms<Real> terms(expansion, threads);
  // The operands of a backward pass take about twice as much memory.
  const FftMemory memory(head, terms.groups.monomials.size(), sizeof(Real) == 8);
  BlockMultiplier<Real, Context> multiplier(
      context, threads, (context.memory_limit() - 2 * memory.fixed) / memory.spectrum);
  TileSize largest = largest_group(head, expansion.degree());
  largest.block_rows = largest.block_cols = std::max(largest.block_rows, largest.block_cols);
  ++largest.columns;
  multiplier.reserve(terms.operands.layout.segments(), largest);
  const bool wants_table =
      expansion.backward.sums.table != nullptr || expansion.backward.sums.bias != nullptr;
  const double share = work_share / (wants_table ? 3 : 2);
  FftQueryPass<Real>(terms).run(multiplier, share);
  FftKeyPass<Real>(terms).run(multiplier, share);
  if (wants_table) FftTablePass<Real>(terms).run(multiplier, share);
}

}  // namespace fastrope::FASTROPE_DETAIL

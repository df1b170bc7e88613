// The operands of fft's backward pass, and the entrywise products of them that its terms need.
#pragma once

#include <algorithm>
#include <cmath>
#include <initializer_list>

#include "fastrope/methods/fft/fft.hpp"
#include "fastrope/methods/polynomial/backward.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The rows whose product is a monomial, each as often as its exponent.
struct Coordinates {
  Index rows[limits::degree];
  Index count = 0;
};

template <class Real>
class BackwardTerms {
 public:
  /// Vectors to multiply entry by entry. A null one is left out.
  using Factors = std::initializer_list<const Real*>;

  BackwardTerms(GradientExpansion& shared, int threads)
      : expansion(shared),
        head(shared.job().head),
        groups(*head.weights.support, shared.degree()),
        operands(shared.job(), threads),
        weights{operands.weights.data(), operands.layout.lags()},
        key_points{operands.keys.data(), head.n()},
        key_columns{operands.columns.data(), head.n()},
        context_(shared.job().context),
        threads_(threads) {
    read_queries();
  }

  /// Takes a row out of the products that follow.
  void leave_out(Index i) {
    queries[i].polynomial = nullptr;
    for (Index c = 0; c < head.d() + head.dv() + 1; ++c) query_points[c][i] = 0;
  }

  template <class Body>
  void for_each_piece(Index count, const Body& body) const {
    context_.parallel_for(threads_, ceil_div(count, operands_per_task),
                          [&](Index task, int worker) {
                            body(Span{0, count}.nth(task, operands_per_task), worker);
                          });
  }

  LaneRows<Real> zero_rows(Buffer<Real>& memory, Index rows, Index tokens) const {
    const Index stride = round_up(tokens, 32) + 16;
    const LaneRows<Real> all{resize_on_huge_pages(memory, rows * stride), stride};
    context_.parallel_for(threads_, rows,
                          [&](Index row, int) { std::fill_n(all[row], stride, Real{0}); });
    return all;
  }

  /// Sets `group` to each in turn and calls multiply(its share of the work), which returns as
  /// BlockMultiplier does. Before the first of a degree k, it calls take_degree(i, its polynomial,
  /// k) for each row in the expansion. Returns the rounding per unit of magnitude.
  template <class TakeDegree, class Multiply>
  double for_each_group(const TakeDegree& take_degree, double work_share,
                        const Multiply& multiply) {
    const Index terms = groups.monomials.size();
    Index degree = -1;
    Index into_spectra = 0;
    Index into_rows = 0;
    for (Index first = 0; first < terms; first = group.terms.end) {
      groups.read_group(first, group);
      if (alpha(0).count != degree) {
        degree = alpha(0).count;
        for_each_piece(head.m(), [&](Span rows, int) {
          for (Index i = rows.begin; i < rows.end; ++i) {
            if (queries[i].polynomial != nullptr)
              take_degree(i, *queries[i].polynomial, static_cast<int>(degree));
          }
        });
      }
      into_rows += multiply(work_share * static_cast<double>(group.terms.size()) /
                            static_cast<double>(terms));
      into_spectra = std::max(
          into_spectra, group.most_terms_of_an_alpha + length(group.alphas) + length(group.betas));
    }
    // A tile may have one column, and a row of the gradient gets a piece once for each factor.
    const Index additions =
        into_spectra + 2 * (head.dv() + 8) + into_rows * degree * tiles_of_columns();
    return fft_rounding(head, expansion.degree(), static_cast<double>(additions),
                        sizeof(Real) == 8);
  }

  /// The matrix of the group, as the forward pass has it.
  BlockToeplitz<Real> blocks() const {
    return group_blocks(expansion.job(), groups, group, operands);
  }

  /// The coordinates of the group's α and β at these places in its lists.
  Coordinates alpha(Index at) const {
    return side_of(group.alphas[to_size(at)], &SupportEntry::query);
  }
  Coordinates beta(Index at) const { return side_of(group.betas[to_size(at)], &SupportEntry::key); }

  Coordinates entries_of(Index monomial) const {
    Coordinates found;
    for (const Index entry : MonomialAccess::factors(groups.monomials, monomial))
      found.rows[found.count++] = entry;
    return found;
  }

  /// A monomial of the points, without its factor `skipped`, times at most two other factors.
  HadamardProduct<Real> monomial(const Coordinates& of, LaneRows<Real> points, Factors others,
                                 Index skipped = -1) const {
    HadamardProduct<Real> product(context_);
    for (const Real* const other : others) {
      if (other != nullptr) product.include(other);
    }
    for (Index at = 0; at < of.count; ++at) {
      if (at != skipped) product.include(points[of.rows[at]]);
    }
    return product;
  }

  void add_product(Factors factors, Index count, Real* out, double gain = 1) const {
    monomial({}, {}, factors).evaluate({0, count}, gain, out, true);
  }

  /// The chain rule through a monomial of the points: `by_monomial` multiply to the gradient by it.
  void add_gradient(const Coordinates& of, LaneRows<Real> points, Factors by_monomial, Index count,
                    LaneRows<Real> gradient, double gain = 1) const {
    for (Index at = 0; at < of.count; ++at)
      monomial(of, points, by_monomial, at).evaluate({0, count}, gain, gradient[of.rows[at]], true);
  }

  /// κ^β times a column of ṽ. Returns a bound on its norm, as does the next.
  double write_keys(Index at, Index column, Span keys, Real* out) const {
    return monomial(beta(at), key_points, {key_columns[column]}).evaluate(keys, 1, out, false);
  }

  /// z^α times a column of g̃ and each query's coefficient.
  double write_queries(Index at, Index column, const Real* coefficients, Span rows,
                       Real* out) const {
    return monomial(alpha(at), query_points, {query_columns[column], coefficients})
        .evaluate(rows, 1, out, false);
  }

  GradientExpansion& expansion;
  const Head& head;
  TermGroups groups;
  TermGroup group;
  FftOperands<Real> operands;
  LaneRows<Real> weights;
  LaneRows<Real> key_points;
  LaneRows<Real> key_columns;
  LaneRows<Real> query_points;
  LaneRows<Real> query_columns;  // they follow the points
  Buffer<QueryColumns::Query> queries;
  Buffer<double> largest_coordinates;  // of each query's z

 private:
  Index tiles_of_columns() const { return head.dv() + 2; }

  Coordinates side_of(Index monomial, Index SupportEntry::*side) const {
    Coordinates found = entries_of(monomial);
    for (Index at = 0; at < found.count; ++at)
      found.rows[at] = head.weights.support->entries[found.rows[at]].*side;
    return found;
  }

  /// A coordinate that only small weights meet may be of any size. A row where its powers might
  /// overflow is left out.
  void read_queries() {
    const double limit = std::exp2((sizeof(Real) == 4 ? 16.0 : 160.0) / expansion.degree()) + 1;
    query_points = zero_rows(query_memory_, head.d() + head.dv() + 1, head.m());
    query_columns = {query_points[head.d()], query_points.stride};
    resize_on_huge_pages(queries, head.m());
    resize_on_huge_pages(largest_coordinates, head.m());
    const FixedArray<QueryColumns> readers(threads_);
    const SupportGraph& support = *head.weights.support;
    for_each_piece(head.m(), [&](Span rows, int worker) {
      readers[worker].read(expansion, rows, query_points.from(rows.begin),
                           query_columns.from(rows.begin));
      for (Index i = rows.begin; i < rows.end; ++i) {
        queries[i] = readers[worker][i - rows.begin];
        double largest = 0;
        for (Index s = 0; s < support.size(); ++s)
          largest = std::max(largest, std::abs(double{query_points[support.entries[s].query][i]}));
        largest_coordinates[i] = largest;
        if (!(largest <= limit)) leave_out(i);
      }
    });
  }

  const Context& context_;
  int threads_;
  Buffer<Real> query_memory_;
};

}  // namespace fastrope::FASTROPE_DETAIL

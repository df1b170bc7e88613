// The monomials of (x₁ + … + x_v)ᵏ for every k up to a degree, counted and enumerated.
#pragma once

#include <algorithm>
#include <cstdint>
#include <limits>
#include <numeric>
#include <string>
#include <vector>

#include "fastrope/core/errors.hpp"
#include "fastrope/core/limits.hpp"
#include "fastrope/detail/simd/kernels.hpp"

namespace fastrope {

/// C(variables + degree, degree), the number of monomials of at most that degree, or the largest
/// Index if it is more. Throws InvalidArgument for a negative argument.
[[gnu::noinline]] inline Index monomial_count(Index variables, int degree) {
  constexpr Index most = std::numeric_limits<Index>::max();
  detail::require_between("variables", variables, 0, most);
  detail::require_between("degree", degree, 0, std::numeric_limits<int>::max());
  const Index larger = std::max<Index>(variables, degree);
  Index count = 1;
  for (Index k = 1; k <= std::min<Index>(variables, degree); ++k) {
    // C(n + k, k) = C(n + k − 1, k − 1) · (n + k) / k, divided first so that only a result
    // overflows.
    const Index common = std::gcd(count, k);
    if (larger > most - k) return most;
    if (__builtin_mul_overflow(count / common, (larger + k) / (k / common), &count)) return most;
  }
  return count;
}

namespace detail {

inline std::string describe_expansion(Index variables, int degree) {
  const Index count = monomial_count(variables, degree);
  const bool saturated = count == std::numeric_limits<Index>::max();
  return text("degree ", degree, " in ", variables, " variables, with ", saturated ? "over " : "",
              count, " terms");
}

struct MonomialAccess;

}  // namespace detail

/// All monomials up to a degree, lowest degree first: 1, then x₀ … x_{v−1}, then x₀², x₀x₁, x₁², …
/// For a support S there is one variable for each entry. Immutable; O(size()) memory.
class Monomials {
 public:
  /// Throws LimitExceeded, before allocating, past limits::terms or limits::degree.
  Monomials(Index variables, int degree) : variables_(variables), degree_(degree) {
    const Index count = monomial_count(variables, degree);
    if (count > limits::terms || degree > limits::degree) {
      detail::fail<LimitExceeded>("an expansion of ", detail::describe_expansion(variables, degree),
                                  ", is past the limits of degree ", limits::degree, " and ",
                                  limits::terms, " terms");
    }
    // below_[k][a] counts the monomials of degree k + 1 in the first a variables.
    below_.assign(detail::to_size(degree), std::vector<Index>(detail::to_size(variables + 1)));
    for (std::size_t k = 0; k < below_.size(); ++k) {
      for (std::size_t a = 1; a < below_[k].size(); ++a) {
        below_[k][a] = below_[k][a - 1] + (k == 0 ? 1 : below_[k - 1][a]);
      }
    }
    starts_ = {0, 1};
    for (const auto& counts : below_) starts_.push_back(starts_.back() + counts.back());
    halves_.assign(detail::to_size(count), {0, 0});
    multinomials_.assign(detail::to_size(count), 1);
    for (int k = 1; k <= degree; ++k) enumerate(k);
  }

  Index variables() const { return variables_; }
  int degree() const { return degree_; }
  Index size() const { return starts_.back(); }

  /// The monomials of degree k are first_of_degree(k), …, first_of_degree(k + 1) − 1.
  Index first_of_degree(int k) const {
    detail::require_between("the degree k", k, 0, degree_ + 1);
    return starts_[detail::to_size(k)];
  }

  /// The coefficient of monomial `index` in (x₁ + … + x_v)ᵏ, for its own degree k.
  double multinomial(Index index) const { return multinomials_[checked(index)]; }

  /// The variables of a monomial in rising order, each as often as its exponent.
  std::vector<Index> factors(Index index) const {
    std::vector<Index> found;
    append_factors(checked(index), found);
    return found;
  }

  /// The inverse of factors(). Takes them in any order.
  Index index_of(std::vector<Index> factors) const {
    detail::require_between("the number of factors", detail::length(factors), 0, degree_);
    for (const Index a : factors) detail::require_between("a factor", a, 0, variables_ - 1);
    std::sort(factors.begin(), factors.end());
    return rank(factors.data(), factors.size());
  }

 private:
  friend struct detail::MonomialAccess;

  std::size_t checked(Index index) const {
    detail::require_between("the monomial's index", index, 0, size() - 1);
    return detail::to_size(index);
  }

  Index rank(const Index* factors, std::size_t count) const {
    Index index = starts_[count];
    for (std::size_t k = 0; k < count; ++k) index += below_[k][detail::to_size(factors[k])];
    return index;
  }

  void append_factors(std::size_t index, std::vector<Index>& found) const {
    if (index > detail::to_size(variables_)) {
      append_factors(detail::to_size(halves_[index].left), found);
      append_factors(detail::to_size(halves_[index].right), found);
    } else if (index > 0) {
      found.push_back(static_cast<Index>(index) - 1);
    }
  }

  void enumerate(int degree) {
    const std::size_t k = detail::to_size(degree);
    std::vector<Index> factors(k, 0);
    for (auto at = detail::to_size(starts_[k]); at < detail::to_size(starts_[k + 1]); ++at) {
      halves_[at] = {static_cast<std::int32_t>(rank(factors.data(), k - k / 2)),
                     static_cast<std::int32_t>(rank(factors.data() + (k - k / 2), k / 2))};
      // Dropping the last factor, of exponent e, divides the multinomial by k / e.
      const auto exponent = std::count(factors.begin(), factors.end(), factors.back());
      multinomials_[at] = multinomials_[detail::to_size(rank(factors.data(), k - 1))] * degree /
                          static_cast<double>(exponent);
      std::size_t next = 0;
      while (next + 1 < k && factors[next] == factors[next + 1]) factors[next++] = 0;
      ++factors[next];
    }
  }

  Index variables_;
  int degree_;
  std::vector<std::vector<Index>> below_;
  std::vector<Index> starts_;
  std::vector<detail::Halves> halves_;
  std::vector<double> multinomials_;
};

/// The arrays of an enumeration, unchecked, for inner loops.
struct detail::MonomialAccess {
  static const Halves* halves(const Monomials& all) { return all.halves_.data(); }
  static const double* multinomials(const Monomials& all) { return all.multinomials_.data(); }
};

}  // namespace fastrope

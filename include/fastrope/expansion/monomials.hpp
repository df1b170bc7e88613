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
#include "fastrope/detail/arithmetic.hpp"
#include "fastrope/detail/simd/expansion_kernels.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {

/// C(variables + degree, degree), the number of monomials of at most that degree, or the largest
/// Index if it is more. Throws InvalidArgument for a negative argument.
[[gnu::noinline]] inline Index monomial_count(Index variables, int degree) {
  constexpr Index most = std::numeric_limits<Index>::max();
  detail::require_between("variables", variables, 0, most);
  detail::require_between("degree", degree, 0, std::numeric_limits<int>::max());
  const Index larger = std::max<Index>(variables, degree);
  Index count = 1;
  for (Index k = 1; k <= std::min<Index>(variables, degree); ++k) {
    // C(n + k, k) = C(n + k − 1, k − 1) · (n + k) / k. A large one is divided first, so that only
    // a result overflows.
    if (larger > most - k) return most;
    if (Index product = 0; !__builtin_mul_overflow(count, larger + k, &product)) {
      count = product / k;
      continue;
    }
    const Index common = std::gcd(count, k);
    if (__builtin_mul_overflow(count / common, (larger + k) / (k / common), &count)) return most;
  }
  return count;
}

}  // namespace FASTROPE_RELEASE

namespace FASTROPE_DETAIL {

inline std::string describe_expansion(Index variables, int degree) {
  const Index count = monomial_count(variables, degree);
  const bool saturated = count == std::numeric_limits<Index>::max();
  return text("degree ", degree, " in ", variables, " variables, with ", saturated ? "over " : "",
              count, " terms");
}

/// The variables of one monomial, each as often as its exponent.
class FactorList {
 public:
  std::size_t size() const { return size_; }
  const Index* begin() const { return variables_; }
  const Index* end() const { return variables_ + size_; }

  /// Inserts a variable so that they stay in rising order. There is room for limits::degree of
  /// them.
  void insert(Index variable) {
    std::size_t at = size_++;
    for (; at > 0 && variables_[at - 1] > variable; --at) variables_[at] = variables_[at - 1];
    variables_[at] = variable;
  }

 private:
  Index variables_[limits::degree] = {};
  std::size_t size_ = 0;
};

struct MonomialAccess;

}  // namespace FASTROPE_DETAIL

inline namespace FASTROPE_RELEASE {

/// All monomials up to a degree, lowest degree first: 1, then x₀ … x_{v−1}, then x₀², x₀x₁, x₁², …
/// For a support S there is one variable for each entry. Immutable; O(size()) memory.
class Monomials {
 public:
  /// Throws LimitExceeded, before allocating, past limits::terms or limits::degree.
  Monomials(Index variables, int degree) : variables_(variables), degree_(degree) {
    const detail::DefaultArithmetic arithmetic;
    const Index count = monomial_count(variables, degree);
    if (count > limits::terms || degree > limits::degree) {
      detail::fail<LimitExceeded>("an expansion of ", detail::describe_expansion(variables, degree),
                                  ", is past the limits of degree ", limits::degree, " and ",
                                  limits::terms, " terms");
    }
    below_ = std::vector<Index>(place(detail::to_size(degree), 0));
    for (std::size_t k = 0; k < detail::to_size(degree); ++k) {
      for (Index used = 1; used <= variables; ++used) {
        below_[place(k, used)] =
            below_[place(k, used - 1)] + (k == 0 ? 1 : below_[place(k - 1, used)]);
      }
      starts_[k + 2] = starts_[k + 1] + below_[place(k, variables)];
    }
    halves_ = std::vector<detail::Halves>(detail::to_size(count));
    multinomials_ = std::vector<double>(detail::to_size(count), 1);
    for (int k = 1; k <= degree; ++k) enumerate(k);
  }

  Index variables() const { return variables_; }
  int degree() const { return degree_; }
  Index size() const { return starts_[degree_ + 1]; }

  /// The monomials of degree k are first_of_degree(k), …, first_of_degree(k + 1) − 1.
  Index first_of_degree(int k) const {
    detail::require_between("the degree k", k, 0, degree_ + 1);
    return starts_[k];
  }

  /// The coefficient of monomial `index` in (x₁ + … + x_v)ᵏ, for its own degree k.
  double multinomial(Index index) const { return multinomials_[checked(index)]; }

  /// The variables of a monomial in rising order, each as often as its exponent.
  std::vector<Index> factors(Index index) const {
    detail::FactorList found;
    append_factors(checked(index), found);
    return {found.begin(), found.end()};
  }

  /// The inverse of factors(). Takes them in any order.
  Index index_of(std::vector<Index> factors) const {  // NOLINT(*-value-param): as released
    detail::require_between("the number of factors", detail::length(factors), 0, degree_);
    detail::FactorList sorted;
    for (const Index factor : factors) {
      detail::require_between("a factor", factor, 0, variables_ - 1);
      sorted.insert(factor);
    }
    return rank(sorted.begin(), sorted.size());
  }

 private:
  friend struct detail::MonomialAccess;

  std::size_t checked(Index index) const {
    detail::require_between("the monomial's index", index, 0, size() - 1);
    return detail::to_size(index);
  }

  /// below_[place(k, used)] counts the monomials of degree k + 1 in the first `used` variables.
  std::size_t place(std::size_t k, Index used) const {
    return k * detail::to_size(variables_ + 1) + detail::to_size(used);
  }

  /// Returns the index of the monomial with these factors, which must be in rising order.
  Index rank(const Index* factors, std::size_t count) const {
    Index index = starts_[count];
    for (std::size_t k = 0; k < count; ++k) index += below_[place(k, factors[k])];
    return index;
  }

  void append_factors(std::size_t index, detail::FactorList& found) const {
    // Each monomial is the product of two lower ones. The right ones wait here.
    std::size_t waiting[limits::degree + 1] = {index};
    for (std::size_t count = 1; count > 0;) {
      std::size_t next = waiting[--count];
      for (; next > detail::to_size(variables_); next = detail::to_size(halves_[next].left))
        waiting[count++] = detail::to_size(halves_[next].right);
      if (next > 0) found.insert(static_cast<Index>(next) - 1);
    }
  }

  void enumerate(int degree) {
    const std::size_t k = detail::to_size(degree);
    Index factors[limits::degree] = {};
    for (auto at = detail::to_size(starts_[k]); at < detail::to_size(starts_[k + 1]); ++at) {
      // The left half changes fastest, so it is the one of lower degree: there are fewer of those.
      halves_[at] = {static_cast<std::int32_t>(rank(factors, k / 2)),
                     static_cast<std::int32_t>(rank(factors + k / 2, k - k / 2))};
      // Dropping the last factor, of exponent e, divides the multinomial by k / e.
      const auto exponent = std::count(factors, factors + k, factors[k - 1]);
      multinomials_[at] = multinomials_[detail::to_size(rank(factors, k - 1))] * degree /
                          static_cast<double>(exponent);
      std::size_t next = 0;
      while (next + 1 < k && factors[next] == factors[next + 1]) factors[next++] = 0;
      ++factors[next];
    }
  }

  Index variables_;
  int degree_;
  std::vector<Index> below_;
  Index starts_[limits::degree + 2] = {0, 1};
  std::vector<detail::Halves> halves_;
  std::vector<double> multinomials_;
};

}  // namespace FASTROPE_RELEASE

/// Lets inner loops read Monomials without checks or allocation.
struct detail::MonomialAccess {
  static const Halves* halves(const Monomials& all) { return all.halves_.data(); }
  static const double* multinomials(const Monomials& all) { return all.multinomials_.data(); }

  static FactorList factors(const Monomials& all, Index index) {
    FactorList found;
    all.append_factors(to_size(index), found);
    return found;
  }

  static Index index_of(const Monomials& all, const FactorList& factors) {
    return all.rank(factors.begin(), factors.size());
  }
};

}  // namespace fastrope

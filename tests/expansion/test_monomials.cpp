// Counting and enumerating monomials.
#include <cmath>

#include "fastrope/expansion/monomials.hpp"
#include "operators/host_arithmetic.hpp"
#include "support/catch.hpp"
#include "support/random.hpp"

namespace test_monomials {

using fastrope::Index;
using fastrope::monomial_count;

TEST_CASE("monomial counts are binomials, and saturate rather than overflow", "[monomials]") {
  constexpr Index most = std::numeric_limits<Index>::max();
  CHECK(monomial_count(8, 6) == 3003);
  CHECK(monomial_count(16, 6) == 74613);
  CHECK((monomial_count(0, 9) == 1 && monomial_count(9, 0) == 1));
  CHECK(monomial_count(33, 33) == 7219428434016265740);
  CHECK((monomial_count(34, 34) == most && monomial_count(most, 1) == most));
  support::check_throws([] { monomial_count(-1, 2); }, {"variables", "-1"});
  support::check_throws<fastrope::LimitExceeded>([] { return fastrope::Monomials(128, 6); },
                                                 {"degree 6", "7177979809 terms"});
}

TEST_CASE("the monomials of each degree sum to that power of the sum", "[monomials]") {
  support::Random random(1);
  for (const auto& [variables, degree] : {std::pair{1, 9}, {2, 7}, {5, 6}, {13, 3}, {0, 2}}) {
    const fastrope::Monomials monomials(variables, degree);
    const Eigen::MatrixXd x = random.uniform(variables, 1);
    CHECK(monomials.size() == monomial_count(variables, degree));
    for (int k = 0; k <= degree; ++k) {
      double sum = 0;
      bool consistent = true;
      for (Index at = monomials.first_of_degree(k); at < monomials.first_of_degree(k + 1); ++at) {
        const std::vector<Index> factors = monomials.factors(at);
        double term = monomials.multinomial(at);
        for (const Index a : factors) term *= x(a);
        sum += term;
        consistent = consistent && static_cast<int>(factors.size()) == k &&
                     monomials.index_of({factors.rbegin(), factors.rend()}) == at;
      }
      CHECK(consistent);
      CHECK(std::abs(sum - std::pow(x.sum(), k)) < 1e-11);
    }
  }
}

TEST_CASE("the host's arithmetic changes no multinomial", "[monomials]") {
  // Those of this degree are past 2⁵³, so they are rounded.
  const auto enumerate = [] { return fastrope::Monomials(3, 44); };
  const fastrope::Monomials found = support::in_host_arithmetic(enumerate);
  const fastrope::Monomials expected = enumerate();
  bool all_equal = true;
  for (fastrope::Index at = 0; at < expected.size(); ++at)
    all_equal = all_equal && found.multinomial(at) == expected.multinomial(at);
  CHECK(all_equal);
}

}  // namespace test_monomials

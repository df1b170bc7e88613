// Hadamard products, powers, sums and multiples against the same arithmetic on dense matrices.
#include <type_traits>

#include "fastrope/operators/algebra.hpp"
#include "fastrope/operators/lag_mask.hpp"
#include "operators/host_arithmetic.hpp"
#include "support/catch.hpp"
#include "support/random.hpp"

namespace test_algebra {

using Eigen::MatrixXd;
using fastrope::Index;
using support::check_throws;
using support::max_error;
using Circulant = fastrope::Circulant<double>;
using Toeplitz = fastrope::Toeplitz<double>;
using Rescaled = fastrope::RescaledToeplitz<double>;
using Sum = fastrope::RescaledToeplitzSum<double>;

Rescaled random_term(support::Random& random, Index m, Index n) {
  return {random.uniform(m, 1), Toeplitz::from_generator(m, n, random.uniform(m + n - 1, 1)),
          random.uniform(n, 1)};
}

template <class Product, class Total, class A, class B>
void check_pair(const A& a, const B& b) {
  static_assert(std::is_same_v<decltype(hadamard(a, b)), Product>);
  static_assert(std::is_same_v<decltype(a + b), Total>);
  const MatrixXd x = a.dense();
  const MatrixXd y = b.dense();
  CHECK(max_error(hadamard(a, b).dense(), x.cwiseProduct(y)) < 1e-14);
  CHECK(max_error((a + b).dense(), x + y) < 1e-14);
  CHECK(max_error((2.5 * a - b).dense(), 2.5 * x - y) < 1e-14);
}

template <class A>
void check_powers(const A& a) {
  MatrixXd expected = MatrixXd::Ones(a.rows(), a.cols());
  for (int exponent = 0; exponent < 5; ++exponent) {
    CHECK(max_error(hadamard_power(a, exponent).dense(), expected) < 1e-14);
    expected = expected.cwiseProduct(a.dense());
  }
}

TEST_CASE("each kind of operator is closed under its algebra", "[operators]") {
  support::Random random(11);
  using Sides = std::pair<Index, Index>;
  for (const auto& [m, n] : {Sides{1, 1}, {13, 7}, {5, 31}}) {
    const Rescaled a = random_term(random, m, n);
    const Rescaled b = random_term(random, m, n);
    const Sum sum = a + b + random_term(random, m, n);
    check_pair<Toeplitz, Toeplitz>(a.toeplitz(), b.toeplitz());
    check_pair<Rescaled, Sum>(a, b);
    check_pair<Sum, Sum>(sum, b.toeplitz());
    check_pair<Sum, Sum>(sum, a + b);
    CHECK(hadamard(sum, a + b).terms().size() == 6);
    check_powers(a);
    check_powers(a.toeplitz());
  }
  const Circulant circulant(random.uniform(11, 1));
  check_pair<Circulant, Circulant>(circulant, Circulant(random.uniform(11, 1)));
  check_pair<Rescaled, Sum>(circulant, random_term(random, 11, 11));
  check_powers(circulant);
}

TEST_CASE("the algebra of operators refuses what it cannot form", "[operators]") {
  support::Random random(12);
  const Rescaled a = random_term(random, 3, 4);
  check_throws([&] { hadamard(a, a.transpose()); }, {"3 x 4 and 4 x 3"});
  check_throws([&] { a + a.transpose(); }, {"3 x 4 and 4 x 3"});
  check_throws([&] { hadamard_power(a, -1); }, {"exponent is -1"});
  check_throws([&] { hadamard_power(1e200 * a, 2); }, {"inf", "finite"});
  check_throws([&] { std::nan("") * a; }, {"factor"});
  const Sum many(3, 4, std::vector<Rescaled>(3000, a));
  check_throws<fastrope::LimitExceeded>([&] { hadamard(many, many); }, {"9000000 terms"});
  check_throws<fastrope::LimitExceeded>([&] { hadamard(many, a, 1000); }, {"memory_limit is 1000"});
}

TEST_CASE("the host's arithmetic changes no bit of the algebra", "[operators]") {
  support::Random random(14);
  const Rescaled a = random_term(random, 6, 5);
  const auto combine = [&] {
    return (hadamard(a + a, 0.3 * a) - hadamard_power(a.toeplitz() + a.toeplitz(), 3)).dense();
  };
  CHECK(max_error(support::in_host_arithmetic(combine), combine()) == 0);
}

TEST_CASE("the mask operator keeps the visible lags, bounds included", "[operators]") {
  support::Random random(13);
  for (int round = 0; round < 60; ++round) {
    const Index m = random.integer(0, 7);
    const Index n = random.integer(0, 7);
    fastrope::Options options;
    options.causal = round % 2 == 0;
    if (round % 3 == 0) options.query_offset = random.integer(-9, 9);
    if (round % 4 == 1) options.right_window = random.integer(0, 3);
    if (round % 5 < 2) options.left_window = random.integer(0, 3);
    MatrixXd expected(m, n);
    for (Index at = 0; at < m * n; ++at) {
      const Index lag = at % m + options.query_offset.value_or(n - m) - at / m;
      const Index lowest = options.causal ? 0 : -options.right_window.value_or(99);
      expected(at % m, at / m) = lag >= lowest && lag <= options.left_window.value_or(99) ? 1 : 0;
    }
    CHECK(max_error(fastrope::mask_operator<double>(m, n, options).dense(), expected) == 0);
  }
}

}  // namespace test_algebra

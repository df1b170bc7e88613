// The paper's lemmas against dense matrices, and the term-by-term algorithm that they make.
#include <cmath>
#include <vector>

#include "fastrope/expansion/entrywise.hpp"
#include "operators/host_arithmetic.hpp"
#include "support/catch.hpp"
#include "support/random.hpp"

namespace test_entrywise {

using Eigen::MatrixXd;
using fastrope::Index;
using fastrope::Options;
using support::check_throws;
using support::max_error;
using Weights = fastrope::RelativeWeights<double>;

/// Not 2 × 2 blocks: a chain, with one query coordinate used twice.
Weights random_weights(support::Random& random, Index first_lag, Index last_lag) {
  return {3, {{0, 1}, {1, 2}, {1, 0}}, first_lag, random.uniform(last_lag - first_lag + 1, 3)};
}

/// 0 at the lags that the weights lack.
MatrixXd dense_logits(const MatrixXd& Q, const MatrixXd& K, const Weights& weights, Index offset,
                      double scale) {
  MatrixXd x = MatrixXd::Zero(Q.rows(), K.rows());
  for (Index i = 0; i < Q.rows(); ++i) {
    for (Index j = 0; j < K.rows(); ++j) {
      const Index row = i + offset - j - weights.first_lag();
      for (Index s = 0; row >= 0 && s < weights.table().cols(); ++s) {
        const auto [a, b] = weights.support()[static_cast<std::size_t>(s)];
        x(i, j) += scale * Q(i, a) * weights.table()(row, s) * K(j, b);
      }
    }
  }
  return x;
}

TEST_CASE("the logits and their polynomials are sums of rescaled Toeplitz matrices",
          "[entrywise]") {
  support::Random random(31);
  for (int round = 0; round < 12; ++round) {
    const Index m = random.integer(0, 13);
    const Index n = random.integer(0, 13);
    Options options;
    options.causal = round % 2 == 1;
    if (round % 3 == 1) options.query_offset = random.integer(-5, 5);
    if (round % 4 == 2) options.scale = -0.7;
    const MatrixXd Q = random.uniform(m, 3);
    const MatrixXd K = random.uniform(n, 3);
    const Weights weights = random_weights(random, options.causal ? 0 : -20, 20);
    const MatrixXd x = dense_logits(Q, K, weights, options.query_offset.value_or(n - m),
                                    options.scale.value_or(1 / std::sqrt(3.0)));
    const auto logits = fastrope::logit_operator(Q, K, weights, options);
    CHECK(logits.terms().size() == 3);
    CHECK(max_error(logits.dense(), x) < 1e-14);

    std::vector<double> coefficients;
    MatrixXd power = MatrixXd::Ones(m, n);
    MatrixXd expected = MatrixXd::Zero(m, n);
    for (int k = 0; k <= round % 6; ++k) {
      coefficients.push_back(random.unit() - 0.5);
      expected += coefficients.back() * power;
      power = power.cwiseProduct(x);
    }
    const auto polynomial = fastrope::apply_entrywise(coefficients, logits);
    CHECK(static_cast<Index>(polynomial.terms().size()) == fastrope::monomial_count(3, round % 6));
    CHECK(max_error(polynomial.dense(), expected) < 1e-13);
  }
}

TEST_CASE("zero coefficients and empty sums cost no terms", "[entrywise]") {
  support::Random random(32);
  const auto logits = fastrope::logit_operator(
      random.uniform<float>(5, 3), random.uniform<float>(7, 3), random_weights(random, -6, 6));
  const auto cube = fastrope::apply_entrywise({0, 0, 0, 1, 0, 0}, logits);
  CHECK(cube.terms().size() == 10);
  CHECK(max_error(cube.dense(), logits.dense().array().cube()) < 1e-6);
  CHECK(fastrope::apply_entrywise({}, logits).terms().empty());
  const auto constant =
      fastrope::apply_entrywise({2, 3}, fastrope::RescaledToeplitzSum<float>(2, 3));
  CHECK(max_error(constant.dense(), MatrixXd::Constant(2, 3, 2)) == 0);
}

TEST_CASE("the term-by-term algorithm gives softmax attention", "[entrywise]") {
  support::Random random(33);
  const Index m = 67;
  const Index n = 71;
  const MatrixXd Q = random.uniform(m, 3);
  const MatrixXd K = random.uniform(n, 3);
  const MatrixXd V = random.uniform(n, 2);
  const Weights weights = random_weights(random, 1 - m, n - 1);
  std::vector<double> p{1};
  for (int k = 1; k <= 8; ++k) p.push_back(p.back() / k);
  for (const bool causal : {false, true}) {
    Options options;
    options.causal = causal;
    const auto x = fastrope::logit_operator(Q, K, weights, options);
    const auto mask = fastrope::mask_operator<double>(m, n, options);
    MatrixXd columns = MatrixXd::Ones(n, 3);
    columns.leftCols(2) = V;
    const MatrixXd sums = hadamard(fastrope::apply_entrywise(p, x), mask) * columns;
    MatrixXd streamed = MatrixXd::Zero(m, 3);
    fastrope::for_each_entrywise_term(
        p, x, [&](const auto& term) { streamed += hadamard(term, mask) * columns; });
    CHECK(max_error(streamed, sums) < 1e-12);

    const auto normalised = [](const MatrixXd& totals) -> MatrixXd {
      return totals.leftCols(2).array().colwise() / totals.col(2).array();
    };
    const MatrixXd visible = mask.dense();
    const MatrixXd A =
        dense_logits(Q, K, weights, n - m, 1 / std::sqrt(3.0)).array().exp() * visible.array();
    const MatrixXd expected = normalised(A.lazyProduct(columns));
    CHECK(max_error(normalised(sums), expected) < 1e-6);
    CHECK(max_error(normalised(visible.lazyProduct(columns)), expected) > 1e-2);
  }
}

TEST_CASE("the host's arithmetic changes no bit of an expansion", "[entrywise]") {
  support::Random random(35);
  const MatrixXd Q = random.uniform(5, 3);
  const Weights weights = random_weights(random, -4, 4);
  const auto expand = [&] {
    const auto logits = fastrope::logit_operator(Q, Q, weights);
    return fastrope::apply_entrywise({1, 0.9, 0.4, 0.1}, logits).dense();
  };
  CHECK(max_error(support::in_host_arithmetic(expand), expand()) == 0);
}

TEST_CASE("oversized expansions and bad logits are refused", "[entrywise]") {
  using fastrope::LimitExceeded;
  support::Random random(34);
  const MatrixXd Q = random.uniform(5, 3);
  const Weights weights = random_weights(random, -4, 4);
  const auto x = fastrope::logit_operator(Q, Q, weights);
  const auto wide = x + x + x + x + x + x + x + x;
  check_throws<LimitExceeded>([&] { fastrope::apply_entrywise(std::vector<double>(11, 1), wide); },
                              {"degree 10", "131128140 terms"});
  check_throws<LimitExceeded>(
      [&] {
        fastrope::apply_entrywise({1, 1, 1}, x, 1000);
      },
      {"degree 2", "10 terms", "memory_limit is 1000"});
  check_throws([&] { fastrope::apply_entrywise({1, std::nan("")}, x); }, {"coefficients[1]"});

  MatrixXd bad = Q;
  bad(3, 1) = HUGE_VAL;
  const MatrixXd longer = random.uniform(6, 3);
  const MatrixXd narrow = random.uniform(5, 2);
  Options capped;
  capped.soft_cap = 30;
  check_throws([&] { fastrope::logit_operator(Q, bad, weights); }, {"K(3, 1) is inf"});
  check_throws([&] { fastrope::logit_operator(Q, longer, weights); }, {"[-4, 4]", "[-4, 5]"});
  check_throws([&] { fastrope::logit_operator(Q, narrow, weights); }, {"K has 2"});
  check_throws([&] { fastrope::logit_operator(narrow, narrow, weights); }, {"dimension 3"});
  check_throws([&] { fastrope::logit_operator(Q, Q, weights, capped); }, {"options.soft_cap"});
}

}  // namespace test_entrywise

// The analysis of a head: what sharing it between query heads, and centring, must not change.
#include "fastrope/attention/rope_attention.hpp"
#include "fastrope/position/ready_made.hpp"
#include "support/catch.hpp"
#include "support/guarantee.hpp"

namespace test_key_analysis {

using fastrope::Index;
using Tokens = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

TEST_CASE("sharing keys changes no head's plan or output", "[planner]") {
  constexpr Index n = 700;
  constexpr Index d = 2;
  support::Random random(71);
  Tokens Q = random.uniform(8 * n, d, 0.7);
  Tokens K = random.uniform(2 * n, d, 0.7);
  const Tokens V = K.array().sign();
  // Head 2 has an offset and head 5 needs a balance, so the keys' measures change and change back.
  Q.middleRows(2 * n, n).array() += 0.5;
  Q.middleRows(5 * n, n).col(0) *= 0.05;
  K.row(n + 3) *= 9;  // an outlier, in the second key head only
  const fastrope::Rotary none(0, fastrope::Pairing::interleaved);
  const auto check = [&](const fastrope::WeightsRef& weights, fastrope::Method method) {
    const fastrope::Options options{false, 1e-4, method};
    constexpr auto layout = fastrope::Layout::heads_first;
    Tokens output(8 * n, d);
    const fastrope::BatchResult batch = fastrope::batched_rope_attention(
        {Q.data(), {1, 8, n, d}, layout}, {K.data(), {1, 2, n, d}, layout},
        {V.data(), {1, 2, n, d}, layout}, {output.data(), {1, 8, n, d}, layout}, weights, options);
    for (Index head = 0; head < 8; ++head) {
      CAPTURE(head);
      const Index keys = head / 4 * n;
      const auto alone = fastrope::rope_attention(Q.middleRows(head * n, n), K.middleRows(keys, n),
                                                  V.middleRows(keys, n), weights, options);
      const fastrope::Report& report = batch.reports[static_cast<std::size_t>(head)];
      CHECK(report.error_bound == alone.report.error_bound);
      CHECK(report.exact_keys == head / 4);
      CHECK(support::max_error(output.middleRows(head * n, n), alone.output) == 0);
    }
  };
  check(none, fastrope::Method::low_rank);
  check(fastrope::rotary_weights<double>(none, d, -n, n), fastrope::Method::fft);
}

TEST_CASE("centring never raises the bound on the logits", "[planner]") {
  support::Random random(72);
  support::Problem problem(random, 2000, 2000, 4, 4, 0.4);
  problem.rope = fastrope::Rotary::none();
  // Unit vectors, four fifths of them near one pole and the rest near the other.
  for (Eigen::MatrixXd* tokens : {&problem.q, &problem.k}) {
    for (Index j = 0; j < tokens->rows(); ++j) (*tokens)(j, 0) += j % 5 == 0 ? -1 : 1;
    tokens->rowwise().normalize();
  }
  problem.follow_keys();
  problem.options.scale = 2;
  problem.options.tolerance = 1e-3;
  const auto result = problem.run<double>(fastrope::Method::low_rank);
  support::check_guarantee(result, problem.expected(support::some_rows(2000, 10)), 1e-3);
  CHECK(result.report.logit_bound < 2.001);
}

TEST_CASE("few rows miss where some queries point at a cluster of keys", "[planner]") {
  constexpr Index n = 100000;
  support::Random random(73);
  support::Problem problem(random, n, n, 8, 2, 0.3);
  problem.rope = fastrope::Rotary::none();
  // The keys lie near two poles, as does every tenth query.
  for (Index j = 0; j < n; ++j) problem.k(j, 0) += j % 2 == 0 ? -2 : 2;
  for (Index i = 0; i < n; i += 10) problem.q(i, 0) += 2;
  for (Eigen::MatrixXd* tokens : {&problem.q, &problem.k}) tokens->rowwise().normalize();
  problem.follow_keys();
  problem.options.scale = 2;
  problem.options.tolerance = 1e-2;
  const auto result = problem.run<float>(fastrope::Method::automatic);
  support::check_guarantee(result, problem.expected(support::some_rows(n, 4)), 1e-2);
  CHECK(result.report.method == fastrope::Method::low_rank);
  CHECK(result.report.exact_rows < n / 1000);
}

}  // namespace test_key_analysis

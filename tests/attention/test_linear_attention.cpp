// Linear attention against its definition, and where rounding could mislead it.
#include <cmath>
#include <functional>
#include <vector>

#include "fastrope/attention/linear_attention.hpp"
#include "fastrope/position/ready_made.hpp"
#include "support/catch.hpp"
#include "support/random.hpp"

namespace test_linear_attention {

using Eigen::MatrixXd;
using fastrope::Index;
using fastrope::linear_rope_attention;
using fastrope::Options;
using fastrope::Pairing;
using fastrope::Rotary;
using support::check_throws;
using support::max_error;
using Weights = fastrope::RelativeWeights<double>;

/// The first `rows` rows by the definition, or plain averages of the visible values.
MatrixXd reference(const MatrixXd& Q, const MatrixXd& K, const MatrixXd& V, const Weights& weights,
                   const Options& options, Index rows, bool average = false) {
  const Index offset = options.query_offset.value_or(K.rows() - Q.rows());
  MatrixXd output = MatrixXd::Zero(rows, V.cols());
  for (Index i = 0; i < rows; ++i) {
    const Index seen = options.causal ? std::min(K.rows(), i + offset + 1) : K.rows();
    double sum = 0;
    for (Index j = 0; j < seen; ++j) {
      double x = average ? 1 : 0;
      for (Index s = 0; !average && s < weights.table().cols(); ++s) {
        const auto [a, b] = weights.support()[static_cast<std::size_t>(s)];
        x += Q(i, a) * weights.table()(i + offset - j - weights.first_lag(), s) * K(j, b);
      }
      sum += x;
      for (Index c = 0; c < V.cols(); ++c) output(i, c) += x * V(j, c);
    }
    if (seen > 0) output.row(i) /= sum;
  }
  return output;
}

Options causal_options() {
  Options options;
  options.causal = true;
  return options;
}

MatrixXd positive(support::Random& random, Index rows, Index cols) {
  return random.uniform(rows, cols, 0.45).array() + 0.55;
}

TEST_CASE("linear attention matches its definition", "[linear]") {
  support::Random random(51);
  const std::vector<Index> lengths{5, 67, 89};
  for (std::size_t round = 0; round < 9; ++round) {
    const Index m = lengths[round % 3];
    const Index n = lengths[round / 3];
    Options options;
    options.causal = round % 2 == 0;
    if (round % 4 < 2) options.query_offset = random.integer(-2, 9);
    if (round == 4) options.scale = -3;
    INFO("round " << round);
    const MatrixXd Q = random.uniform(m, 5);
    const MatrixXd K = random.uniform(n, 5);
    const MatrixXd V = random.uniform(n, 2);
    const Index first_lag = options.causal ? 0 : -100;
    const auto check = [&](const auto& given, const Weights& table) {
      const MatrixXd expected = reference(Q, K, V, table, options, m);
      // Signed row sums come near 0, which magnifies the output and its rounding alike.
      const double size = 1 + expected.cwiseAbs().maxCoeff();
      const auto result = linear_rope_attention(Q, K, V, given, options);
      CHECK(max_error(result.output, expected) < 1e-13 * size * size);
      CHECK(max_error(reference(Q, K, V, table, options, m, true), expected) > 0.05);
      CHECK(result.report.exact_rows <= (options.causal ? 9 : 0));
    };
    const Rotary rope = Rotary::from_frequencies(
        {0.7, 0.05}, round % 3 == 0 ? Pairing::interleaved : Pairing::half_split, 1.2);
    check(rope, fastrope::rotary_weights<double>(rope, 5, first_lag, 100));
    const Weights general(5, {{0, 4}, {4, 1}, {2, 2}, {2, 3}}, first_lag,
                          random.uniform(101 - first_lag, 4));
    check(general, general);
  }
}

TEST_CASE("linear attention on floats is computed in double", "[linear]") {
  support::Random random(52);
  const Eigen::MatrixXf X = random.uniform<float>(97, 2);
  const MatrixXd wide = X.cast<double>();
  const Rotary rope(2, Pairing::interleaved);
  const auto table = fastrope::rotary_weights<double>(rope, 2, -96, 96);
  const MatrixXd expected = reference(wide, wide, wide, table, {}, 97);
  const double rounding = 0x1p-23 * expected.cwiseAbs().maxCoeff();
  CHECK(max_error(linear_rope_attention(X, X, X, rope).output, expected) < rounding);
  CHECK(max_error(linear_rope_attention(X, X, X, table).output, expected) < rounding);
}

TEST_CASE("FFT noise from later tokens does not reach the first causal rows", "[linear]") {
  support::Random random(53);
  const Index n = 4099;
  const MatrixXd Q = positive(random, n, 1);
  const Weights weights(1, {{0, 0}}, 0, positive(random, n, 1));
  for (const int spike : {0, 1, 2}) {
    MatrixXd K = positive(random, n, 1);
    MatrixXd V = random.uniform(n, 1);
    if (spike == 1) K(150) = 1e18;
    if (spike == 2) V(150) = 1e18;
    const auto result = linear_rope_attention(Q, K, V, weights, causal_options());
    const MatrixXd first = result.output.topRows(150);
    CHECK(max_error(first, reference(Q, K, V, weights, causal_options(), 150)) < 1e-13);
    CHECK(result.report.exact_rows == (spike == 0 ? 64 : 150));
  }
}

TEST_CASE("a vanishing row sum is an error, and a small one is not", "[linear]") {
  support::Random random(54);
  const Index n = 200;
  MatrixXd Q = positive(random, n, 2);
  MatrixXd K = positive(random, n, 2);
  const MatrixXd V = random.uniform(n, 1);
  const Rotary none(0, Pairing::interleaved);
  const auto identity = fastrope::rotary_weights<double>(none, 2, 0, n);
  const auto check = [&](const auto& weights) {
    K.row(120) = -K.topRows(120).colwise().sum();
    check_throws([&] { linear_rope_attention(Q, K, V, weights, causal_options()); },
                 {"row 120 vanishes"});
    K(120, 0) += 1e-9;
    const double expected = reference(Q, K, V, identity, causal_options(), 121)(120);
    const double found = linear_rope_attention(Q, K, V, weights, causal_options()).output(120);
    CHECK(std::abs(found / expected - 1) < 1e-3);
  };
  check(none);
  check(identity);
  Q.row(90).setZero();
  check_throws([&] { linear_rope_attention(Q, K, V, none, causal_options()); },
               {"row 90 vanishes"});
  check_throws([&] { linear_rope_attention(Q, K, V, identity, causal_options()); },
               {"row 90 vanishes"});
}

TEST_CASE("linear attention gives zeros without keys and refuses bad input", "[linear]") {
  support::Random random(55);
  const MatrixXd X = positive(random, 6, 2);
  const MatrixXd empty(0, 2);
  const MatrixXd shorter = positive(random, 5, 2);
  const MatrixXd narrow = positive(random, 6, 1);
  const MatrixXd huge = 1e200 * X;
  MatrixXd bad = X;
  bad(4, 1) = std::nan("");
  const Rotary rope(2, Pairing::interleaved);
  const auto table = fastrope::rotary_weights<double>(rope, 2, -5, 5);
  const auto check = [&](const auto& weights) {
    CHECK(max_error(linear_rope_attention(X, empty, empty, weights).output, MatrixXd::Zero(6, 2)) ==
          0);
    CHECK(linear_rope_attention(empty, X, X, weights).output.rows() == 0);
    CHECK(linear_rope_attention(X, X, MatrixXd(6, 0), weights).output.rows() == 6);
    check_throws([&] { linear_rope_attention(X, X, shorter, weights); }, {"V has 5"});
    check_throws([&] { linear_rope_attention(X, narrow, X, weights); }, {"K has 1"});
    check_throws([&] { linear_rope_attention(narrow, narrow, X, weights); }, {"2", "1"});
    check_throws([&] { linear_rope_attention(bad, X, X, weights); }, {"Q(4, 1)"});
    check_throws([&] { linear_rope_attention(X, X, bad, weights); }, {"V(4, 1)"});
    check_throws([&] { linear_rope_attention(huge, huge, X, weights); }, {"overflows"});
  };
  check(rope);
  check(table);

  const auto with = [&](const std::function<void(Options&)>& set) {
    return [&, set] {
      Options options;
      set(options);
      linear_rope_attention(X, X, X, table, options);
    };
  };
  check_throws(with([](Options& o) { o.query_offset = 1; }), {"needs lags [-4, 6]"});
  check_throws(with([](Options& o) { o.left_window = 3; }), {"options.left_window"});
  check_throws(with([](Options& o) { o.key_lengths = {3}; }), {"options.key_lengths"});
  check_throws(with([](Options& o) { o.log_sum_exp = true; }), {"options.log_sum_exp"});
  check_throws(with([](Options& o) { o.tolerance = -1; }), {"options.tolerance"});
  check_throws<fastrope::MethodUnavailable>(
      with([](Options& o) { o.method = fastrope::Method::tiled; }), {"options.method is tiled"});
  check_throws<fastrope::LimitExceeded>(with([](Options& o) { o.memory_limit = 10; }),
                                        {"options.memory_limit is 10"});
}

TEST_CASE("linear attention does not read a query that sees no key", "[linear]") {
  support::Random random(56);
  MatrixXd Q = positive(random, 40, 2);
  const MatrixXd K = positive(random, 30, 2);
  const MatrixXd V = random.uniform(30, 2);
  const Rotary rope = Rotary::from_frequencies({0.01}, Pairing::interleaved);
  const auto table = fastrope::rotary_weights<double>(rope, 2, 0, 40);
  Options options = causal_options();
  options.soft_cap = 0;  // which is none
  const MatrixXd expected = reference(Q, K, V, table, options, 40);
  const auto check = [&](const auto& weights) {
    MatrixXd padded = Q;
    padded.topRows(10).setConstant(std::nan(""));
    CHECK(max_error(linear_rope_attention(padded, K, V, weights, options).output, expected) <
          1e-13);
    padded(10, 1) = std::nan("");
    check_throws([&] { linear_rope_attention(padded, K, V, weights, options); }, {"Q(10, 1)"});
  };
  check(rope);
  check(table);
  CHECK(max_error(reference(Q, K, V, table, options, 40, true), expected) > 0.01);
}

TEST_CASE("linear attention refuses a pool, and a result that its type cannot hold", "[linear]") {
  const Eigen::MatrixXf Q = Eigen::MatrixXf::Ones(1, 1);
  const Eigen::Vector2f K(1, -0.75F);
  const Eigen::Vector2f V(3e38F, 0);
  const Rotary none(0, Pairing::interleaved);
  check_throws([&] { linear_rope_attention(Q, K, V, none); }, {"overflows", "1.2e+39", "float"});
  Options options;
  options.parallel_for = [](int, const std::function<void(int)>&) {};
  check_throws([&] { linear_rope_attention(Q, K, V, none, options); }, {"options.parallel_for"});
}

}  // namespace test_linear_attention

// Bad input is named, and the caller's output stays as it was.
#include "support/catch.hpp"
#include "support/problem.hpp"

namespace test_bad_input {

using fastrope::Index;
using fastrope::Method;
using fastrope::Options;
using fastrope::Pairing;
using fastrope::Rotary;
using fastrope::view_of;
using support::check_throws;
using support::Problem;

void check_refused(const Problem& problem, std::initializer_list<const char*> phrases) {
  Eigen::MatrixXd output = Eigen::MatrixXd::Constant(problem.q.rows(), problem.v.cols(), 7);
  const auto with = [&](const auto& weights) {
    fastrope::batched_rope_attention(view_of(problem.q), view_of(problem.k), view_of(problem.v),
                                     view_of(output), weights, problem.options);
  };
  check_throws([&] { problem.general ? with(*problem.general) : with(problem.rope); }, phrases);
  CHECK((output.array() == 7).all());
}

TEST_CASE("an entry that is not finite is named by every method", "[kernels]") {
  support::Random random(1);
  for (const Index m : {3, 40}) {
    for (const Method method : {Method::automatic, Method::naive, Method::fft, Method::low_rank}) {
      for (const double bad : {support::not_a_number, support::infinity, -support::infinity}) {
        for (const char* const place : {"Q(2, 5)", "K(2, 5)", "V(2, 5)"}) {
          // The key has no weight to speak of, so only a check can find it.
          Problem problem(random, m, 90, 8, 8, method == Method::automatic ? 30 : 0.5);
          problem.options = {m == 3, 1e-3, method};
          (place[0] == 'Q' ? problem.q : place[0] == 'K' ? problem.k : problem.v)(2, 5) = bad;
          check_refused(problem, {place, "finite"});
          check_throws([&] { problem.run<float>(method); }, {place});
        }
      }
    }
  }
}

TEST_CASE("options out of range are named with their value", "[errors]") {
  support::Random random(2);
  const Problem plain(random, 20, 30, 4, 4);
  const auto refused = [&](void (*change)(Options&), std::initializer_list<const char*> phrases) {
    Problem problem = plain;
    change(problem.options);
    check_refused(problem, phrases);
  };
  refused([](Options& o) { o.tolerance = -0.5; }, {"options.tolerance", "-0.5", ">= 0"});
  refused([](Options& o) { o.tolerance = support::not_a_number; }, {"options.tolerance", "nan"});
  refused([](Options& o) { o.scale = support::infinity; }, {"options.scale", "inf"});
  refused([](Options& o) { o.scale = 1e308; }, {"logits", "1e300"});
  refused([](Options& o) { o.method = static_cast<Method>(9); }, {"options.method", "9"});
  refused([](Options& o) { o.threads = -2; }, {"options.threads", "-2"});
  refused([](Options& o) { o.query_offset = Index{1} << 60; }, {"options.query_offset"});
  refused([](Options& o) { o.left_window = -1; }, {"options.left_window", "-1"});
  refused([](Options& o) { o.right_window = -4; }, {"options.right_window", "-4"});
  refused([](Options& o) { o.soft_cap = -1; }, {"options.soft_cap", "-1", ">= 0"});
  refused([](Options& o) { o.key_lengths = {31}; }, {"options.key_lengths[0]", "31", "30"});
  refused([](Options& o) { o.key_lengths = {1, 1}; }, {"options.key_lengths", "2"});
  refused([](Options& o) { o.sink_logits = {support::infinity}; }, {"options.sink_logits[0]"});
  refused([](Options& o) { o.query_positions = {1, 2}; }, {"options.query_positions", "20"});
  refused([](Options& o) { o.lag_bias = fastrope::LagBias::alibi(3); }, {"options.lag_bias", "3"});
  refused([](Options& o) { o.lag_bias = fastrope::LagBias(0, Eigen::VectorXd::Ones(40)); },
          {"options.lag_bias", "-19"});

  Problem masked = plain;
  Eigen::MatrixXd mask = Eigen::MatrixXd::Zero(20, 30);
  mask(4, 9) = support::not_a_number;
  masked.options.additive_mask = view_of(mask);
  check_refused(masked, {"options.additive_mask(4, 9)"});
  const auto narrow = mask.leftCols(29);
  masked.options.additive_mask = view_of(narrow);
  check_refused(masked, {"options.additive_mask", "(1, 1, 20, 29)"});
  masked.options.mask = view_of(mask);
  check_refused(masked, {"options.mask", "bool"});
}

TEST_CASE("shapes and weights that do not fit are named", "[errors]") {
  support::Random random(3);
  const Problem plain(random, 20, 30, 4, 4);
  Problem problem = plain;
  problem.k = plain.k.leftCols(3);
  check_refused(problem, {"K has 3 columns", "4"});
  problem.k = plain.k.topRows(29);
  check_refused(problem, {"V has 30 rows", "29"});
  problem = plain;
  problem.rope = Rotary(6, Pairing::half_split);
  check_refused(problem, {"rotary size is 6", "4"});
  problem.use_general(random, support::blocks(4), 25);
  check_refused(problem, {"lags -25 to 25", "-19 to 29"});
  problem.options.keys_rotated = true;
  check_refused(problem, {"options.keys_rotated", "Rotary"});

  const auto weights = [](const fastrope::Support& entries, double entry = 1) {
    return fastrope::RelativeWeights<float>(4, entries, 0, Eigen::MatrixXd::Constant(3, 2, entry));
  };
  check_throws([&] { weights({{0, 0}, {1, 4}}); }, {"support[1]", "(1, 4)"});
  check_throws([&] { weights({{2, 1}, {2, 1}}); }, {"(2, 1)", "repeated"});
  check_throws([&] { weights({{2, 1}}); }, {"table has 2 columns"});
  check_throws([&] { weights({{0, 0}, {1, 1}}, support::infinity); }, {"table(0, 0)", "inf"});
  check_throws([] { return Rotary(5, Pairing::interleaved); }, {"rotary size is 5", "even"});
  check_throws([] { return Rotary(4, Pairing::interleaved, -3); }, {"base is -3"});
  check_throws([&] { fastrope::rotate(plain.k, Rotary(6, Pairing::half_split)); }, {"6", "4"});
}

TEST_CASE("views that are malformed or past the limits are refused unread", "[errors]") {
  using fastrope::Layout;
  using fastrope::LimitExceeded;
  float memory[64] = {};
  const auto view = [&](const fastrope::Shape& shape) {
    return fastrope::TensorView(memory, shape, Layout::heads_first);
  };
  const Rotary rope(2, Pairing::interleaved);
  const auto good = view({1, 2, 4, 2});
  const auto call = [&](const fastrope::TensorView& q, const fastrope::TensorView& output) {
    return [=] { fastrope::batched_rope_attention(q, good, good, output, rope); };
  };
  check_throws(call(view({1, 3, 4, 2}), good), {"Q has 3 heads", "multiple"});
  check_throws(call(view({1, 2, -4, 2}), good), {"Q has -4 tokens"});
  check_throws(call({static_cast<float*>(nullptr), good.shape(), good.strides()}, good),
               {"Q is a null pointer"});
  check_throws(call(good, view({1, 2, 3, 2})), {"the output", "(1, 2, 3, 2)", "(1, 2, 4, 2)"});
  check_throws(call(good, {memory, good.shape(), fastrope::Strides{0, 0, 2, 1}}), {"overlap"});
  check_throws<LimitExceeded>(call(view({1, 2, Index{1} << 33, 2}), good),
                              {"tokens", "4294967296"});
  check_throws<LimitExceeded>(call(view({1, 2, 4, 70000}), good), {"70000 coordinates"});
  check_throws<LimitExceeded>(call(view({1 << 20, 1 << 20, 4, 2}), good), {"heads in all"});
}

}  // namespace test_bad_input

// Options::relative_tolerance: a head is allowed a share of its own largest value.
#include "fastrope/attention/backward.hpp"
#include "fastrope/attention/linear_attention.hpp"
#include "fastrope/operators/lag_mask.hpp"
#include "fastrope/position/ready_made.hpp"
#include "support/guarantee.hpp"

namespace test_relative_tolerance {

using fastrope::Index;
using fastrope::Method;
using fastrope::view_of;
using support::Problem;
using ByRows = Eigen::Matrix<float, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

TEST_CASE("a relative tolerance is the absolute one of its share of V", "[tolerance]") {
  support::Random random(1);
  for (const Method method : {Method::sparse, Method::low_rank, Method::fft}) {
    const bool drops = method == Method::sparse;
    for (const double size : {0x1p-12, 0x1p12}) {
      CAPTURE(to_string(method), size);
      Problem problem(random, 300, 900, drops ? 16 : 2, 8, drops ? 4 : 1);
      problem.v *= size;
      problem.options.tolerance = 0x1p-9 * size;
      problem.options.relative_tolerance = 0x1p-9;
      const auto result = problem.run<float>(method);
      const support::Expected expected = problem.expected(support::some_rows(300, 20));
      support::check_guarantee(result, expected, 0x1p-8 * size);
      CHECK(expected.averaging_error > 0.1 * size);
      problem.options = {false, 0x1p-8 * size};
      CHECK(problem.run<float>(method).output == result.output);
    }
  }
}

TEST_CASE("each head goes by its own values, and not by those that no query sees", "[tolerance]") {
  support::Random random(2);
  for (const Index m : {1, 200}) {
    Problem problem(random, m, 1200, 16, 32, 4);
    problem.v.bottomRows(200).setConstant(1e6);
    problem.options.key_lengths = {1000};
    const support::Expected expected = problem.expected();
    CHECK(expected.averaging_error > 0.5);
    const ByRows q = problem.q.cast<float>().replicate(2, 1);
    const ByRows k = problem.k.cast<float>().replicate(2, 1);
    ByRows v = problem.v.cast<float>().replicate(2, 1);
    v.bottomRows(1200) *= 64;
    ByRows output(2 * m, 32);
    fastrope::Options options = problem.options;
    options.method = Method::sparse;
    options.relative_tolerance = 1e-2;
    options.value_bound = 100;  // A declaration is no part of the tolerance.
    constexpr auto layout = fastrope::Layout::heads_first;
    const fastrope::BatchResult result = fastrope::batched_rope_attention(
        {q.data(), {1, 2, m, 16}, layout}, {k.data(), {1, 2, 1200, 16}, layout},
        {v.data(), {1, 2, 1200, 32}, layout}, {output.data(), {1, 2, m, 32}, layout}, problem.rope,
        options);
    for (const Index head : {0, 1}) {
      CAPTURE(m, head);
      const double size = head == 0 ? 1 : 64;
      const fastrope::Report& report = result.reports[static_cast<std::size_t>(head)];
      const Eigen::MatrixXd rows = output.middleRows(head * m, m).cast<double>();
      CHECK(expected.error_of(rows / size) * size <= report.error_bound);
      CHECK(report.error_bound <= 1e-2 * size);
      if (head == 1) CHECK(report.error_bound > 1e-2);
    }
  }
}

TEST_CASE("exact attention picks its precision by a relative tolerance too", "[tolerance]") {
  support::Random random(3);
  for (const Index m : {1, 40, 300}) {
    CAPTURE(m);
    Problem problem(random, m, 512, 64, 16, 12);
    problem.v *= 0x1p-10;
    const auto exact = problem.run<float>(Method::tiled);
    problem.options.relative_tolerance = 1e-3;
    CHECK(problem.run<float>(Method::tiled).output == exact.output);
    problem.options.relative_tolerance = 1e-6;
    const auto wide = problem.run<float>(Method::tiled);
    CHECK(wide.report.rounding_bound <= 1e-6 * 0x1p-10);
    CHECK(problem.expected().error_of(wide.output) <= wide.report.rounding_bound);
  }
}

TEST_CASE("weights in pieces and the backward pass take a relative tolerance", "[tolerance]") {
  support::Random random(4);
  Problem problem(random, 700, 700, 2, 4, 1);
  problem.v *= 1000;
  problem.general = fastrope::rerope_weights<double>(problem.rope, 2, -700, 700, 50);
  problem.options.causal = true;
  problem.options.relative_tolerance = 1e-3;
  const auto in_pieces = problem.run<double>(Method::low_rank);
  const support::Expected expected = problem.expected(support::some_rows(700, 20));
  support::check_guarantee(in_pieces, expected, 1);
  CHECK((in_pieces.report.error_bound > 1e-3 && expected.averaging_error > 50));

  const Eigen::MatrixXd slopes = random.uniform(700, 4);
  const auto gradients = [&](double tolerance, double relative_tolerance) {
    fastrope::Options options{true, tolerance, Method::low_rank};
    options.relative_tolerance = relative_tolerance;
    return fastrope::rope_attention_backward(problem.q, problem.k, problem.v, slopes, problem.rope,
                                             options);
  };
  CHECK(gradients(0, 0x1p-10).dQ == gradients(1000 * 0x1p-10, 0).dQ);
}

TEST_CASE("a relative tolerance is checked, and refused where there is no V", "[errors]") {
  support::Random random(5);
  Problem problem(random, 20, 20, 4, 4);
  problem.q = problem.k = problem.k.cwiseAbs();
  const auto linear = [&] {
    return fastrope::linear_rope_attention(problem.q, problem.k, problem.v,
                                           fastrope::Rotary::none(), problem.options);
  };
  const Eigen::MatrixXd exact = linear().output;
  for (const double bad : {-1.0, support::infinity, support::not_a_number}) {
    problem.options.relative_tolerance = bad;
    support::check_throws([&] { problem.run<float>(Method::automatic); },
                          {"options.relative_tolerance"});
    support::check_throws(linear, {"options.relative_tolerance"});
  }
  problem.options.relative_tolerance = 1e-2;
  CHECK(linear().output == exact);
  support::check_throws([&] { fastrope::mask_operator<double>(4, 4, problem.options); },
                        {"options.relative_tolerance", "does not support"});
  problem.v.setZero();
  CHECK(problem.run<float>(Method::automatic).output.isZero(0));
  support::check_throws<fastrope::MethodUnavailable>([&] { problem.run<float>(Method::sparse); },
                                                     {"V is 0"});
}

}  // namespace test_relative_tolerance

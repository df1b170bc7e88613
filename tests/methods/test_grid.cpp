// A bias by offset on a grid, and the gradient of a bias's table, in every method that takes them.
#include "support/gradients.hpp"
#include "support/guarantee.hpp"

namespace test_grid {

using Eigen::MatrixXd;
using fastrope::Index, fastrope::LagBias, fastrope::Method;
using support::check_guarantee, support::gradients_of, support::max_error, support::Problem;
using List = std::vector<Index>;

/// Noise of this size, less `slope` times the length of the offset.
MatrixXd table_for(support::Random& random, const List& extents, double noise, double slope) {
  Index rows = 1;
  for (const Index extent : extents) rows *= 2 * extent - 1;
  MatrixXd table = random.uniform(rows, 1, noise);
  for (Index row = 0; row < rows; ++row) {
    double squares = 0;
    Index rest = row;
    for (auto extent = extents.rbegin(); extent != extents.rend(); rest /= 2 * *extent++ - 1)
      squares += std::pow(rest % (2 * *extent - 1) - (*extent - 1), 2);
    table(row) -= slope * std::sqrt(squares);
  }
  return table;
}

Problem on_grid(support::Random& random, const List& extents, double size, double noise,
                double slope) {
  Index cells = 1;
  for (const Index extent : extents) cells *= extent;
  Problem problem(random, cells, cells, 4, 3, size);
  problem.extents = extents;
  problem.options.lag_bias = LagBias::on_grid(extents, table_for(random, extents, noise, slope));
  return problem;
}

/// The options that move or hide tokens, by number. Each of them meets the grid in its own place.
constexpr int variants = 6;
void vary(Problem& problem, int variant, support::Random& random) {
  const Index cells = problem.q.rows();
  if (variant == 1) problem.options.causal = true;
  if (variant == 2) problem.options.left_window = cells / 3;
  if (variant == 3 || variant == 4) {  // These cut off queries at one end and keys at the other.
    problem.options.left_window = problem.options.right_window = cells / 4;
    problem.options.query_offset = variant == 3 ? cells / 2 : -cells / 2;
  }
  if (variant == 5) problem.use_general(random, {{0, 0}, {1, 1}, {2, 3}}, cells);
}

TEST_CASE("the table of a grid is by offset, query minus key, in row-major order", "[grid]") {
  // On 2 x 3 cells, row 13 is the offset (1, 1), and so cell 5 takes from cell 1 and 4 from 0.
  MatrixXd table = MatrixXd::Zero(15, 1);
  table(13) = 50;
  fastrope::Options options;
  options.lag_bias = LagBias::on_grid({2, 3}, table);
  const MatrixXd zeros = MatrixXd::Zero(6, 1);
  const MatrixXd values = Eigen::VectorXd::LinSpaced(6, 0, 5);
  const MatrixXd expected = Eigen::Matrix<double, 6, 1>(2.5, 2.5, 2.5, 2.5, 0, 1);
  CHECK(max_error(rope_attention(zeros, zeros, values, fastrope::Rotary::none(), options).output,
                  expected) < 1e-12);
}

TEST_CASE("the exact methods take a bias on any grid", "[grid][kernels]") {
  support::Random random(1);
  int variant = 0;
  for (const List& extents :
       {List{7, 7}, {3, 100}, {150, 2}, {5, 6, 11}, {4, 1, 19}, {290}, {1, 1}, {2, 270}}) {
    for (const fastrope::InstructionSet set : support::instruction_sets()) {
      Problem problem = on_grid(random, extents, 1.5, 3, 0.1);
      vary(problem, variant++ % variants, random);
      problem.options.instruction_set = set;
      CAPTURE(extents, variant, to_string(set));
      const support::Expected expected = problem.expected(support::some_rows(problem.q.rows(), 15));
      CHECK((expected.averaging_error > 0.3 || problem.q.rows() == 1));
      CHECK(expected.error_of(problem.run<float>(Method::tiled).output) < 1e-5);
      CHECK(expected.error_of(problem.run<double>(Method::tiled).output) < 1e-13);
      problem.options.tolerance = 1e-2;
      for (const Method method : {Method::sparse, Method::quantized})
        check_guarantee(problem.run<float>(method), expected, 1e-2);
      if (set == fastrope::InstructionSet::portable)
        CHECK(expected.error_of(problem.run<double>(Method::naive).output) < 1e-13);
    }
  }
}

TEST_CASE("fft keeps the tolerance on any grid, forward and backward", "[grid]") {
  support::Random random(2);
  for (const List& extents : {List{23, 31}, {5, 9, 14}, {700}, {300, 2}}) {
    for (int variant = 0; variant < variants; ++variant) {
      Problem problem = on_grid(random, extents, 0.7, 1, 0.02);
      vary(problem, variant, random);
      CAPTURE(extents, variant);
      const MatrixXd upstream = support::upstream_of(problem);
      const auto truth = gradients_of(problem, upstream, Method::tiled);
      const double tolerance = problem.options.tolerance = variant % 2 == 0 ? 1e-3 : 1e-6;
      const support::Expected expected = problem.expected(support::some_rows(problem.q.rows(), 20));
      const auto result = problem.run<double>(Method::fft);
      check_guarantee(result, expected, tolerance);
      CHECK((expected.averaging_error > 0.05 && result.report.exact_rows < problem.q.rows() / 10));
      const auto found = gradients_of(problem, upstream, Method::fft);
      CHECK(support::distance(found, truth) <= found.report.error_bound);
      CHECK(max_error(found.d_lag_bias, truth.d_lag_bias) <
            20 * tolerance * support::largest_of(truth.d_lag_bias));
      CHECK(max_error(found.d_table, truth.d_table) <=
            300 * tolerance * support::largest_of(truth.d_table));
    }
  }
}

TEST_CASE("under a sharp bias fft leaves the nearest cells to the exact kernel, and no row",
          "[grid]") {
  support::Random random(3);
  for (const List& extents : {List{60, 70}, {14, 15, 16}}) {
    for (const int variant : {0, 1, 5}) {
      Problem problem = on_grid(random, extents, 1, 0.5, 1.5);
      vary(problem, variant, random);
      problem.k.row(1234) *= 8;  // an outlier, which must count once
      CAPTURE(extents, variant);
      const MatrixXd upstream = support::upstream_of(problem);
      const auto truth = gradients_of(problem, upstream, Method::tiled);
      problem.options.tolerance = 1e-2;
      problem.options.log_sum_exp = true;
      List rows = support::some_rows(problem.q.rows(), 20);
      rows.insert(rows.end(), {1233, 1235, 1234 + extents.back()});
      const support::Expected expected = problem.expected(rows);
      const auto result = problem.run<float>(Method::fft);
      check_guarantee(result, expected, 1e-2);
      // Logits of this size would need degree 5 or more, if the polynomial took every pair.
      CHECK(result.report.degree < 4);
      CHECK((result.report.exact_rows == 0 && result.report.exact_keys == 1));
      CHECK(expected.averaging_error > 0.5);
      const auto found = gradients_of(problem, upstream, Method::fft, true);
      CHECK(support::distance(found, truth) <= found.report.error_bound);
      CHECK(support::distance(found, truth) < 0.02 * support::largest_of(truth.dV));
      CHECK(max_error(found.d_lag_bias, truth.d_lag_bias) <
            0.02 * support::largest_of(truth.d_lag_bias));
    }
  }
}

TEST_CASE("the bound covers the rounding of the nearest cells, in float and in double", "[grid]") {
  support::Random random(12);
  // The bias is so sharp that the polynomial's part of the bound is far below any rounding.
  Problem problem = on_grid(random, {40, 50}, 1, 0.5, 60);
  const support::Expected expected = problem.expected(support::some_rows(problem.q.rows(), 40));
  for (const double tolerance : {1e-2, 1e-4}) {
    problem.options.tolerance = tolerance;
    const auto result = problem.run<float>(Method::fft);
    check_guarantee(result, expected, tolerance);
    CHECK(result.report.exact_rows == 0);
    // Only the looser tolerance has room for float, whose worst case is about 1e-4.
    CHECK((result.report.error_bound > 5e-5) == (tolerance == 1e-2));
  }
}

TEST_CASE("rows that the noise of float swamps are computed by fft again, in double", "[grid]") {
  // Each half of the field has the logit −2 with itself, and 2 with the other half.
  support::Random random(5);
  constexpr Index side = 128;
  constexpr Index cells = side * side;
  Problem problem(random, cells, cells, 1, 1, 1);
  problem.extents = {side, side};
  problem.options.lag_bias =
      LagBias::on_grid(problem.extents, table_for(random, problem.extents, 0, 1.0 / 16));
  problem.k.topRows(cells / 2).setConstant(1);
  problem.k.bottomRows(cells / 2).setConstant(-1);
  problem.q = -problem.k;
  problem.v = Eigen::ArrayXd::LinSpaced(cells, 0, 16).sin().sign();
  problem.options.scale = 2;
  problem.options.tolerance = 3e-3;
  const support::Expected expected = problem.expected(support::some_rows(cells, 20));
  const auto result = problem.run<float>(Method::fft);
  check_guarantee(result, expected, 3e-3);
  CHECK(expected.averaging_error > 0.1);
  CHECK(result.report.exact_rows == 0);
  CHECK(result.report.reason.find("ran again") != std::string::npos);
}

TEST_CASE("the gradient of a bias's table agrees with finite differences", "[grid][kernels]") {
  support::Random random(4);
  for (const List& extents : {List{}, {3, 4}, {2, 3, 2}}) {
    for (int variant = 0; variant < variants; ++variant) {
      Problem problem = on_grid(random, extents.empty() ? List{12} : extents, 1, 1, 0);
      problem.extents = extents;
      vary(problem, variant, random);
      if (variant == 2) problem.options.soft_cap = 0.5;
      if (variant == 1) problem.options.sink_logits = {0.5};
      const MatrixXd table =
          extents.empty() ? random.uniform(41, 1, 1) : table_for(random, extents, 1, 0);
      const MatrixXd upstream = support::upstream_of(problem);
      const auto loss_with = [&](const MatrixXd& entries) {
        problem.options.lag_bias =
            extents.empty() ? LagBias(-18, entries) : LagBias::on_grid(extents, entries);
        return problem.expected().output.cwiseProduct(upstream).sum();
      };
      MatrixXd slopes = table;
      for (Index row = 0; row < table.rows(); ++row) {
        const MatrixXd step = 1e-5 * Eigen::VectorXd::Unit(table.rows(), row);
        slopes(row) = (loss_with(table + step) - loss_with(table - step)) / 2e-5;
      }
      loss_with(table);
      CAPTURE(extents, variant);
      CHECK(support::largest_of(slopes) > 0.05);
      CHECK(max_error(gradients_of(problem, upstream, Method::naive).d_lag_bias, slopes) < 1e-8);
      for (const fastrope::InstructionSet set : support::instruction_sets()) {
        problem.options.instruction_set = set;
        CHECK(max_error(gradients_of(problem, upstream, Method::tiled).d_lag_bias, slopes) < 1e-8);
        CHECK(max_error(gradients_of(problem, upstream, Method::tiled, true).d_lag_bias, slopes) <
              1e-5);
      }
      if (problem.options.soft_cap || variant == 1) continue;
      problem.options.tolerance = 1e-8;
      CHECK(max_error(gradients_of(problem, upstream, Method::fft).d_lag_bias, slopes) < 1e-6);
    }
  }
}

TEST_CASE("a bias's gradient has a column for each head, and sums over the batch",
          "[grid][threads]") {
  support::Random random(5);
  const List extents{18, 20};
  Problem problem = on_grid(random, extents, 1, 1, 0);
  const MatrixXd upstream = support::upstream_of(problem);
  for (const Index columns : {1, 3}) {
    const MatrixXd table = random.uniform(Index{35} * 39, columns, 1);
    // Strides of 0 give all two sequences and three heads the same tokens.
    const auto repeated = [](const MatrixXd& tokens) {
      return fastrope::ConstTensorView(tokens.data(), {2, 3, 360, tokens.cols()}, {0, 0, 1, 360});
    };
    MatrixXd memory(6 * 360 * 4, 4);
    const auto room = [&](Index column, Index width) {
      return fastrope::TensorView(memory.col(column).data(), {2, 3, 360, width},
                                  fastrope::Layout::heads_first);
    };
    fastrope::Options options;
    options.lag_bias = LagBias::on_grid(extents, table);
    options.log_sum_exp = true;
    options.threads = 3;
    const auto [q, k, v] =
        std::array{repeated(problem.q), repeated(problem.k), repeated(problem.v)};
    const auto forward = batched_rope_attention(q, k, v, room(0, 3), problem.rope, options);
    fastrope::GradientRequest request;
    request.lag_bias = true;
    const MatrixXd found = batched_rope_attention_backward(
                               q, k, v, room(0, 3), forward, repeated(upstream),
                               {room(1, 4), room(2, 4), room(3, 3)}, problem.rope, options, request)
                               .d_lag_bias;
    REQUIRE(found.cols() == columns);
    for (Index head = 0; head < columns; ++head) {
      problem.options.lag_bias = LagBias::on_grid(extents, table.col(head));
      const MatrixXd alone = gradients_of(problem, upstream, Method::naive).d_lag_bias;
      CHECK(max_error(MatrixXd(found.col(head)), MatrixXd((columns == 1 ? 6 : 2) * alone)) < 1e-11);
    }
  }
}

TEST_CASE("a grid that does not fit its table or its tokens is refused with both numbers",
          "[grid]") {
  const MatrixXd table = MatrixXd::Zero(15, 1);
  support::check_throws([&] { LagBias::on_grid({2, 4}, table); }, {"15 rows", "21 offsets"});
  support::check_throws([&] { LagBias::on_grid({}, table); }, {"the number of extents is 0"});
  support::check_throws([&] { LagBias::on_grid({1, 1, 2, 3}, table); }, {"extents is 4"});
  support::check_throws([&] { LagBias::on_grid({2, 0}, table); }, {"an extent is 0"});
  support::check_throws([&] { LagBias::on_grid({1 << 30, 1 << 30, 1 << 30}, table); }, {"cells"});

  support::Random random(6);
  Problem problem(random, 6, 7, 2, 2);
  problem.options.lag_bias = LagBias::on_grid({2, 3}, table);
  support::check_throws([&] { problem.run<float>(Method::tiled); }, {"6 cells", "7 keys"});

  fastrope::GradientRequest request;
  request.lag_bias = true;
  const auto backward = [&] {
    rope_attention_backward(problem.q, problem.k, problem.v, problem.q, problem.rope,
                            problem.options, request);
  };
  problem.options.lag_bias = LagBias::alibi(1);
  support::check_throws(backward, {"request.lag_bias", "ALiBi"});
  problem.options.lag_bias.reset();
  support::check_throws(backward, {"request.lag_bias", "empty"});
}

}  // namespace test_grid

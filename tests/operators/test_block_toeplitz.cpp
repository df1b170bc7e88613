// Block matrices of Toeplitz matrices: their products, the bound on those, and their tiles.
#include <cmath>
#include <limits>
#include <vector>

#include "fastrope/operators/block_toeplitz.hpp"
#include "operators/host_arithmetic.hpp"
#include "support/catch.hpp"
#include "support/random.hpp"

namespace test_block_toeplitz {

using fastrope::BlockToeplitz;
using fastrope::BlockToeplitzShape;
using fastrope::Index;
using support::check_throws;
using support::Matrix;
using support::max_error;

/// A column of `generators` for each block, row by row. Every fourth block is zero.
template <class Scalar>
struct Blocks {
  BlockToeplitzShape shape;
  Matrix<Scalar> generators;
  int writes = 0;

  Blocks(support::Random& random, const BlockToeplitzShape& of)
      : shape(of), generators(random.uniform<Scalar>(of.lags(), of.block_rows * of.block_cols)) {}

  BlockToeplitz<Scalar> matrix() {
    return {shape, [this](Index row, Index col, Scalar* out) {
              const Index block = row * shape.block_cols + col;
              ++writes;
              if (block % 4 == 3) return false;
              for (Index at = 0; at < shape.lags(); ++at) out[at] = generators(at, block);
              return true;
            }};
  }

  Eigen::MatrixXd by_definition() const {
    Eigen::MatrixXd all(shape.block_rows * shape.rows, shape.block_cols * shape.cols);
    for (Index i = 0; i < all.rows(); ++i) {
      for (Index j = 0; j < all.cols(); ++j) {
        const Index block = i / shape.rows * shape.block_cols + j / shape.cols;
        const Index lag = i % shape.rows - j % shape.cols;
        const bool is_zero = block % 4 == 3 || lag < shape.first_lag || lag > shape.last_lag;
        all(i, j) = is_zero ? 0 : generators(lag - shape.first_lag, block);
      }
    }
    return all;
  }
};

template <class Scalar>
void check_product(const BlockToeplitz<Scalar>& matrix, const Eigen::MatrixXd& dense,
                   const Matrix<Scalar>& x, std::size_t memory_limit) {
  const auto product = matrix.multiply(x, memory_limit);
  REQUIRE((product.values.rows() == dense.rows() && product.values.cols() == x.cols()));
  bool within_bounds = true;
  for (Index at = 0; at < product.values.size(); ++at) {
    const Index i = at % dense.rows();
    const Index column = at / dense.rows();
    long double exact = 0;
    for (Index j = 0; j < dense.cols(); ++j)
      exact += static_cast<long double>(dense(i, j)) * x(j, column);
    within_bounds = within_bounds && std::abs(product.values(i, column) - exact) <=
                                         product.error_bounds(i / matrix.shape().rows, column);
  }
  CHECK(within_bounds);
  CHECK(product.error_bounds.maxCoeff() < 2e4 * std::numeric_limits<Scalar>::epsilon());
}

TEMPLATE_TEST_CASE("a block product and its transpose are within their bounds", "[operators]",
                   float, double) {
  support::Random random(61);
  const BlockToeplitzShape shapes[] = {{3, 4, 37, 53, -52, 36}, {2, 3, 64, 64, 0, 63},
                                       {1, 5, 70, 20, 9, 14},   {4, 1, 20, 70, -40, -31},
                                       {1, 1, 1, 1, 0, 0},      {2, 1, 1100, 3, -2, 1099}};
  for (const BlockToeplitzShape& shape : shapes) {
    CAPTURE(shape.rows, shape.cols, shape.first_lag);
    Blocks<TestType> blocks(random, shape);
    const Eigen::MatrixXd dense = blocks.by_definition();
    const BlockToeplitz<TestType> matrix = blocks.matrix();
    CHECK(max_error(matrix.dense(), dense) == 0);
    const auto least =
        static_cast<std::size_t>(6 * (shape.rows + shape.cols + 600)) * sizeof(TestType);
    for (const std::size_t limit : {fastrope::limits::default_memory, 2 * least, least}) {
      check_product(matrix, dense, random.uniform<TestType>(dense.cols(), 3), limit);
      check_product(matrix.transpose(), dense.transpose(),
                    random.uniform<TestType>(dense.rows(), 2, 0.1), limit);
    }
  }
}

/// Hands a product to the multiplier, and keeps the bound that comes with each entry.
template <class Scalar>
struct OneVector final : fastrope::detail::BlockVectors<Scalar> {
  Matrix<Scalar> x;
  Eigen::VectorXd values;
  Eigen::VectorXd magnitudes;

  double write_input(Index, Index, fastrope::detail::Span entries, Scalar* out) const override {
    std::copy_n(x.data() + entries.begin, entries.size(), out);
    return fastrope::detail::norm_bound(out, entries.size());
  }
  void add_output(const fastrope::detail::ProductAddend<Scalar>& addend) override {
    for (Index i = addend.rows.begin; i < addend.rows.end; ++i) {
      values(i) += addend.value(i, 0);
      magnitudes(i) += addend.magnitude(0);
    }
  }
};

struct OnInstructionSet : fastrope::detail::CallingThread {
  fastrope::InstructionSet set = fastrope::InstructionSet::portable;
  fastrope::InstructionSet instruction_set() const { return set; }
};

TEMPLATE_TEST_CASE("transforms of every radix and narrow bands keep the bound", "[kernels]", float,
                   double) {
  using fastrope::InstructionSet;
  support::Random random(65);
  // Full blocks, with transforms twice as long as their side; then bands in several segments.
  std::vector<BlockToeplitzShape> shapes;
  for (const Index n : {256, 512, 768, 1024, 1280, 1536, 2048, 2560, 4096, 12288})
    shapes.push_back({1, 1, n, n, 1 - n, n - 1});
  shapes.insert(shapes.end(), {{1, 1, 9001, 9001, 0, 40},
                               {1, 1, 9001, 7000, -300, 200},
                               {1, 1, 9001, 13000, -3000, -2990},
                               {1, 1, 9001, 9001, 700, 701}});
  for (const BlockToeplitzShape& shape : shapes) {
    const fastrope::detail::Segments segments(shape.rows, shape.cols, shape.first_lag,
                                              shape.last_lag);
    CHECK((shape.rows == 9001 ? segments.count() >= 3 : segments.length() == 2 * shape.rows));
    Blocks<TestType> blocks(random, shape);
    OneVector<TestType> vector;
    vector.x = random.uniform<TestType>(shape.cols, 1);
    for (const auto set :
         {InstructionSet::portable, InstructionSet::avx2, InstructionSet::avx512}) {
      if (!fastrope::is_supported(set)) continue;
      CAPTURE(shape.rows, shape.first_lag, to_string(set));
      vector.values = vector.magnitudes = Eigen::VectorXd::Zero(shape.rows);
      OnInstructionSet runner;
      runner.set = set;
      fastrope::detail::BlockMultiplier<TestType, OnInstructionSet>(runner, 1, 3)
          .multiply(blocks.matrix(), 1, vector);
      const double rounding =
          fastrope::detail::convolution_rounding<TestType>(segments.length(), 3);
      bool within_bounds = true;
      for (Index i = 0; i < shape.rows; i += shape.rows == 9001 && shape.lags() < 50 ? 1 : 131) {
        long double exact = 0;
        for (Index j = std::max<Index>(i - shape.last_lag, 0);
             j < std::min(i - shape.first_lag + 1, shape.cols); ++j) {
          exact +=
              static_cast<long double>(blocks.generators(i - j - shape.first_lag)) * vector.x(j);
        }
        within_bounds =
            within_bounds && std::abs(vector.values(i) - exact) <= rounding * vector.magnitudes(i);
      }
      CHECK(within_bounds);
      CHECK(rounding * vector.magnitudes.maxCoeff() < 0.1 * vector.values.cwiseAbs().maxCoeff());
    }
  }
}

// These have levels between the trunk and the leaves, and a gap in each spectrum. The input passes
// that gap in the first shape, and the result in the second.
TEST_CASE("long transforms keep the bound, with one block row or with several", "[operators]") {
  support::Random random(66);
  const BlockToeplitzShape shapes[] = {{1, 2, 60000, 200000, -199999, 59999},
                                       {2, 1, 250000, 70000, -69999, 249999}};
  for (const BlockToeplitzShape& shape : shapes) {
    Blocks<float> blocks(random, shape);
    const Matrix<float> x = random.uniform<float>(shape.block_cols * shape.cols, 2);
    const auto product = blocks.matrix().multiply(x);
    for (Index i = 0; i < product.values.rows(); i += product.values.rows() / 37) {
      Eigen::RowVector2d exact(0, 0);
      for (Index j = 0; j < x.rows(); ++j) {
        const Index block = i / shape.rows * shape.block_cols + j / shape.cols;
        const double entry =
            blocks.generators(i % shape.rows - j % shape.cols - shape.first_lag, block);
        exact += entry * x.row(j).cast<double>();
      }
      const double bound = product.error_bounds.row(i / shape.rows).minCoeff();
      CHECK(max_error(product.values.row(i), exact) <= bound);
      CHECK(bound < 10);  // The entries of the product are about 100.
    }
  }
}

TEST_CASE("a block is transformed once for all columns, unless memory is short", "[operators]") {
  support::Random random(62);
  Blocks<double> blocks(random, {3, 2, 100, 100, 0, 99});
  const Eigen::MatrixXd x = random.uniform(200, 5);
  const Eigen::MatrixXd roomy = blocks.matrix() * x;
  CHECK(blocks.writes == 6);
  CHECK(max_error(blocks.matrix().multiply(x, 25000).values, roomy) < 1e-13);
  CHECK(blocks.writes == 6 + 6 * 5);
  check_throws<fastrope::LimitExceeded>([&] { blocks.matrix().multiply(x, 8000); },
                                        {"memory_limit is 8000"});
}

TEST_CASE("a block product bounds its error when entries underflow", "[operators]") {
  support::Random random(63);
  Blocks<float> blocks(random, {1, 2, 50, 50, -49, 49});
  blocks.generators *= 1e30F;
  const Matrix<float> x = random.uniform<float>(100, 1, 1e-42);
  check_product(blocks.matrix(), blocks.by_definition(), x, fastrope::limits::default_memory);
}

TEST_CASE("the host's arithmetic changes no bit of a block product or its bound", "[operators]") {
  support::Random random(66);
  Blocks<float> blocks(random, {2, 3, 50, 50, -49, 49});
  const Matrix<float> x = random.uniform<float>(150, 2, 1e-39);
  const auto multiply = [&] { return blocks.matrix().multiply(x); };
  const auto found = support::in_host_arithmetic(multiply);
  CHECK(max_error(found.values, multiply().values) == 0);
  CHECK(max_error(found.error_bounds, multiply().error_bounds) == 0);
  CHECK(max_error(blocks.matrix() * x.leftCols<2>(), found.values) == 0);
  CHECK(max_error(blocks.matrix() * x.col(1), found.values.col(1)) == 0);
  CHECK(max_error(support::in_host_arithmetic([&] { return blocks.matrix().dense(); }),
                  blocks.by_definition()) == 0);
}

TEST_CASE("a block matrix may be empty, and refuses bad input", "[operators]") {
  support::Random random(64);
  const Eigen::MatrixXd x = random.uniform(8, 1);
  CHECK(max_error(Blocks<double>(random, {3, 2, 5, 4}).matrix() * x, Eigen::VectorXd::Zero(15)) ==
        0);
  CHECK((Blocks<double>(random, {0, 2, 5, 4, 0, 1}).matrix() * x).rows() == 0);
  check_throws(
      [&] {
        Blocks<double>(random, {1, 2, 5, 4, -4, 1}).matrix();
      },
      {"shape.first_lag is -4"});
  check_throws(
      [&] {
        Blocks<double>(random, {1, 2, 5, 4, 0, 5}).matrix();
      },
      {"shape.last_lag is 5"});
  check_throws([&] { Blocks<double>(random, {1, 2, -5, 4}).matrix(); }, {"shape.rows is -5"});
  check_throws([&] { BlockToeplitz<double>({1, 1, 1, 1}, nullptr).rows(); }, {"generators"});

  Blocks<double> blocks(random, {1, 2, 5, 4, 0, 2});
  const auto refused = [&](const Eigen::MatrixXd& input, const char* phrase) {
    check_throws([&] { blocks.matrix().multiply(input); }, {phrase});
  };
  refused(x.topRows(7), "x has 7 rows");
  refused(x * std::nan(""), "x(0)");
  blocks.generators *= 1e200;
  refused(x * 1e200, "overflows");
  blocks.generators(2, 1) = std::nan("");
  refused(x, "generator[2] of block (0, 1)");
}

}  // namespace test_block_toeplitz

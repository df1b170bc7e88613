// Products, transposes and factorizations of each operator against its definition.
#include <limits>
#include <utility>

#include "fastrope/operators/circulant.hpp"
#include "fastrope/operators/sum.hpp"
#include "operators/host_arithmetic.hpp"
#include "support/catch.hpp"
#include "support/random.hpp"

namespace test_operators {

using Eigen::MatrixXd;
using Eigen::VectorXd;
using fastrope::Circulant;
using fastrope::Index;
using fastrope::RescaledToeplitz;
using fastrope::RescaledToeplitzSum;
using fastrope::Toeplitz;
using support::check_throws;
using support::max_error;

template <class Operator>
void check_against(const Operator& op, const MatrixXd& dense, support::Random& random) {
  using Scalar = typename Operator::Scalar;
  // Long dense products round more themselves.
  const auto roundings = static_cast<double>(std::max<Index>({200, dense.rows(), dense.cols()}));
  const double tolerance = roundings * double{std::numeric_limits<Scalar>::epsilon()};
  const auto x = random.uniform<Scalar>(dense.cols(), 2);
  const auto y = random.uniform<Scalar>(dense.rows(), 2);
  const MatrixXd transposed = dense.transpose();
  // Eigen 3.4 offsets a null pointer in a product with an empty matrix.
  const auto times = [](const MatrixXd& a, const MatrixXd& b) {
    return a.size() > 0 ? MatrixXd(a.lazyProduct(b)) : MatrixXd(MatrixXd::Zero(a.rows(), 2));
  };
  const MatrixXd forward = times(dense, x.template cast<double>());
  const MatrixXd backward = times(transposed, y.template cast<double>());
  CHECK(max_error(op.dense(), dense) < tolerance);
  CHECK(max_error(op.transpose().dense(), transposed) < tolerance);
  CHECK(max_error(op * x, forward) < tolerance);
  CHECK(max_error(op.transpose() * y, backward) < tolerance);
  const auto factors = op.factorize();
  CHECK(max_error(factors * x, forward) < tolerance);
  CHECK(max_error(factors.transpose() * y, backward) < tolerance);
  CHECK(max_error(factors.transpose().transpose() * x, forward) < tolerance);
}

template <class Scalar>
void check_shape(Index m, Index n) {
  INFO(m << " x " << n << ", " << sizeof(Scalar) << " bytes");
  support::Random random(static_cast<std::uint64_t>(1000 * m + n));
  std::vector<RescaledToeplitz<Scalar>> terms;
  MatrixXd total = MatrixXd::Zero(m, n);
  for (int term = 0; term < 2; ++term) {
    const auto column = random.uniform<Scalar>(m, 1);
    auto row = random.uniform<Scalar>(1, n);
    if (m > 0 && n > 0) row(0) = column(0);
    const auto left = random.uniform<Scalar>(m, 1);
    const auto right = random.uniform<Scalar>(n, 1);
    MatrixXd plain(m, n);
    MatrixXd rescaled(m, n);
    for (Index at = 0; at < m * n; ++at) {
      const Index i = at % m;
      const Index j = at / m;
      plain(i, j) = i >= j ? column(i - j) : row(j - i);
      rescaled(i, j) = left(i) * plain(i, j) * right(j);
    }
    const Toeplitz toeplitz(column, row);
    terms.emplace_back(left, toeplitz, right);
    total += rescaled;
    if (term > 0) continue;
    check_against(toeplitz, plain, random);
    check_against(terms.back(), rescaled, random);
  }
  check_against(RescaledToeplitzSum<Scalar>(m, n, terms), total, random);
}

TEST_CASE("Toeplitz operators match dense matrices, direct and by FFT", "[operators]") {
  using Sides = std::pair<Index, Index>;
  for (const auto& [m, n] : {Sides{0, 0}, {0, 5}, {5, 0}, {1, 1}, {1, 97}, {101, 3}, {64, 64}}) {
    REQUIRE(fastrope::detail::is_direct_product(m, n));
    check_shape<float>(m, n);
    check_shape<double>(m, n);
  }
  // 72 + 73 − 1 fills a transform of FFTW's exactly, and 73 + 73 − 1 is one too many for it. So it
  // is with 473 + 40 − 1 and 40 + 474 − 1 for the library's own.
  for (const auto& [m, n] : {Sides{65, 65}, {72, 73}, {73, 73}, {473, 40}, {40, 474}}) {
    REQUIRE_FALSE(fastrope::detail::is_direct_product(m, n));
    check_shape<float>(m, n);
    check_shape<double>(m, n);
  }
}

TEST_CASE("circulant operators match dense matrices at smooth and prime lengths", "[operators]") {
  support::Random random(5);
  for (const Index n : {0, 1, 2, 7, 64, 67, 72, 120, 512}) {
    INFO("length " << n);
    const auto column = random.uniform<float>(n, 1);
    MatrixXd dense(n, n);
    for (Index at = 0; at < n * n; ++at) dense(at % n, at / n) = column((at % n - at / n + n) % n);
    check_against(Circulant(column), dense, random);
    check_against(Circulant<double>(column), dense, random);
  }
}

TEST_CASE("operators take any dense expression, and own what they are given", "[operators]") {
  support::Random random(6);
  MatrixXd source = random.uniform(70, 70);
  const Circulant<double> circulant(source.row(3));
  const MatrixXd dense = circulant.dense();
  CHECK(max_error(dense.col(0), source.row(3).transpose()) == 0);
  const auto factors = Circulant<double>(VectorXd(source.row(3))).factorize();
  source = random.uniform(70, 70);

  const MatrixXd expected = dense.lazyProduct(source);
  const VectorXd vector = factors * source.col(2);
  CHECK(max_error(vector, expected.col(2)) < 1e-13);
  const MatrixXd flipped = source.transpose();
  CHECK(max_error(circulant * flipped.transpose(), expected) < 1e-13);
  CHECK(max_error(circulant * flipped.row(5).transpose(), expected.col(5)) < 1e-13);
  CHECK(max_error(circulant * (source + source), MatrixXd(2 * expected)) < 1e-13);
  const Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor> by_rows = source;
  CHECK(max_error(circulant * by_rows.middleCols<2>(3), expected.middleCols(3, 2)) < 1e-13);
  CHECK(max_error(circulant * source.diagonal(), circulant * VectorXd(source.diagonal())) == 0);
  const Circulant<double> one(VectorXd::Ones(1));
  CHECK(max_error(one * source.row(1), source.row(1)) == 0);
  CHECK((circulant * MatrixXd(70, 0)).rows() == 70);
  source = circulant * source;
  CHECK(max_error(source, expected) < 1e-13);
  CHECK(max_error(RescaledToeplitzSum<double>(2, 70) * vector, VectorXd::Zero(2)) == 0);
}

TEST_CASE("operators refuse bad input by name", "[operators]") {
  const VectorXd ones = VectorXd::Ones(3);
  const VectorXd two = VectorXd::Ones(2);
  const VectorXd huge = VectorXd::Constant(3, 1e300);
  VectorXd bad = ones;
  bad(2) = std::numeric_limits<double>::quiet_NaN();
  const Toeplitz toeplitz(ones, ones);
  check_throws([&] { Toeplitz(bad, ones); }, {"first_column(2)", "finite"});
  check_throws([&] { Toeplitz(ones, bad); }, {"first_row(2)", "finite"});
  check_throws([&] { Toeplitz(ones, huge); }, {"first_column(0) is 1", "equal"});
  const VectorXd nearly = VectorXd::Constant(3, 1 + 0x1p-52);
  check_throws([&] { Toeplitz(ones, nearly); }, {"is 1 and first_row(0) is 1.0000000000000002"});
  check_throws([&] { Circulant<float>{huge}; }, {"first_column(0) is inf"});
  check_throws([&] { Circulant<double>{MatrixXd(MatrixXd::Ones(2, 2))}; }, {"2 x 2", "vector"});
  check_throws([&] { Toeplitz<double>::from_generator(3, 3, ones); }, {"3 entries", "needs 5"});
  check_throws([&] { Toeplitz<double>::from_generator(-1, 5, ones); }, {"rows is -1"});
  check_throws([&] { RescaledToeplitz(two, toeplitz, ones); }, {"left has 2"});
  check_throws([&] { RescaledToeplitz(ones, toeplitz, bad); }, {"right(2)"});
  check_throws([&] { RescaledToeplitzSum<double>(3, 4, {RescaledToeplitz(toeplitz)}); },
               {"terms[0] is 3 x 3", "3 x 4"});
  check_throws([&] { static_cast<void>(toeplitz * two); }, {"x has 2 rows", "3 columns"});
  check_throws([&] { static_cast<void>(toeplitz.factorize() * bad); }, {"x(2)", "finite"});
  check_throws([&] { static_cast<void>(Toeplitz(huge, huge) * huge); }, {"overflows"});
}

TEST_CASE("the host's arithmetic changes no bit of a product", "[operators]") {
  using support::in_host_arithmetic;
  support::Random random(7);
  for (const Index n : {9, 72}) {
    const MatrixXd entries = random.uniform(n, 1);
    const Eigen::MatrixXf x = random.uniform<float>(n, 2, 1e-39);  // These are subnormal.
    const auto make = [&] {
      const Toeplitz<float> toeplitz = Circulant<float>(entries).toeplitz();
      const RescaledToeplitz<float> term(entries, toeplitz, entries);
      const RescaledToeplitz<float> plain(Toeplitz<float>(entries, entries));
      return RescaledToeplitzSum<float>(n, n, {term, plain});
    };
    const auto same_in_host = [](const auto& call) {
      fastrope::release_fft_plans();
      const Eigen::MatrixXf found = in_host_arithmetic(call);
      fastrope::release_fft_plans();
      return max_error(found, call()) == 0 && found.cwiseAbs().maxCoeff() > 0;
    };
    CHECK(same_in_host([&] { return make() * x; }));
    CHECK(same_in_host([&] { return make().factorize().transpose() * x; }));
    CHECK(same_in_host([&] { return make().dense(); }));
  }
  const VectorXd infinite = VectorXd::Constant(3, HUGE_VAL);
  const VectorXd huge = VectorXd::Constant(3, 1e300);
  check_throws([&] { in_host_arithmetic([&] { Circulant<double>{infinite}; }); }, {"is inf"});
  check_throws([&] { in_host_arithmetic([&] { return Circulant(huge) * huge; }); }, {"overflows"});
}

}  // namespace test_operators

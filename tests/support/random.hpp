// Seeded matrices that are the same with every standard library, and the distance between two.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>

namespace support {

using Eigen::Index;

template <class Scalar>
using Matrix = Eigen::Matrix<Scalar, Eigen::Dynamic, Eigen::Dynamic>;

/// A 64-bit linear congruential generator with Knuth's MMIX constants; only its high bits are used.
class Random {
 public:
  explicit Random(std::uint64_t seed) : state_((seed + 1) * 0x9E3779B97F4A7C15ULL) {}

  /// Uniform on (0, 1).
  double unit() {
    state_ = state_ * 6364136223846793005ULL + 1442695040888963407ULL;
    return (static_cast<double>(state_ >> 12) + 0.5) * 0x1p-52;
  }

  /// Uniform on low, …, high.
  Index integer(Index low, Index high) {
    return low + static_cast<Index>(unit() * static_cast<double>(high - low + 1));
  }

  template <class Scalar = double>
  Matrix<Scalar> uniform(Index rows, Index cols, double half_width = 1) {
    Matrix<Scalar> matrix(rows, cols);
    for (Index at = 0; at < matrix.size(); ++at) {
      matrix(at) = static_cast<Scalar>(half_width * (2 * unit() - 1));
    }
    return matrix;
  }

  template <class Scalar = double>
  Matrix<Scalar> normal(Index rows, Index cols, double sigma = 1) {
    Matrix<Scalar> matrix(rows, cols);
    for (Index at = 0; at < matrix.size(); ++at) {
      const double radius = sigma * std::sqrt(-2 * std::log(unit()));
      matrix(at) = static_cast<Scalar>(radius * std::cos(6.283185307179586 * unit()));
    }
    return matrix;
  }

 private:
  std::uint64_t state_;
};

/// The largest |a − b|. Infinite if the shapes differ or there is a NaN.
template <class A, class B>
double max_error(const Eigen::DenseBase<A>& first, const Eigen::DenseBase<B>& second) {
  constexpr double infinite = std::numeric_limits<double>::infinity();
  const auto& a = first.derived().eval();
  const auto& b = second.derived().eval();
  if (a.rows() != b.rows() || a.cols() != b.cols()) return infinite;
  double largest = 0;
  for (Index j = 0; j < a.cols(); ++j) {
    for (Index i = 0; i < a.rows(); ++i) {
      const auto x = static_cast<double>(a(i, j));
      const auto y = static_cast<double>(b(i, j));
      if (std::isnan(x) || std::isnan(y)) return infinite;
      if (x != y) largest = std::max(largest, std::abs(x - y));
    }
  }
  return largest;
}

}  // namespace support

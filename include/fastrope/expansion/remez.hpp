// Remez's exchange for the polynomial of least relative error against exp(Ry) on [−1, 1].
//
// Nothing rests on its convergence: the result is certified afterwards.
#pragma once

#include <cmath>
#include <utility>
#include <vector>

#include "fastrope/expansion/certify.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Estimates the relative error of the minimax polynomial of degree g as 2(R/2)^(g+1)/(g+1)!. The
/// estimate is close wherever the error is small.
inline double minimax_error_estimate(double radius, int degree) {
  double error = 2;
  for (int k = 1; k <= degree + 1; ++k) error *= radius / (2 * k);
  return error;
}

/// Solves p(y_i) · exp(−R y_i) − 1 = ±E for p and E, with alternating signs at the g + 2 points.
inline WidePolynomial level_error(const std::vector<Wide>& points, Wide radius) {
  const std::size_t size = points.size();
  std::vector<std::vector<Wide>> rows(size, std::vector<Wide>(size + 1, 1));
  for (std::size_t i = 0; i < size; ++i) {
    rows[i][0] = std::exp(-radius * points[i]);
    for (std::size_t k = 1; k + 1 < size; ++k) rows[i][k] = rows[i][k - 1] * points[i];
    rows[i][size - 1] = i % 2 == 0 ? 1 : -1;
  }
  for (std::size_t k = 0; k < size; ++k) {
    for (std::size_t i = k + 1; i < size; ++i) {
      if (std::abs(rows[i][k]) > std::abs(rows[k][k])) rows[i].swap(rows[k]);
    }
    for (std::size_t i = k + 1; i < size; ++i) {
      const Wide factor = rows[i][k] / rows[k][k];
      for (std::size_t j = k; j <= size; ++j) rows[i][j] -= factor * rows[k][j];
    }
  }
  WidePolynomial p(size);
  for (std::size_t k = size; k-- > 0;) {
    p[k] = rows[k][size];
    for (std::size_t j = k + 1; j < size; ++j) p[k] -= rows[k][j] * p[j];
    p[k] /= rows[k][k];
  }
  p.pop_back();
  return p;
}

inline std::vector<Wide> chebyshev_extrema(std::size_t intervals) {
  std::vector<Wide> points(intervals + 1);
  for (std::size_t i = 0; i <= intervals; ++i) {
    points[i] = -std::cos(
        static_cast<double>(wide_pi * static_cast<Wide>(i) / static_cast<Wide>(intervals)));
  }
  return points;
}

/// Returns the extrema of p · exp(−Ry). They are both ends of the interval, and those roots of p′ −
/// Rp that `grid` separates.
inline std::vector<Wide> error_extrema(const WidePolynomial& p, Wide radius,
                                       const std::vector<Wide>& grid) {
  WidePolynomial slope(p.size());
  for (std::size_t k = 0; k < p.size(); ++k) {
    slope[k] = (k + 1 < p.size() ? static_cast<Wide>(k + 1) * p[k + 1] : 0) - radius * p[k];
  }
  std::vector<Wide> points{-1};
  bool rising = horner(slope, grid[0]) > 0;
  for (std::size_t i = 1; i < grid.size(); ++i) {
    if ((horner(slope, grid[i]) > 0) == rising) continue;
    Wide low = grid[i - 1];
    Wide high = grid[i];
    for (int step = 0; step < 8; ++step) {
      const Wide middle = (low + high) / 2;
      ((horner(slope, middle) > 0) == rising ? low : high) = middle;
    }
    points.push_back((low + high) / 2);
    rising = !rising;
  }
  points.push_back(1);
  return points;
}

inline WidePolynomial remez(Wide radius, int degree) {
  std::vector<Wide> points = chebyshev_extrema(to_size(degree + 1));
  const std::vector<Wide> grid = chebyshev_extrema(8 * points.size());
  WidePolynomial p = level_error(points, radius);
  for (int round = 0; round < 24; ++round) {
    std::vector<Wide> extrema = error_extrema(p, radius, grid);
    // Another count of extrema means that the error is down to rounding noise.
    if (extrema.size() != points.size() || extrema == points) break;
    points = std::move(extrema);
    p = level_error(points, radius);
  }
  return p;
}

}  // namespace fastrope::FASTROPE_DETAIL

// One head's input, with the definition of attention written out apart from the library's.
#pragma once

#include <cmath>
#include <limits>
#include <optional>
#include <utility>
#include <vector>

#include "fastrope/attention/rope_attention.hpp"
#include "support/random.hpp"

namespace support {

inline constexpr double infinity = std::numeric_limits<double>::infinity();
inline constexpr double not_a_number = std::numeric_limits<double>::quiet_NaN();

inline std::vector<fastrope::InstructionSet> instruction_sets() {
  using Set = fastrope::InstructionSet;
  std::vector<Set> sets;
  for (const Set set : {Set::portable, Set::avx2, Set::avx512}) {
    if (is_supported(set)) sets.push_back(set);
  }
  return sets;
}

/// Row j turned to positions[j], or to first + j if there are none.
inline Eigen::MatrixXd turned(Eigen::MatrixXd tokens, const fastrope::Rotary& rope, Index first = 0,
                              const std::vector<Index>& positions = {}) {
  const Index pairs = rope.size() / 2;
  const bool interleaved = rope.pairing() == fastrope::Pairing::interleaved;
  for (Index j = 0; j < tokens.rows(); ++j) {
    const Index position = positions.empty() ? first + j : positions[static_cast<std::size_t>(j)];
    for (Index p = 0; p < pairs; ++p) {
      const long double angle =
          static_cast<long double>(position) * rope.frequencies()[static_cast<std::size_t>(p)];
      const auto reduced =
          static_cast<double>(std::remainder(angle, 6.283185307179586476925286766559L));
      double& x = tokens(j, interleaved ? 2 * p : p);
      double& y = tokens(j, interleaved ? 2 * p + 1 : p + pairs);
      const double before = x;
      x = rope.attention_factor() * (before * std::cos(reduced) - y * std::sin(reduced));
      y = rope.attention_factor() * (before * std::sin(reduced) + y * std::cos(reduced));
    }
  }
  return tokens;
}

/// The first, middle and last `each` rows, or all of them if there are few.
inline std::vector<Index> some_rows(Index rows, Index each) {
  std::vector<Index> sample;
  for (Index i = 0; i < rows; ++i) {
    if (i < each || i >= rows - each || (i >= rows / 2 && i < rows / 2 + each)) sample.push_back(i);
  }
  return sample;
}

/// What the definition gives for some rows.
struct Expected {
  std::vector<Index> rows;
  Eigen::MatrixXd output;
  Eigen::VectorXd log_sum_exp;
  double averaging_error = 0;  // of the plain mean of the values that each row sees

  /// `all` has every row.
  double error_of(const Eigen::MatrixXd& all) const {
    return max_error(all(rows, Eigen::indexing::all), output);
  }
  double log_error_of(const Eigen::VectorXd& all) const {
    return max_error(all(rows), log_sum_exp);
  }
};

struct Problem {
  Eigen::MatrixXd q;
  Eigen::MatrixXd k;
  Eigen::MatrixXd v;
  fastrope::Rotary rope;
  std::optional<fastrope::RelativeWeights<double>> general;
  fastrope::Options options;
  Eigen::MatrixXd masks;       // what the two masks of `options` add to the logits, if it has any
  Index head = 0;              // for the bias and the sink
  std::vector<Index> extents;  // of the grid, if the bias is on one

  /// Q and K uniform on ±size. Every entry is a float, so both precisions get the same problem.
  Problem(Random& random, Index m, Index n, Index d, Index dv, double size = 1)
      : q(random.uniform<float>(m, d, size).cast<double>()),
        k(random.uniform<float>(n, d, size).cast<double>()),
        v(n, dv),
        rope(d / 2 * 2, fastrope::Pairing::interleaved) {
    follow_keys();
  }

  /// V becomes the signs of the turned K, which puts the output far from the plain mean.
  void follow_keys() {
    const Eigen::MatrixXd keys = general ? k : turned(k, rope);
    for (Index c = 0; c < v.cols(); ++c) {
      for (Index j = 0; j < v.rows(); ++j) v(j, c) = keys(j, c % k.cols()) < 0 ? -1 : 1;
    }
  }

  /// Weights of 1/2 ± 1/4 on the diagonal and ±1/4 off it, for every lag up to `reach`.
  void use_general(Random& random, const fastrope::Support& entries, Index reach) {
    Eigen::MatrixXd table =
        random.uniform<float>(2 * reach + 1, static_cast<Index>(entries.size()), 0.25)
            .cast<double>();
    Index s = 0;
    for (const auto& [a, b] : entries) table.col(s++).array() += a == b ? 0.5 : 0;
    general.emplace(q.cols(), entries, -reach, table);
    follow_keys();
  }

  void round_to_float() {
    for (Eigen::MatrixXd* matrix : {&q, &k, &v}) *matrix = matrix->cast<float>().cast<double>();
  }

  template <class Scalar>
  fastrope::Result<double> run(fastrope::Method method) const {
    fastrope::Options asked = options;
    asked.method = method;
    const auto with = [&](const auto& weights) {
      return fastrope::rope_attention(q.cast<Scalar>(), k.cast<Scalar>(), v.cast<Scalar>(), weights,
                                      asked);
    };
    const fastrope::Result<Scalar> result = general ? with(*general) : with(rope);
    return {result.output.template cast<double>(), result.report, result.log_sum_exp};
  }

  fastrope::Result<double> run(fastrope::Method method, bool in_float) const {
    return in_float ? run<float>(method) : run<double>(method);
  }

  Expected expected() const { return expected(some_rows(q.rows(), q.rows())); }

  Expected expected(std::vector<Index> rows) const {
    const Index n = options.key_lengths.empty() ? k.rows() : options.key_lengths.front();
    const Index offset = options.query_offset.value_or(n - q.rows());
    const Eigen::MatrixXd queries = general ? q : turned(q, rope, offset, options.query_positions);
    const Eigen::MatrixXd keys =
        general || options.keys_rotated ? k : turned(k, rope, 0, options.key_positions);
    const auto count = static_cast<Index>(rows.size());
    Expected result{std::move(rows), Eigen::MatrixXd::Zero(count, v.cols()),
                    Eigen::VectorXd(count)};
    for (Index r = 0; r < count; ++r) {
      const Index i = result.rows[static_cast<std::size_t>(r)];
      Eigen::VectorXd logits(n);
      for (Index j = 0; j < n; ++j) logits(j) = logit(queries, keys, i, j, i + offset - j);
      softmax(logits, r, result);
    }
    return result;
  }

 private:
  double logit(const Eigen::MatrixXd& queries, const Eigen::MatrixXd& keys, Index i, Index j,
               Index lag) const {
    const double masked = masks.size() > 0 ? masks(i, j) : 0;
    if ((options.causal && lag < 0) || lag > options.left_window.value_or(lag) ||
        -lag > options.right_window.value_or(-lag) || masked == -infinity)
      return -infinity;
    double x = 0;
    if (general) {
      Index s = 0;
      for (const auto& [a, b] : general->support())
        x += queries(i, a) * general->table()(lag - general->first_lag(), s++) * keys(j, b);
    } else {
      for (Index c = 0; c < q.cols(); ++c) x += queries(i, c) * keys(j, c);
    }
    x *= options.scale.value_or(1 / std::sqrt(static_cast<double>(q.cols())));
    if (options.soft_cap) x = *options.soft_cap * std::tanh(x / *options.soft_cap);
    return x + masked +
           (options.lag_bias ? (*options.lag_bias)(head, extents.empty() ? lag : lag_on_grid(i, j))
                             : 0);
  }

  /// The table's row for the offset of two cells, less its middle row.
  Index lag_on_grid(Index i, Index j) const {
    Index lag = 0;
    Index stride = 1;
    for (auto extent = extents.rbegin(); extent != extents.rend(); ++extent) {
      lag += stride * (i % *extent - j % *extent);
      stride *= 2 * *extent - 1;
      i /= *extent;
      j /= *extent;
    }
    return lag;
  }

  void softmax(Eigen::VectorXd& logits, Index r, Expected& result) const {
    const double sink = options.sink_logits.empty()
                            ? -infinity
                            : options.sink_logits[static_cast<std::size_t>(head)];
    std::vector<Index> seen;
    double largest = sink;
    for (Index j = 0; j < logits.size(); ++j) {
      if (logits(j) != -infinity) seen.push_back(j);
      largest = std::max(largest, logits(j));
    }
    result.log_sum_exp(r) = sink;
    if (seen.empty()) return;
    long double sum = std::exp(sink - largest);
    for (const Index j : seen) sum += logits(j) = std::exp(logits(j) - largest);
    result.log_sum_exp(r) = largest + std::log(static_cast<double>(sum));
    for (Index c = 0; c < v.cols(); ++c) {
      long double total = 0;
      double plain = 0;
      for (const Index j : seen) {
        total += static_cast<long double>(logits(j)) * v(j, c);
        plain += v(j, c);
      }
      result.output(r, c) = static_cast<double>(total / sum);
      result.averaging_error =
          std::max(result.averaging_error,
                   std::abs(plain / static_cast<double>(seen.size()) - result.output(r, c)));
    }
  }
};

/// The support of RoPE: 2 × 2 blocks down the diagonal.
inline fastrope::Support blocks(Index d) {
  fastrope::Support entries;
  for (Index s = 0; s < 2 * d; ++s) entries.emplace_back(s / 2, s / 4 * 2 + s % 2);
  return entries;
}

/// For d = 3: a chain through all coordinates that is not symmetric.
inline fastrope::Support chain() {
  return {{0, 0}, {0, 1}, {2, 1}, {1, 2}, {2, 2}};
}

}  // namespace support

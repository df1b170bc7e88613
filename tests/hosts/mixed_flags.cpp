// One of the two files of a header-only program that mixed_flags.sh builds with different flags.
// Each uses every operator, and attention with a toolkit of its own.
#include <cmath>
#include <cstdio>

#include "fastrope/fastrope.hpp"

// The weights are made in the first file.
bool first_file_is_right(const fastrope::RelativeWeights<double>& weights);
bool second_file_is_right(const fastrope::RelativeWeights<double>& weights);

namespace {

using fastrope::Index;

template <class Matrix>
bool is_all(const Matrix& matrix, double expected) {
  bool right = matrix.size() > 0;
  for (Index at = 0; at < matrix.size(); ++at)
    right = right && std::abs(matrix.data()[at] - expected) < 1e-9;
  return right;
}

bool is_right_at(Index n) {
  const auto size = static_cast<double>(n);
  const auto ones = Eigen::VectorXd::Ones(n);
  const auto columns = Eigen::MatrixXd::Ones(n, 2);
  const fastrope::Toeplitz<double> toeplitz(ones, ones);
  const fastrope::Circulant<double> circulant(ones);
  const auto sum = fastrope::RescaledToeplitz(2.0 * toeplitz) + hadamard(circulant, toeplitz);
  const fastrope::BlockToeplitz<double> block({1, 1, n, n, 1 - n, n - 1},
                                              [n](Index, Index, double* generator) {
                                                std::fill_n(generator, 2 * n - 1, 1.0);
                                                return true;
                                              });
  return is_all(circulant.transpose() * ones, size) && is_all(sum.dense(), 3) &&
         is_all(sum.factorize().transpose() * columns, 3 * size) && is_all(block * ones, size) &&
         is_all(block.multiply(columns).values, size) && is_all(block.dense(), 1);
}

/// Two keys, whose logits are 0 and log 3, share a row as 1 to 3.
bool attention_is_right(const fastrope::RelativeWeights<double>& weights) {
#ifdef SECOND_FILE
  constexpr auto set = fastrope::InstructionSet::avx2;
#else
  constexpr auto set = fastrope::InstructionSet::portable;
#endif
  const Eigen::Vector2d queries(std::log(3.0), std::log(3.0));
  const Eigen::Vector2d keys(0, 1);
  fastrope::Options options;
  options.log_sum_exp = true;
  const auto result = rope_attention(fastrope::toolkit<fastrope::Method::tiled, set>, queries, keys,
                                     keys, fastrope::Rotary::none(), options);
  // NOLINTNEXTLINE(performance-unnecessary-copy-initialization): the copy is what is tested
  const fastrope::RelativeWeights<double> copy = weights;
  return is_all(result.output, 0.75) && is_all(result.log_sum_exp, std::log(4.0)) &&
         result.report.instruction_set == set && is_all(copy.table(), 1);
}

bool is_right(const fastrope::RelativeWeights<double>& weights) {
  bool right = attention_is_right(weights);
  for (Index n = 1; n < 150; n += 7) right = right && is_right_at(n);
  return right;
}

}  // namespace

#ifdef SECOND_FILE
bool second_file_is_right(const fastrope::RelativeWeights<double>& weights) {
  return is_right(weights);
}
#else
bool first_file_is_right(const fastrope::RelativeWeights<double>& weights) {
  return is_right(weights);
}

int main() {
  const fastrope::RelativeWeights<double> weights(1, {{0, 0}}, -1, Eigen::Vector3d::Ones());
  const bool right =
      first_file_is_right(weights) && second_file_is_right(weights) && first_file_is_right(weights);
  std::puts(right ? "Both files are right" : "A result is wrong");
  return right ? 0 : 1;
}
#endif

// Merging parts whose outputs, log-sum-exps and bounds are set here, so that the answer is known.
#include <Eigen/Core>
#include <cmath>
#include <limits>

#include "fastrope/attention/rope_attention.hpp"
#include "support/catch.hpp"

namespace test_merge {

using fastrope::BatchResult;
using fastrope::Result;
using fastrope::view_of;
using support::check_throws;

constexpr double infinity = std::numeric_limits<double>::infinity();
constexpr double not_a_number = std::numeric_limits<double>::quiet_NaN();
constexpr auto lowest_float = static_cast<double>(std::numeric_limits<float>::lowest());

/// One row of one entry.
Result<double> part(double value, double log_sum_exp) {
  Result<double> result;
  result.output.setConstant(1, 1, value);
  result.log_sum_exp.setConstant(1, log_sum_exp);
  return result;
}

/// The result over `keys` keys of one value, all with a logit of the lowest float.
Result<double> masked_part(double value, double keys) {
  Result<double> result = part(value, lowest_float);
  result.log_sum_exp_residual.setConstant(1, std::log(keys));
  return result;
}

TEST_CASE("rows under the lowest float merge by their residuals", "[merge]") {
  const Result<double> four = merge_attention(masked_part(0, 3), masked_part(1, 1));
  CHECK(std::abs(four.output(0) - 0.25) < 1e-15);
  CHECK(four.log_sum_exp(0) == lowest_float);
  CHECK(std::abs(four.log_sum_exp_residual(0) - std::log(4.0)) < 1e-15);
  CHECK(std::abs(merge_attention(masked_part(2, 6), four).output(0) - 1.3) < 1e-15);
  CHECK(std::abs(merge_attention(part(1, lowest_float), four).output(0) - 0.4) < 1e-15);

  const Result<double> seen = merge_attention(four, part(7, -3));
  CHECK(seen.output(0) == 7);
  CHECK(seen.log_sum_exp(0) == -3);
  CHECK(seen.log_sum_exp_residual(0) == 0);
}

TEST_CASE("a merge keeps what its own rounding loses", "[merge]") {
  Result<double> all = part(0, -1e15);  // whose last place is 1/8
  for (int key = 1; key < 100; ++key) all = merge_attention(all, part(key, -1e15));
  CHECK(std::abs(all.output(0) - 49.5) < 1e-12);
  CHECK(std::abs(all.log_sum_exp(0) + 1e15 + all.log_sum_exp_residual(0) - std::log(100.0)) <
        1e-13);
}

TEST_CASE("a residual that cannot belong to its log-sum-exp is ignored", "[merge]") {
  Result<double> changed = masked_part(0, 3);
  const double log_sum_exp = GENERATE(0.0, 2.0);
  changed.log_sum_exp(0) = log_sum_exp;
  CHECK(merge_attention(changed, part(1, log_sum_exp)).output(0) == 0.5);
  changed.log_sum_exp_residual(0) = not_a_number;
  CHECK(merge_attention(changed, part(1, log_sum_exp)).output(0) == 0.5);
  changed = part(0, lowest_float);
  changed.log_sum_exp_residual.setOnes(2);
  CHECK(merge_attention(changed, part(1, lowest_float)).output(0) == 0.5);
}

TEST_CASE("a row without keys contributes nothing, whatever it holds", "[merge]") {
  const Result<double> empty = part(GENERATE(not_a_number, infinity, 1e300), -infinity);
  for (const Result<double>& merged :
       {merge_attention(empty, masked_part(5, 3)), merge_attention(masked_part(5, 3), empty)}) {
    CHECK(merged.output(0) == 5);
    CHECK(merged.log_sum_exp(0) == lowest_float);
    CHECK(merged.log_sum_exp_residual(0) == std::log(3.0));
  }
  CHECK(merge_attention(empty, part(5, 0)).report.rounding_bound < 1e-14);
  const Result<double> none = merge_attention(empty, empty);
  CHECK(none.output(0) == 0);
  CHECK(none.log_sum_exp(0) == -infinity);
}

TEST_CASE("a merge refuses what is not finite or does not fit, and writes nothing", "[merge]") {
  Eigen::Matrix<Eigen::half, 2, 1> output(Eigen::half(1), Eigen::half(2));
  Eigen::Vector2f other(3, 1e6F);
  BatchResult result;
  result.reports.resize(1);
  result.log_sum_exp.setZero(2);
  const BatchResult other_result = result;
  const auto merge = [&] {
    merge_batched_attention(view_of(output), result, view_of(other), other_result);
  };
  check_throws(merge, {"output(1, 0)", "merges to 500001", "half", "65504"});
  other(1) = std::numeric_limits<float>::quiet_NaN();
  check_throws(merge, {"other_output(1, 0)", "nan; it must be finite"});
  other(1) = 119998;  // past the largest half, though the mean is not
  output(1) = Eigen::half(std::numeric_limits<float>::infinity());
  check_throws(merge, {": output(1, 0)", "is inf; it must be finite"});
  CHECK(static_cast<float>(output(0)) == 1);
  CHECK(result.log_sum_exp(0) == 0);
  CHECK(result.log_sum_exp_residual.size() == 0);
  CHECK(result.reports[0].reason.empty());

  output(1) = Eigen::half(2);
  merge();
  CHECK(static_cast<float>(output(0)) == 2);
  CHECK(static_cast<float>(output(1)) == 60000);
  CHECK(std::abs(result.log_sum_exp(1) - std::log(2.0)) < 1e-15);
}

TEST_CASE("a packed step without sequences merges", "[merge]") {
  const fastrope::TensorView nothing(static_cast<float*>(nullptr), {1, 2, 0, 4},
                                     fastrope::Layout::heads_first);
  fastrope::Options options;
  options.query_starts = options.key_starts = {0};
  options.log_sum_exp = true;
  BatchResult result = fastrope::batched_rope_attention(nothing, nothing, nothing, nothing,
                                                        fastrope::Rotary::none(), options);
  const BatchResult other = result;
  fastrope::merge_batched_attention(nothing, result, nothing, other);
  CHECK(result.reports.empty());
}

TEST_CASE("the largest doubles merge without overflow", "[merge]") {
  constexpr double largest = std::numeric_limits<double>::max();
  CHECK(merge_attention(part(largest, 0), part(largest, 0.3)).output(0) == largest);
  const Result<double> opposite = merge_attention(part(largest, 0), part(-largest, 0));
  CHECK(opposite.output(0) == 0);
  CHECK(std::isfinite(opposite.report.rounding_bound));
}

TEST_CASE("a merged bound covers parts that are as wrong as their bounds allow", "[merge]") {
  // The true parts are 0 and 8 with equal shares, and every error pushes the result above 4.
  constexpr double rounding = 1e-3;
  Result<double> exact = part(rounding, -rounding);
  exact.report.rounding_bound = rounding;
  constexpr double error = 1e-4;
  Result<double> other = part(8 + error, error);
  const bool is_approximate = GENERATE(false, true);
  (is_approximate ? other.report.error_bound : other.report.rounding_bound) = error;

  for (const Result<double>& merged :
       {merge_attention(exact, other), merge_attention(other, exact)}) {
    const fastrope::Report& report = merged.report;
    CHECK((is_approximate ? report.rounding_bound : report.error_bound) == 0);
    const double bound = is_approximate ? report.error_bound : report.rounding_bound;
    CHECK(merged.output(0) - 4 <= bound);
    CHECK(merged.output(0) - 4 > 0.8 * bound);
  }
}

TEST_CASE("a merged bound covers the merge's own rounding", "[merge]") {
  Eigen::Matrix<Eigen::half, 1, 1> output(Eigen::half(2048));
  const Eigen::Matrix<Eigen::half, 1, 1> other(Eigen::half(2050));
  BatchResult result;
  result.reports.resize(1);
  result.log_sum_exp.setZero(1);
  merge_batched_attention(view_of(output), result, view_of(other), result);
  CHECK(std::abs(static_cast<float>(output(0)) - 2049) == 1);
  CHECK(result.reports[0].rounding_bound >= 1);
  CHECK(result.reports[0].rounding_bound < 1.1);
}

}  // namespace test_merge

// The kernels that read a cache where it is stored, for each number of rows and each element type.
#include "support/catch.hpp"
#include "support/problem.hpp"
#include "support/tensor.hpp"

namespace test_decoding {

using Eigen::MatrixXd;
using fastrope::ElementType, fastrope::Index, fastrope::Method, fastrope::Report;
using support::AnyTensor, support::Problem;

/// Leaves in `tokens` what was stored.
AnyTensor stored(MatrixXd& tokens, ElementType type) {
  AnyTensor tensor(type, {1, 1, tokens.rows(), tokens.cols()});
  for (Index j = 0; j < tokens.rows(); ++j) tensor.put(0, 0, j, tokens, j);
  return tensor;
}

/// Runs the problem on a cache of this type, and holds the output to the bound that is reported.
Report check_step(Problem& problem, ElementType type) {
  AnyTensor q = stored(problem.q, ElementType::float32);
  AnyTensor k = stored(problem.k, type);
  AnyTensor v = stored(problem.v, type);
  Eigen::MatrixXf output(problem.q.rows(), problem.v.cols());
  Report report = batched_rope_attention(q.view(), k.view(), v.view(), fastrope::view_of(output),
                                         problem.rope, problem.options)
                      .reports.front();
  const support::Expected expected = problem.expected();
  CHECK(expected.averaging_error > 0.1);
  CHECK(expected.error_of(output.cast<double>()) <= std::max(report.error_bound, 1e-5));
  return report;
}

constexpr ElementType cache_types[] = {ElementType::float32, ElementType::float16,
                                       ElementType::bfloat16, ElementType::q8_0};

TEST_CASE("a step reads any cache in place, and measures all of it", "[kernels]") {
  support::Random random(3);
  for (const fastrope::InstructionSet set : support::instruction_sets()) {
    for (const ElementType type : cache_types) {
      for (const Index m : {1, 2, 3, 4, 5}) {
        // The width is that of every kind of register tile together.
        const Index dv = type == ElementType::q8_0 ? 96 : 208;
        Problem problem(random, m, 257 + random.integer(1, 90), 64, dv, 2);
        problem.rope = fastrope::Rotary::none();
        problem.follow_keys();
        problem.options.instruction_set = set;
        CAPTURE(to_string(set), type, m);
        const Report plain = check_step(problem, type);

        problem.v(random.integer(0, problem.v.rows() - 1), random.integer(0, dv - 1)) = -4;
        CHECK(std::abs(check_step(problem, type).rounding_bound / plain.rounding_bound - 4) < 0.01);
        problem.k.row(problem.k.rows() - 1).setConstant(-4);
        CHECK(check_step(problem, type).logit_bound > 2 * plain.logit_bound);
      }
    }
  }
}

TEST_CASE("a step that drops keys weighs the rest in place", "[kernels]") {
  support::Random random(4);
  for (const fastrope::InstructionSet set : support::instruction_sets()) {
    for (const ElementType type : cache_types) {
      for (const Index m : {1, 3, 6}) {
        Problem problem(random, m, 1500, 32, 64, 4);
        problem.rope = fastrope::Rotary::none();
        problem.follow_keys();
        problem.options = {/*causal=*/true, /*tolerance=*/0.05, Method::sparse};
        problem.options.value_bound = 1.001;  // less than a block's scale times 128
        problem.options.instruction_set = set;
        CAPTURE(to_string(set), type, m);
        const Report report = check_step(problem, type);
        CHECK((report.kept_share < 0.8 && report.error_bound <= 0.05));
      }
    }
  }
}

}  // namespace test_decoding

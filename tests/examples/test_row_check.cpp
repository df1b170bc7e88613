// The check behind attend --check.
#include <cmath>
#include <vector>

#include "../examples/support/row_check.hpp"
#include "support/catch.hpp"
#include "support/random.hpp"

namespace test_row_check {

using example::Index;
using Rows = std::vector<Index>;

TEST_CASE("row check: the sample is spread out and includes the ends", "[examples][row_check]") {
  CHECK(example::sample_rows(101, 0).empty());
  CHECK(example::sample_rows(101, 1) == Rows{100});
  CHECK(example::sample_rows(101, 5) == Rows{0, 25, 50, 75, 100});
  CHECK(example::sample_rows(3, 99) == Rows{0, 1, 2});
}

TEST_CASE("row check: a wrong entry fails its own head alone", "[examples][row_check]") {
  support::Random random(1);
  const auto array = [&](Index heads, Index tokens) {
    const Eigen::MatrixXf x = random.normal<float>(2 * tokens * heads, 4);
    return example::NpyArray{{2, tokens, heads, 4},
                             std::vector<float>(x.data(), x.data() + x.size())};
  };
  const fastrope::Layout layout = fastrope::Layout::tokens_first;
  example::AttentionArrays arrays{array(2, 5), array(1, 9), array(1, 9), array(2, 5), layout};
  const fastrope::Rotary rope(4, fastrope::Pairing::half_split);
  fastrope::Options options;
  options.causal = true;
  const fastrope::BatchResult result = fastrope::batched_rope_attention(
      arrays.Q.view(layout), arrays.K.view(layout), arrays.V.view(layout),
      arrays.output.writable_view(layout), rope, options);

  auto& output = std::get<std::vector<float>>(arrays.output.elements);
  output[((0 * 5 + 2) * 2 + 1) * 4 + 3] += 1e-3F;
  output[((1 * 5 + 4) * 2 + 0) * 4 + 0] = std::nanf("");
  const std::vector<double> errors = example::measure_errors(arrays, rope, options, {0, 2, 4});
  const std::vector<double> allowed = example::allowed_errors(arrays, result.reports, 0);
  CHECK(errors[0] <= allowed[0]);
  CHECK(errors[1] > allowed[1]);
  CHECK(std::abs(errors[1] - 1e-3) < 1e-5);
  CHECK(std::isinf(errors[2]));
  CHECK(errors[3] <= allowed[3]);
  CHECK(example::allowed_errors(arrays, result.reports, 1e-9)[0] == 1e-9);
}

}  // namespace test_row_check

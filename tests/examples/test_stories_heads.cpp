// The attention heads of a trained model, stories260K, against their outputs in float64.
// Hidden: the data is no part of the repository. FASTROPE_STORIES_DIR names its folder.
#include <cstdlib>
#include <string>
#include <vector>

#include "../examples/support/npy.hpp"
#include "fastrope/attention/rope_attention.hpp"
#include "support/catch.hpp"
#include "support/random.hpp"

namespace test_stories_heads {

using fastrope::Index;
using fastrope::InstructionSet;

constexpr Index tokens = 257;
constexpr Index head_size = 8;

std::vector<Eigen::MatrixXd> read_heads(int layer, const char* name, Index heads) {
  const char* const folder = std::getenv("FASTROPE_STORIES_DIR");
  if (folder == nullptr) FAIL("set FASTROPE_STORIES_DIR to the folder that holds layer1_q.npy");
  const example::NpyArray array =
      example::read_npy(example::text(folder, "/layer", layer, "_", name, ".npy"));
  REQUIRE(array.shape == std::vector<Index>{heads, tokens, head_size});
  const std::vector<double> values = array.values();
  std::vector<Eigen::MatrixXd> matrices;
  for (Index head = 0; head < heads; ++head) {
    const double* const first = values.data() + head * tokens * head_size;
    matrices.emplace_back(Eigen::Map<const Eigen::MatrixXd>(first, head_size, tokens).transpose());
  }
  return matrices;
}

Eigen::MatrixXd causal_average(Eigen::MatrixXd V) {
  for (Index i = 1; i < V.rows(); ++i) V.row(i) += V.row(i - 1);
  for (Index i = 1; i < V.rows(); ++i) V.row(i) /= static_cast<double>(i + 1);
  return V;
}

TEST_CASE("stories260K's heads give their stored outputs", "[.stories]") {
  const int layer = GENERATE(1, 4);
  const auto queries = read_heads(layer, "q", 8);
  const auto keys = read_heads(layer, "k", 4);
  const auto values = read_heads(layer, "v", 4);
  const auto outputs = read_heads(layer, "output", 8);
  const fastrope::Rotary rope(head_size, fastrope::Pairing::interleaved);
  fastrope::Options options;
  options.causal = true;

  for (std::size_t head = 0; head < queries.size(); ++head) {
    CAPTURE(layer, head);
    CHECK(support::max_error(causal_average(values[head / 2]), outputs[head]) > 0.1);
    const Eigen::MatrixXf Q = queries[head].cast<float>();
    const Eigen::MatrixXf K = keys[head / 2].cast<float>();
    const Eigen::MatrixXf V = values[head / 2].cast<float>();
    for (const InstructionSet set : {InstructionSet::automatic, InstructionSet::portable,
                                     InstructionSet::avx2, InstructionSet::avx512}) {
      if (!fastrope::is_supported(set)) continue;
      options.instruction_set = set;
      for (const double tolerance : {0.0, 1e-3}) {
        CAPTURE(fastrope::to_string(set), tolerance);
        options.tolerance = tolerance;
        const fastrope::Result<float> result = fastrope::rope_attention(Q, K, V, rope, options);
        CHECK(support::max_error(result.output, outputs[head]) <= 5e-5);
        CHECK(result.report.method == fastrope::Method::tiled);
        CHECK(result.report.instruction_set ==
              (set == InstructionSet::automatic ? fastrope::best_instruction_set() : set));
      }
    }
  }
}

}  // namespace test_stories_heads

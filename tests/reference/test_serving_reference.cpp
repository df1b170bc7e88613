// Positions on several axes against transformers, and q8_0 against the gguf package.
// generate_serving.py says which of their functions made each file.
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <string>
#include <vector>

#include "../../examples/support/npy.hpp"
#include "fastrope/attention/batched.hpp"
#include "fastrope/attention/cache.hpp"
#include "fastrope/position/axes.hpp"
#include "support/catch.hpp"

namespace test_serving_reference {

using fastrope::Index, fastrope::Layout, fastrope::Pairing, fastrope::Rotary;

example::NpyArray read(const std::string& name) {
  return example::read_npy(FASTROPE_TESTS_DIR "/reference/data/" + name + ".npy");
}

double distance_from(const std::string& name, const Rotary& rope) {
  const example::NpyArray tokens = read("axes_tokens");
  const std::vector<double> expected = read("output_" + name).values();
  fastrope::Options options;
  for (const double id : read("axes_positions").values())
    options.key_positions.push_back(static_cast<Index>(id));
  options.key_positions.resize(options.key_positions.size() / 3 *
                               static_cast<std::size_t>(rope.axes()));
  options.query_positions = options.key_positions;
  std::vector<float> output(expected.size());
  batched_rope_attention(tokens.view(), tokens.view(), tokens.view(),
                         {output.data(), tokens.view().shape(), Layout::heads_first}, rope,
                         options);
  double distance = 0;
  for (std::size_t at = 0; at < output.size(); ++at)
    distance = std::max(distance, std::isnan(output[at]) ? 1 : std::abs(output[at] - expected[at]));
  return distance;
}

TEST_CASE("positions on several axes match Qwen2-VL and Qwen3-VL", "[reference]") {
  const Rotary text(32, Pairing::half_split, 100);
  CHECK(distance_from("qwen2_vl", with_sections(text, {4, 6, 6})) < 2e-5);
  CHECK(distance_from("qwen3_vl", with_interleaved_sections(text, {8, 5, 3})) < 2e-5);
  CHECK(distance_from("qwen2_vl_vision", axial_rotary(32, Pairing::half_split, 2)) < 2e-5);
  CHECK(distance_from("qwen2_vl", with_sections(text, {4, 7, 5})) > 0.01);
  CHECK(distance_from("qwen3_vl", with_interleaved_sections(text, {7, 5, 4})) > 0.01);
}

TEST_CASE("q8_0 is written and read as by gguf, byte for byte", "[reference]") {
  const example::NpyArray numbers = read("q8_0_numbers");
  const fastrope::Shape shape = numbers.view().shape();
  const std::vector<double> expected = read("q8_0_bytes").values();
  std::vector<std::uint8_t> bytes(expected.size());
  const fastrope::TensorView cache(bytes.data(), fastrope::ElementType::q8_0, shape,
                                   Layout::heads_first);
  write_to_cache(numbers.view(), {}, cache, {}, {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11},
                 Rotary::none(), {});
  CHECK(std::equal(bytes.begin(), bytes.end(), expected.begin()));

  const std::vector<double> stored = read("q8_0_stored").values();
  std::vector<double> found(stored.size());
  rotate(cache, {found.data(), shape, Layout::heads_first}, Rotary::none());
  CHECK(std::equal(found.begin(), found.end(), stored.begin()));
}

}  // namespace test_serving_reference

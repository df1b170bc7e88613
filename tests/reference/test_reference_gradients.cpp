// The backward pass against PyTorch's autograd. generate_gradients.py says how each file was made.
#include <algorithm>
#include <cmath>
#include <string>
#include <vector>

#include "../../examples/support/npy.hpp"
#include "fastrope/attention/backward.hpp"
#include "support/catch.hpp"

namespace reference_gradients {

using fastrope::Index;
using fastrope::Layout;
using fastrope::Shape;

example::NpyArray read(const std::string& name) {
  return example::read_npy(FASTROPE_TESTS_DIR "/reference/data/" + name + ".npy");
}

/// Of half the squared distance from the target, in the order of the files.
template <class Scalar>
std::vector<double> gradients(const fastrope::WeightsRef& weights, fastrope::Options options,
                              const fastrope::GradientRequest& request) {
  const example::NpyArray q = read("gradient_q");
  const example::NpyArray k = read("gradient_k");
  const example::NpyArray v = read("gradient_v");
  const std::vector<double> target = read("gradient_target").values();
  const Shape of_output{2, 4, 9, 3};
  std::vector<Scalar> output(target.size());
  const fastrope::TensorView output_view(output.data(), of_output, Layout::heads_first);
  options.log_sum_exp = true;
  const fastrope::BatchResult forward =
      batched_rope_attention(q.view(), k.view(), v.view(), output_view, weights, options);
  std::vector<Scalar> upstream = output;
  for (std::size_t at = 0; at < target.size(); ++at)
    upstream[at] -= static_cast<Scalar>(target[at]);

  const std::size_t dk_at = q.values().size();
  const std::size_t dv_at = dk_at + k.values().size();
  std::vector<Scalar> tokens(dv_at + v.values().size());
  const fastrope::BatchGradients found = batched_rope_attention_backward(
      q.view(), k.view(), v.view(), output_view, forward,
      {upstream.data(), of_output, Layout::heads_first},
      {{tokens.data(), q.view().shape(), Layout::heads_first},
       {tokens.data() + dk_at, k.view().shape(), Layout::heads_first},
       {tokens.data() + dv_at, v.view().shape(), Layout::heads_first}},
      weights, options, request);
  std::vector<double> all(tokens.begin(), tokens.end());
  for (const double d_sink : found.d_sink_logits) all.push_back(d_sink);
  for (Index at = 0; at < found.d_table.size(); ++at)
    all.push_back(found.d_table(at / found.d_table.cols(), at % found.d_table.cols()));
  return all;
}

void check(const std::string& name, const fastrope::WeightsRef& weights, fastrope::Options options,
           const fastrope::GradientRequest& request = {}) {
  const std::vector<double> expected = read("gradients_" + name).values();
  const auto error_of = [&](const std::vector<double>& found) {
    REQUIRE(found.size() == expected.size());
    double error = 0;
    for (std::size_t at = 0; at < found.size(); ++at) {
      const double difference = std::abs(found[at] - expected[at]);
      if (!(difference <= error) && !std::isnan(error)) error = difference;
    }
    return error;
  };
  for (const fastrope::Method method : {fastrope::Method::naive, fastrope::Method::tiled}) {
    CAPTURE(name, to_string(method));
    options.method = method;
    CHECK(error_of(gradients<double>(weights, options, request)) < 1e-6);  // stored as float
    CHECK(error_of(gradients<float>(weights, options, request)) < 2e-5);
  }
  options.scale = 0;  // plain averaging
  CHECK(error_of(gradients<double>(weights, options, request)) > 0.5);
}

TEST_CASE("the gradients of grouped heads are those of PyTorch") {
  const fastrope::Rotary rope(8, fastrope::Pairing::half_split);
  fastrope::Options options;
  fastrope::GradientRequest request;
  SECTION("causal") {
    options.causal = true;
    check("causal", rope, options);
  }
  SECTION("a partial rotation and a mask") {
    const example::NpyArray mask = read("gradient_additive_mask");
    options.additive_mask = mask.view();
    check("partial_masked", fastrope::Rotary(4, fastrope::Pairing::interleaved), options);
  }
  SECTION("a soft cap, a bias, a window and sinks") {
    options.causal = true;
    options.left_window = 6;
    options.soft_cap = 2;
    options.lag_bias = fastrope::LagBias::alibi(4);
    options.sink_logits = read("gradient_sinks").values();
    request.sink_logits = true;
    check("capped_sinks", rope, options, request);
  }
  SECTION("general weights") {
    const std::vector<double> entries = read("gradient_table").values();
    Eigen::MatrixXd table(22, 7);
    for (Index at = 0; at < table.size(); ++at)
      table(at / 7, at % 7) = entries[static_cast<std::size_t>(at)];
    const fastrope::Support support{{0, 0}, {0, 1}, {1, 0}, {2, 5}, {3, 3}, {7, 4}, {6, 6}};
    request.table = true;
    check("general", fastrope::RelativeWeights<double>(8, support, -8, table), options, request);
  }
}

}  // namespace reference_gradients

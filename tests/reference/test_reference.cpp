// The exact methods against outputs of PyTorch, Hugging Face transformers and ONNX. generate.py
// says which of their functions made each file, and the text files in data/ which releases.
#include <Eigen/Core>
#include <algorithm>
#include <cmath>
#include <map>
#include <string>
#include <tuple>
#include <vector>

#include "../../examples/support/npy.hpp"
#include "fastrope/attention/batched.hpp"
#include "fastrope/position/scaling.hpp"
#include "support/catch.hpp"
#include "support/random.hpp"

namespace test_reference {

using fastrope::ConstTensorView;
using fastrope::Index;
using fastrope::LagBias;
using fastrope::Layout;
using fastrope::Method;
using fastrope::Options;
using fastrope::Pairing;
using fastrope::Rotary;
using fastrope::Shape;
using fastrope::YarnScaling;

// The references are in float throughout, angles included.
constexpr double tolerance = 5e-5;
constexpr Index queries = 20;
constexpr Index keys = 150;

example::NpyArray read(const std::string& name) {
  return example::read_npy(FASTROPE_TESTS_DIR "/reference/data/" + name + ".npy");
}

std::vector<double> numbers(const std::string& name) {
  return read(name).values();
}

template <class Scalar>
struct Tensor {
  Shape shape;
  Eigen::Array<Scalar, Eigen::Dynamic, 1> values;

  ConstTensorView view() const { return {values.data(), shape, Layout::heads_first}; }
};

/// The last `tokens` tokens of the first `heads` heads of a file, or as many as it has.
/// Keeps what it has made, as every case asks for the same few inputs.
template <class Scalar>
const Tensor<Scalar>& load(const std::string& name, Index tokens = keys, Index heads = 6) {
  static std::map<std::tuple<std::string, Index, Index>, Tensor<Scalar>> loaded;
  Tensor<Scalar>& part = loaded[{name, tokens, heads}];
  if (part.values.size() > 0) return part;
  const example::NpyArray array = read(name);
  const std::vector<double> all = array.values();
  const Shape whole = array.view().shape();
  part.shape = whole;
  part.shape.heads = heads = std::min(heads, whole.heads);
  part.shape.tokens = tokens = std::min(tokens, whole.tokens);
  const Index size = tokens * whole.coordinates;
  part.values.resize(whole.batch * heads * size);
  for (Index at = 0; at < part.values.size(); ++at) {
    const Index head = at / size / heads * whole.heads + at / size % heads;
    const Index place = (head + 1) * whole.tokens * whole.coordinates - size + at % size;
    part.values(at) = static_cast<Scalar>(all[static_cast<std::size_t>(place)]);
  }
  return part;
}

/// The last `tokens` position ids of each batch entry.
std::vector<Index> positions(Index tokens) {
  const Eigen::ArrayXd& ids = load<double>("positions").values;
  std::vector<Index> last;
  for (Index at = 0; at < ids.size(); ++at) {
    if (at % keys >= keys - tokens) last.push_back(static_cast<Index>(ids(at)));
  }
  return last;
}

LagBias t5(bool bidirectional) {
  const Eigen::ArrayXd& buckets = load<double>("t5_buckets").values;
  return LagBias::t5(Eigen::Map<const Eigen::MatrixXd>(buckets.data(), 6, 32).transpose(),
                     bidirectional);
}

/// A call as most decoders make it, until a test changes it.
struct Case {
  Rotary rope{16, Pairing::half_split};
  Options options{true};
  Index heads = 6;
  bool mask = false;
  bool additive_mask = false;
  bool positions = false;

  /// Both exact methods, in both precisions, on all the queries and on the last alone.
  void check(const std::string& name) const {
    for (const Index m : {queries, Index{1}}) {
      INFO(name << ", " << m << " queries");
      const Tensor<double>& expected = load<double>("output_" + name, m);
      const Tensor<bool>& visible = load<bool>("mask", m);
      const Tensor<float>& bias = load<float>("additive_mask", m);
      Options call = options;
      if (call.query_offset) *call.query_offset += queries - m;
      if (mask) call.mask = visible.view();
      if (additive_mask) call.additive_mask = bias.view();
      if (positions) call.query_positions = test_reference::positions(m);
      if (positions) call.key_positions = test_reference::positions(keys);
      for (const Method method : {Method::naive, Method::tiled}) {
        INFO(to_string(method));
        call.method = method;
        CHECK(error<float>(call, expected) < tolerance);
        CHECK(error<double>(call, expected) < tolerance);
      }
      call.scale = 1e-30;  // plain averaging of the values that a query sees
      call.log_sum_exp = false;
      CHECK(error<double>(call, expected) > 0.2);
    }
  }

  template <class Scalar>
  double error(const Options& call, const Tensor<double>& expected) const {
    const Tensor<Scalar>& Q = load<Scalar>("q", expected.shape.tokens, heads);
    const Tensor<Scalar>& K = load<Scalar>(call.keys_rotated ? "rotated_k" : "k");
    const Tensor<Scalar>& V = load<Scalar>("v");
    std::vector<Scalar> output(static_cast<std::size_t>(expected.values.size()));
    const fastrope::BatchResult result =
        batched_rope_attention(Q.view(), K.view(), V.view(),
                               {output.data(), expected.shape, Layout::heads_first}, rope, call);
    if (call.log_sum_exp) {
      const Tensor<double>& sums = load<double>("log_sum_exp", expected.shape.tokens);
      CHECK(support::max_error(result.log_sum_exp, sums.values) < tolerance);
    }
    using Values = Eigen::Array<Scalar, Eigen::Dynamic, 1>;
    return support::max_error(Eigen::Map<Values>(output.data(), expected.values.size()),
                              expected.values);
  }
};

void check_rotary(const std::string& name, const Rotary& rope) {
  INFO(name);
  std::vector<double> actual = rope.frequencies();
  actual.push_back(rope.attention_factor());
  const std::vector<double> expected = numbers("rotary_" + name);
  REQUIRE(actual.size() == expected.size());
  for (std::size_t p = 0; p < actual.size(); ++p) {
    CHECK(std::abs(actual[p] / expected[p] - 1) < 2e-6);
  }
}

TEST_CASE("pairings and partial rotation match Llama, GPT-J, GPT-NeoX and GLM", "[reference]") {
  Case{}.check("causal");
  Case{Rotary(16, Pairing::half_split), Options{}}.check("half_split");
  Case{Rotary(16, Pairing::interleaved)}.check("interleaved");
  Case{Rotary(4, Pairing::half_split)}.check("partial_half_split");
  Case{Rotary(8, Pairing::interleaved)}.check("partial_interleaved");
}

TEST_CASE("attention under each scaling matches Hugging Face", "[reference]") {
  const Rotary rope(16, Pairing::half_split);
  Case{scaled(rope, fastrope::LinearScaling{4})}.check("linear");
  Case{scaled(rope, fastrope::DynamicNtkScaling{2, 64, keys})}.check("dynamic");
  Case{scaled(rope, YarnScaling{4, 1024})}.check("yarn");
  Case{scaled(rope, YarnScaling{4, 1024, {}, 32, 1, 1, 0.5, false})}.check("yarn_mscale");
  Case{scaled(rope, fastrope::Llama3Scaling{8, 128})}.check("llama3");
  fastrope::LongRopeScaling scaling{8, keys, keys, numbers("short_factor"), numbers("long_factor")};
  Case{scaled(rope, scaling)}.check("longrope_short");
  scaling.original_max_position_embeddings = keys - 1;
  Case{scaled(rope, scaling)}.check("longrope_long");
  Case{Rotary::from_frequencies(numbers("frequencies"), Pairing::half_split)}.check("supplied");
}

TEST_CASE("models with a rotation of their own match Hugging Face", "[reference]") {
  const Rotary rope(16, Pairing::half_split);
  Case{Rotary(8, Pairing::half_split)}.check("glm4_moe");
  Case{scaled(rope, fastrope::ProportionalScaling{0.5})}.check("supplied");
  Case{scaled(rope, fastrope::ProportionalScaling{0.3, 2})}.check("gemma4");
  Case{scaled(rope, fastrope::NtkAlphaScaling{1000})}.check("hunyuan");

  // transformers divides PhiMoE's frequencies by short_factor at every length.
  fastrope::LongRopeScaling phimoe{8, keys, keys, numbers("short_factor"), numbers("short_factor")};
  phimoe.short_mscale = 1.1;
  phimoe.long_mscale = 1.25;
  Case{scaled(rope, phimoe)}.check("phimoe_short");
  phimoe.original_max_position_embeddings = keys - 1;
  Case{scaled(rope, phimoe)}.check("phimoe_long");

  std::vector<double> backwards = rope.frequencies();
  for (double& frequency : backwards) frequency = -frequency;
  Case{Rotary::from_frequencies(backwards, Pairing::half_split)}.check("nanochat");

  std::vector<double> last_half = Rotary(8, Pairing::interleaved).frequencies();
  last_half.insert(last_half.begin(), 4, 0.0);
  Case{Rotary::from_frequencies(last_half, Pairing::interleaved)}.check("deepseek_v3");
}

TEST_CASE("RotaryEmbedding and Attention match ONNX", "[reference]") {
  Case call;
  call.positions = true;
  SECTION("without a cache, the queries start at the first key") {
    call.rope = Rotary(8, Pairing::interleaved);
    call.options.query_offset = 0;
    call.options.scale = 0.4;
    call.options.soft_cap = 3;
    call.check("onnx_no_cache");
  }
  SECTION("with past_key, they start after it") {
    call.options.causal = false;
    call.options.query_offset = 120;
    call.options.left_window = 9;
    call.options.right_window = 2;
    call.additive_mask = true;
    call.check("onnx_past");
  }
  SECTION("with nonpad_kv_seqlen, they are each entry's newest tokens") {
    call.options.key_lengths = {keys, 101};
    call.mask = true;
    call.check("onnx_nonpad");
  }
}

TEST_CASE("frequencies for long contexts match Hugging Face", "[reference]") {
  const auto rope = [](double base) { return Rotary(128, Pairing::half_split, base); };
  check_rotary("dynamic", scaled(rope(1e4), fastrope::DynamicNtkScaling{2, 4096, 10000}));
  check_rotary("yarn", scaled(rope(1e4), YarnScaling{40, 4096, {}, 32, 1, 0.707, 0.707}));
  check_rotary("yarn_untruncated",
               scaled(rope(15e4), YarnScaling{32, 4096, {}, 32, 1, 0, 0, false}));
  check_rotary("yarn_betas", scaled(rope(100), YarnScaling{8, 4096, {}, 8, 2}));
  check_rotary("llama3", scaled(rope(5e5), fastrope::Llama3Scaling{8, 8192}));
}

TEST_CASE("positions, rotated keys and log-sum-exp match PyTorch", "[reference]") {
  Case call;
  SECTION("position ids") {
    call.positions = true;
    call.check("positions");
  }
  SECTION("is_causal, which starts the queries at the first key") {
    call.options.query_offset = 0;
    call.check("top_left");
  }
  SECTION("rotated keys") {
    Tensor<double> K = load<double>("k");
    fastrope::rotate(K.view(), {K.values.data(), K.shape, Layout::heads_first}, call.rope);
    CHECK(support::max_error(K.values, load<double>("rotated_k").values) < tolerance);
    call.options.keys_rotated = true;
    call.check("causal");
  }
  SECTION("log-sum-exp") {
    call.options.log_sum_exp = true;
    call.check("causal");
  }
}

TEST_CASE("key lengths, windows and masks match PyTorch and Hugging Face", "[reference]") {
  Case call;
  call.options.causal = false;
  SECTION("key lengths") {
    call.options.key_lengths = {keys, 101};
    call.check("key_lengths");
  }
  SECTION("a decoder's sliding_window of 8") {
    call.options.causal = true;
    call.options.left_window = 7;
    call.check("sliding_window");
  }
  SECTION("an encoder's sliding_window of 7") {
    call.options.left_window = call.options.right_window = 7;
    call.check("both_windows");
  }
  SECTION("uneven windows") {
    call.options.left_window = 40;
    call.options.right_window = 3;
    call.check("uneven_windows");
  }
  SECTION("a boolean mask, with a row that sees nothing") {
    call.mask = true;
    call.check("boolean");
  }
  SECTION("an additive mask") {
    call.additive_mask = true;
    call.check("additive");
  }
}

TEST_CASE("lag biases match BLOOM and T5", "[reference]") {
  Case call{Rotary::none()};
  for (const Index heads : {4, 6}) {
    call.heads = heads;
    call.options.lag_bias = LagBias::alibi(heads);
    call.check("alibi_" + std::to_string(heads));
  }
  call.options.scale = 1;
  call.options.lag_bias = t5(false);
  call.check("t5_decoder");
  call.options.causal = false;
  call.options.lag_bias = t5(true);
  call.check("t5_encoder");
}

TEST_CASE("the soft cap matches Gemma 2, alone and with other options", "[reference]") {
  Case call;
  call.options.soft_cap = 3;
  call.check("soft_cap");
  call.rope = scaled(Rotary(8, Pairing::interleaved), YarnScaling{4, 1024, 1.25});
  call.options.key_lengths = {keys, 101};
  call.options.left_window = 29;
  call.options.lag_bias = LagBias::alibi(6);
  call.additive_mask = true;
  call.check("capped_combination");
}

TEST_CASE("sinks match gpt-oss, alone and with other options", "[reference]") {
  Case call;
  call.options.sink_logits = numbers("sink_logits");
  call.check("sinks");
  call.rope = scaled(call.rope, YarnScaling{4, 1024});
  call.options.left_window = 109;
  call.options.lag_bias = t5(false);
  call.mask = call.positions = true;
  call.check("sink_combination");
}

}  // namespace test_reference

// What each RoPE scaling does to the frequencies, and what it refuses. tests/reference compares
// the same functions with Hugging Face's.
#include <cmath>
#include <limits>
#include <vector>

#include "fastrope/position/scaling.hpp"
#include "support/catch.hpp"

namespace test_scaling {

using fastrope::DynamicNtkScaling;
using fastrope::LinearScaling;
using fastrope::Llama3Scaling;
using fastrope::LongRopeScaling;
using fastrope::NtkAlphaScaling;
using fastrope::Pairing;
using fastrope::ProportionalScaling;
using fastrope::Rotary;
using fastrope::YarnScaling;

constexpr double not_a_number = std::numeric_limits<double>::quiet_NaN();
constexpr double infinity = std::numeric_limits<double>::infinity();

bool close(double a, double b) {
  return std::abs(a - b) <= 1e-13 * std::abs(b);
}

double turns(const Rotary& rope, std::size_t pair, double tokens) {
  return tokens * rope.frequencies()[pair] / (2 * std::acos(-1.0));
}

/// Pairs that turn more than `fast` times keep their frequency, those under `slow` are slowed by
/// `factor`, the rest lie strictly between, and there are some of each.
void check_ramp(const Rotary& rope, const Rotary& result, double context, double slow, double fast,
                double factor) {
  int kept = 0;
  int slowed = 0;
  int between = 0;
  for (std::size_t p = 0; p < rope.frequencies().size(); ++p) {
    const double slowdown = rope.frequencies()[p] / result.frequencies()[p];
    if (turns(rope, p, context) > fast) {
      CHECK(slowdown == 1);
      ++kept;
    } else if (turns(rope, p, context) < slow) {
      CHECK(close(slowdown, factor));
      ++slowed;
    } else {
      CHECK((1 < slowdown && slowdown < factor));
      ++between;
    }
  }
  CHECK((kept > 0 && slowed > 0 && between > 0));
}

template <class Scaling>
void check_refused(const Scaling& scaling, std::initializer_list<const char*> phrases) {
  support::check_throws([&] { scaled(Rotary(4, Pairing::half_split), scaling); }, phrases);
}

TEST_CASE("linear scaling keeps the pairing and an earlier attention factor", "[scaling]") {
  const Rotary rope = Rotary::from_frequencies({1, -0.5, 0}, Pairing::interleaved, 1.5);
  const Rotary result = scaled(rope, LinearScaling{4});
  CHECK(result.frequencies() == std::vector<double>{0.25, -0.125, 0});
  CHECK(result.pairing() == Pairing::interleaved);
  CHECK(result.attention_factor() == 1.5);
}

TEST_CASE("dynamic NTK scaling raises the base only past the context", "[scaling]") {
  const Rotary rope(16, Pairing::half_split);
  CHECK(scaled(rope, DynamicNtkScaling{2, 100, 7}).frequencies() == rope.frequencies());
  CHECK(scaled(rope, DynamicNtkScaling{2, 100, 100}).frequencies() == rope.frequencies());
  const Rotary result = scaled(rope, DynamicNtkScaling{2, 100, 300});
  const Rotary raised(16, Pairing::half_split, 10000 * std::pow(5.0, 16.0 / 14));
  for (std::size_t p = 0; p < 8; ++p)
    CHECK(close(result.frequencies()[p], raised.frequencies()[p]));
  const Rotary one_pair(2, Pairing::half_split);
  CHECK(scaled(one_pair, DynamicNtkScaling{2, 100, 300}).frequencies() == one_pair.frequencies());
}

TEST_CASE("YaRN and Llama 3 scaling slow the pairs that turn least", "[scaling]") {
  const Rotary rope(128, Pairing::half_split, 500000);
  YarnScaling yarn{4, 8192};
  yarn.truncate = false;
  check_ramp(rope, scaled(rope, yarn), 8192, 1, 32, 4);
  check_ramp(rope, scaled(rope, Llama3Scaling{8, 8192}), 8192, 1, 4, 8);

  const Rotary step = scaled(rope, Llama3Scaling{16, 8192, 1, 1});
  for (std::size_t p = 0; p < 64; ++p) {
    CHECK(rope.frequencies()[p] / step.frequencies()[p] == (turns(rope, p, 8192) > 1 ? 1 : 16));
  }
}

TEST_CASE("YaRN infers its attention factor unless one is given", "[scaling]") {
  const Rotary rope(8, Pairing::half_split);
  YarnScaling yarn{std::exp(2.0), 64};
  CHECK(close(scaled(rope, yarn).attention_factor(), 1.2));
  yarn.mscale = 3;
  CHECK(close(scaled(rope, yarn).attention_factor(), 1.2));
  yarn.mscale_all_dim = 0.5;
  CHECK(close(scaled(rope, yarn).attention_factor(), 1.6 / 1.1));
  yarn.attention_factor = 0.75;
  CHECK(scaled(rope, yarn).attention_factor() == 0.75);
}

TEST_CASE("LongRoPE switches factors just past the original context", "[scaling]") {
  const Rotary rope = Rotary::from_frequencies({1, 0.5}, Pairing::half_split);
  LongRopeScaling scaling{8, 64, 64, {1, 2}, {4, 8}};
  CHECK(scaled(rope, scaling).frequencies() == std::vector<double>{1, 0.25});
  CHECK(close(scaled(rope, scaling).attention_factor(), std::sqrt(1.5)));
  scaling.sequence_length = 65;
  scaling.attention_factor = 2;
  CHECK(scaled(rope, scaling).frequencies() == std::vector<double>{0.25, 0.0625});
  CHECK(scaled(rope, scaling).attention_factor() == 2);
}

TEST_CASE("alpha slows the last pair by itself, and the first not at all", "[scaling]") {
  const Rotary rope = scaled(Rotary(6, Pairing::half_split, 1000), NtkAlphaScaling{4});
  CHECK(rope.frequencies()[0] == 1);
  CHECK(close(rope.frequencies()[1], 0.1 / 2));
  CHECK(close(rope.frequencies()[2], 0.01 / 4));
}

TEST_CASE("proportional RoPE keeps the whole head's exponents and stops the rest", "[scaling]") {
  const Rotary whole(8, Pairing::half_split, 16);
  CHECK(scaled(whole, ProportionalScaling{0.7, 2}).frequencies() ==
        std::vector<double>{0.5, 0.25, 0, 0});
  CHECK(scaled(whole, ProportionalScaling{}).frequencies() == whole.frequencies());
}

TEST_CASE("PhiMoE's attention factor goes by the length, and needs both members", "[scaling]") {
  const Rotary rope(4, Pairing::half_split);
  LongRopeScaling scaling{2, 8, 8, {1, 1}, {1, 1}};
  scaling.long_mscale = 1.5;
  check_refused(scaling, {"long_mscale is 1.5", "needs short_mscale"});
  scaling.short_mscale = 0;
  check_refused(scaling, {"short_mscale is 0", "> 0"});
  scaling.short_mscale = 1.25;
  CHECK(scaled(rope, scaling).attention_factor() == 1.25);
  scaling.sequence_length = 9;
  CHECK(scaled(rope, scaling).attention_factor() == 1.5);
  scaling.attention_factor = 2;
  check_refused(scaling, {"attention_factor is 2", "must not be set"});
  scaling.long_mscale.reset();
  check_refused(scaling, {"short_mscale is 1.25", "needs long_mscale"});
}

TEST_CASE("scaling plain attention leaves it plain", "[scaling]") {
  const Rotary plain(0, Pairing::half_split);
  CHECK(scaled(plain, DynamicNtkScaling{2, 8, 16}).size() == 0);
  CHECK(scaled(Rotary::none(), NtkAlphaScaling{2}).size() == 0);
  CHECK(scaled(Rotary::none(), ProportionalScaling{0.5}).size() == 0);
  CHECK(scaled(plain, YarnScaling{2, 8}).size() == 0);
  CHECK(scaled(plain, LongRopeScaling{2, 8, 16}).size() == 0);
}

TEST_CASE("a scaling names the member that breaks its rule", "[scaling]") {
  check_refused(LinearScaling{}, {"factor is 0", ">= 1"});
  check_refused(LinearScaling{not_a_number}, {"factor is", "finite"});
  check_refused(DynamicNtkScaling{0.5, 8, 8}, {"factor is 0.5"});
  check_refused(DynamicNtkScaling{2}, {"max_position_embeddings is 0"});
  check_refused(DynamicNtkScaling{2, 8}, {"sequence_length is 0"});
  check_refused(NtkAlphaScaling{}, {"alpha is 0", ">= 1"});
  check_refused(ProportionalScaling{1.5}, {"partial_rotary_factor is 1.5", "[0, 1]"});
  check_refused(ProportionalScaling{not_a_number}, {"partial_rotary_factor is"});
  check_refused(ProportionalScaling{1, 0}, {": factor is 0"});
  check_refused(YarnScaling{infinity, 8}, {"factor is inf"});
  check_refused(YarnScaling{2, -8}, {"original_max_position_embeddings is -8"});
  check_refused(YarnScaling{2, 8, -1}, {"attention_factor is -1"});
  check_refused(YarnScaling{2, 8, {}, 1, 32}, {"beta_fast is 1", ">= 32"});
  check_refused(YarnScaling{2, 8, {}, 32, 0}, {"beta_slow is 0"});
  check_refused(YarnScaling{2, 8, {}, 32, 1, -1}, {"mscale is -1"});
  check_refused(YarnScaling{2, 8, {}, 32, 1, 1, infinity}, {"mscale_all_dim is inf"});
  check_refused(Llama3Scaling{}, {"factor is 0"});
  check_refused(Llama3Scaling{8}, {"original_max_position_embeddings is 0"});
  check_refused(Llama3Scaling{8, 64, 0}, {"low_freq_factor is 0"});
  check_refused(Llama3Scaling{8, 64, 4, 1}, {"high_freq_factor is 1", ">= 4"});
  check_refused(LongRopeScaling{}, {"factor is 0"});
  check_refused(LongRopeScaling{2, 1, 8, {1, 1}, {1, 1}}, {"max_position_embeddings is 1"});
  check_refused(LongRopeScaling{2, 8, 0, {1, 1}, {1, 1}}, {"sequence_length is 0"});
  check_refused(LongRopeScaling{2, 8, 8, {1}, {1, 1}}, {"short_factor has 1", "2 rotating pairs"});
  check_refused(LongRopeScaling{2, 8, 8, {1, 1}, {1, 0}}, {"long_factor[1] is 0"});

  const Rotary supplied = Rotary::from_frequencies({1}, Pairing::half_split);
  support::check_throws([&] { scaled(supplied, YarnScaling{2, 8}); }, {"rope.base() is 0", "> 1"});
}

}  // namespace test_scaling

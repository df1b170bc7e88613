// The integer kernels of every instruction set against plain arithmetic.
#include "fastrope/detail/simd/integer_kernels.hpp"
#include "fastrope/methods/quantized/processor.hpp"
#include "support/catch.hpp"
#include "support/problem.hpp"

namespace test_integer_kernels {

using namespace fastrope::detail;
using fastrope::Index;
using Floats = Eigen::Array<float, Eigen::Dynamic, Eigen::Dynamic>;  // a kernel's row is a column
using Pairs = Eigen::Array<IntegerPair, Eigen::Dynamic, Eigen::Dynamic>;

const Kernels<float>& kernels_for(fastrope::InstructionSet set) {
  return *kernel_tools<kernel_part::integers>().kernels.in_float(set);
}

std::int64_t product_of(IntegerPair a, IntegerPair b) {
  const auto low = [](IntegerPair pair) -> std::int64_t { return static_cast<std::int16_t>(pair); };
  return low(a) * low(b) + low(a >> 16) * low(b >> 16);
}

TEST_CASE("every kernel has the same integer sums", "[kernels]") {
  constexpr Index rows = 12;
  constexpr Index depth = 5;
  support::Random random(1);
  // Step 0 takes the extremes, and the other steps are small enough for the sums to fit.
  const auto draw = [&](Index step) {
    const auto half = [&] {
      const Index number = step > 0              ? random.integer(-100, 100)
                           : random.unit() < 0.5 ? -32767
                                                 : 32767;
      return static_cast<IntegerPair>(number) & 0xFFFF;
    };
    const IntegerPair low = half();
    return low | half() << 16;
  };
  for (const auto set : support::instruction_sets()) {
    const Kernels<float>& kernels = kernels_for(set);
    const Index panel = kernels.panel;
    const Index width = 2 * panel - kernels.lanes;
    Pairs a(depth, rows);
    Pairs b(panel, 2 * depth);
    for (Index at = 0; at < a.size(); ++at) a(at) = draw(at % depth);
    for (Index at = 0; at < b.size(); ++at) b(at) = draw(at / panel % depth);
    Floats expected = Floats::Zero(2 * panel, rows);
    for (Index r = 0; r < rows; ++r) {
      for (Index j = 0; j < width; ++j) {
        std::int64_t sum = 0;
        for (Index k = 0; k < depth; ++k)
          sum += product_of(a(k, r), b(j % panel, j / panel * depth + k));
        expected(j, r) = static_cast<float>(sum);
      }
    }
    for (const bool fused : {false, true}) {
      if (fused && integer_units(set) != IntegerUnits::fused) continue;
      CAPTURE(to_string(set), fused);
      const Floats ones = Floats::Ones(2 * panel, 1).replicate(2, 1);
      Floats sums = Floats::Zero(2 * panel, rows);
      Prefetch nothing;
      (fused ? kernels.integers->fused_product : kernels.integers->product)(
          {a.data(), depth, rows, depth, b.data(), depth * panel, width, ones.data(), ones.data(),
           nullptr, sums.data(), 2 * panel, &nothing});
      CHECK((sums == expected).all());
    }
  }
}

TEST_CASE("the cubic for the exponential is as good as the bound takes it to be", "[kernels]") {
  for (const auto set : support::instruction_sets()) {
    const Kernels<float>& kernels = kernels_for(set);
    const Floats scores = -Eigen::ArrayXf::LinSpaced(4096, 0, 3);
    const Floats costs = Floats::Zero(4096, 1);
    Floats weights = scores;
    Floats sums = Floats::Zero(2 * kernels.lanes, 1);
    float reference = 0;
    kernels.integers->softmax_step({weights.data(), 1, 4096, &reference, sums.data(), sums.size()},
                                   sums.data() + kernels.lanes, costs.data(), costs.data());
    double worst = 0;
    for (Index j = 0; j < 4096; ++j) {
      const double exact = weight_gain<float> * std::exp2(static_cast<double>(scores(j)));
      worst = std::max(worst, std::abs(weights(j) / exact - 1));
    }
    CHECK(worst <= cubic_error + 5 * 0x1p-24);
    CHECK(worst > cubic_error / 2);
  }
}

}  // namespace test_integer_kernels

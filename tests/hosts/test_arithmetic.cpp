// The host's rounding mode, flushing and traps do not reach the library, and it leaves them as they
// are.
#include <cfenv>

#include "fastrope/fastrope.hpp"
#include "support/catch.hpp"
#include "support/gradients.hpp"

#ifdef __x86_64__
#include <xmmintrin.h>
#endif

namespace test_arithmetic {

using fastrope::Method;

/// The results of one call of each kind. It does no arithmetic of its own.
std::vector<Eigen::MatrixXd> results_of_calls(const support::Problem& p,
                                              const Eigen::Matrix<bool, -1, -1>& mask) {
  const fastrope::Rotary rope =
      scaled(fastrope::Rotary(4, fastrope::Pairing::half_split), fastrope::LinearScaling{3});
  fastrope::Options masked;
  masked.mask = fastrope::view_of(mask);
  masked.lag_bias = fastrope::LagBias::alibi(1);
  masked.log_sum_exp = true;
  const auto part = rope_attention(p.q, p.k, p.v, rope, masked);
  std::vector<Eigen::MatrixXd> results{part.output, merge_attention(part, part).output,
                                       fastrope::rotate(p.k, rope),
                                       rope_attention_backward(p.q, p.k, p.v, p.v, rope, masked).dK,
                                       linear_rope_attention(p.q, p.k, p.v, rope).output};
  for (const Method method : {Method::naive, Method::sparse, Method::quantized, Method::low_rank})
    results.push_back(rope_attention(p.q, p.k, p.v, rope, {true, 0.125, method}).output);
  const auto weights = fastrope::leaky_rerope_weights<double>(rope, 4, -99, 99, 7, 3);
  results.push_back(rope_attention(p.q, p.k, p.v, weights, {true, 0.125, Method::fft}).output);
  results.push_back(
      fastrope::StreamingAttention(4, 4, rope, {2, 2, 0.125}).feed(p.q, p.k, p.v).output);
  return results;
}

TEST_CASE("calls give the same bits in any floating-point environment", "[hosts]") {
  support::Random random(3);
  support::Problem p(random, 70, 70, 4, 4, 0.5);
  p.v.col(3) *= 1e-310;
  const Eigen::Matrix<bool, -1, -1> mask = random.uniform(70, 70).array() > 0;
  const std::vector<Eigen::MatrixXd> expected = results_of_calls(p, mask);
  std::fenv_t before;
  std::fegetenv(&before);
  for (const int mode : {FE_UPWARD, FE_DOWNWARD, FE_TOWARDZERO}) {
    std::feclearexcept(FE_ALL_EXCEPT);
    std::fesetround(mode);
#ifdef __x86_64__
    _mm_setcsr(_mm_getcsr() | 0x8040);  // flushes subnormal numbers, in and out
#endif
#ifdef __GLIBC__
    feenableexcept(FE_INVALID | FE_DIVBYZERO | FE_OVERFLOW | FE_UNDERFLOW);
#endif
    const std::vector<Eigen::MatrixXd> found = results_of_calls(p, mask);
    const bool is_as_it_was = std::fegetround() == mode && std::fetestexcept(FE_ALL_EXCEPT) == 0;
    std::fesetenv(&before);
    CHECK(is_as_it_was);
    for (std::size_t call = 0; call < found.size(); ++call) {
      CAPTURE(mode, call);
      CHECK(found[call] == expected[call]);
    }
  }
}

}  // namespace test_arithmetic

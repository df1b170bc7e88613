// The ready-made weights against turning queries and keys to positions.
#include <cmath>
#include <complex>
#include <functional>

#include "fastrope/position/ready_made.hpp"
#include "support/catch.hpp"
#include "support/random.hpp"

namespace test_ready_made {

using Eigen::VectorXd;
using fastrope::Index;
using fastrope::Pairing;
using fastrope::Rotary;
using support::check_throws;

constexpr Index d = 8;

/// Pair p as a complex number, times its rotation and growth[p]^position.
VectorXd turned(VectorXd x, const Rotary& rope, double position, const VectorXd& growth) {
  const Index pairs = rope.size() / 2;
  for (Index p = 0; p < pairs; ++p) {
    const Index a = rope.pairing() == Pairing::interleaved ? 2 * p : p;
    const Index b = rope.pairing() == Pairing::interleaved ? a + 1 : a + pairs;
    const auto z = std::complex<double>(x(a), x(b)) *
                   std::polar(rope.attention_factor() * std::pow(growth(p), position),
                              position * rope.frequencies()[static_cast<std::size_t>(p)]);
    x(a) = z.real();
    x(b) = z.imag();
  }
  return x;
}

/// The total error of qᵀW_t k, when the query should act as if distance(t) after the key.
template <class Scalar>
double error_of(const fastrope::RelativeWeights<Scalar>& weights, const Rotary& rope,
                const std::function<double(double)>& distance,
                const VectorXd& decay = VectorXd::Ones(d)) {
  support::Random random(41);
  double error = 0;
  for (Index lag = weights.first_lag(); lag <= weights.last_lag(); ++lag) {
    const VectorXd q = random.uniform(d, 1);
    const VectorXd k = random.uniform(d, 1);
    const double key_position = 50 * random.unit();
    const double query_position = key_position + distance(static_cast<double>(lag));
    double logit = 0;
    for (Index s = 0; s < weights.table().cols(); ++s) {
      const auto [a, b] = weights.support()[static_cast<std::size_t>(s)];
      logit += q(a) * weights.table()(lag - weights.first_lag(), s) * k(b);
    }
    error += std::abs(logit - turned(q, rope, query_position, decay)
                                  .cwiseProduct(turned(k, rope, key_position, decay.cwiseInverse()))
                                  .sum());
  }
  return error;
}

TEST_CASE("ready-made weights equal turning the queries and keys", "[ready_made]") {
  const auto same = [](double t) { return t; };
  const auto clamped = [](double t) { return std::abs(t) < 7 ? t : std::copysign(7, t); };
  const auto slowed = [](double t) {
    return std::abs(t) < 7 ? t : std::copysign(7 + (std::abs(t) - 7) / 4, t);
  };
  for (const Rotary& rope : {Rotary(8, Pairing::interleaved), Rotary(6, Pairing::half_split, 50),
                             Rotary(0, Pairing::half_split),
                             Rotary::from_frequencies({0.9, -0.2}, Pairing::half_split, 1.25)}) {
    INFO("rotary size " << rope.size());
    const auto plain = fastrope::rotary_weights<double>(rope, d, -20, 30);
    CHECK((plain.first_lag() == -20 && plain.last_lag() == 30 && plain.dimension() == d));
    CHECK(error_of(plain, rope, same) < 1e-12);
    CHECK(error_of(fastrope::rotary_weights<float>(rope, d, 999'990, 1'000'000), rope, same) <
          2e-6);
    CHECK(error_of(fastrope::rerope_weights<double>(rope, d, -20, 30, 7), rope, clamped) < 1e-12);
    CHECK(error_of(fastrope::leaky_rerope_weights<double>(rope, d, -20, 30, 7, 4), rope, slowed) <
          1e-12);
    VectorXd decay(rope.size() / 2);
    const auto size = static_cast<double>(rope.size());
    for (Index p = 0; p < decay.size(); ++p) {
      decay(p) = std::pow((2 * static_cast<double>(p) + 0.4 * size) / (1.4 * size), 1.0 / 512);
    }
    CHECK(error_of(fastrope::xpos_weights<double>(rope, d, -20, 300), rope, same, decay) < 1e-10);
  }
}

TEST_CASE("ready-made weights refuse bad parameters", "[ready_made]") {
  const Rotary rope(4, Pairing::interleaved);
  CHECK(fastrope::rotary_weights<float>(rope, 4, 0, -1).table().rows() == 0);
  check_throws([&] { fastrope::rotary_weights<float>(rope, 2, 0, 5); }, {"head size d is 2"});
  check_throws([&] { fastrope::rotary_weights<float>(rope, 4, 5, 0); }, {"last_lag is 0"});
  check_throws([&] { fastrope::rotary_weights<float>(rope, 4, 0, Index{1} << 40); }, {"last_lag"});
  check_throws([&] { fastrope::rerope_weights<float>(rope, 4, 0, 5, -1); }, {"window is -1"});
  check_throws([&] { fastrope::leaky_rerope_weights<float>(rope, 4, 0, 5, 2, 0.5); },
               {"factor is 0.5"});
  check_throws([&] { fastrope::xpos_weights<float>(rope, 4, 0, 5, 0); }, {"scale_base is 0"});
  check_throws([&] { fastrope::xpos_weights<float>(rope, 4, 0, 5, 512, -1); }, {"gamma is -1"});
  check_throws([&] { fastrope::xpos_weights<float>(rope, 4, -100, 0, 1); }, {"lag -100", "fit"});
}

}  // namespace test_ready_made

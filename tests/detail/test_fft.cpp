// The FFT back end against the definition, and its plans under threads and FFTW's clean-up.
#include <atomic>
#include <cmath>
#include <complex>
#include <numeric>
#include <thread>
#include <vector>

#include "fastrope/detail/fft.hpp"
#include "fastrope/operators/toeplitz.hpp"
#include "support/catch.hpp"
#include "support/random.hpp"

namespace test_fft {

using fastrope::Index;
using fastrope::detail::FftBuffer;
using fastrope::detail::RealFft;

template <class Real>
void check_transforms(Index n, double tolerance) {
  INFO("length " << n);
  const auto x = support::Random(static_cast<std::uint64_t>(n)).uniform<Real>(n, 1);
  FftBuffer<Real> signal(n);
  FftBuffer<std::complex<Real>> spectrum(n / 2 + 1);
  Eigen::Map<support::Matrix<Real>> mapped(signal.data(), n, 1);
  mapped = x;
  const auto fft = RealFft<Real>::of_length(n);
  REQUIRE(fft->length() == n);
  fft->forward(signal.data(), spectrum.data());
  CHECK(support::max_error(mapped, x) == 0);
  double error = 0;
  for (Index k = 0; k <= n / 2; ++k) {
    std::complex<double> bin = 0;
    for (Index j = 0; j < n; ++j) {
      const double share = static_cast<double>(j * k % n) / static_cast<double>(n);
      bin += static_cast<double>(x(j)) * std::polar(1.0, -6.283185307179586 * share);
    }
    error += std::norm(bin - std::complex<double>(spectrum.data()[k]));
  }
  CHECK(std::sqrt(error) < tolerance * static_cast<double>(n));
  fft->inverse(spectrum.data(), signal.data());
  CHECK(support::max_error(mapped / static_cast<Real>(n), x) < tolerance);
}

TEST_CASE("real transforms match the definition at smooth, odd and prime lengths", "[fft]") {
  for (const Index n : {1, 2, 3, 4, 6, 8, 15, 97, 120, 216, 256}) {
    check_transforms<float>(n, 3e-6);
    check_transforms<double>(n, 1e-14);
  }
}

TEST_CASE("fast lengths are smooth and waste little", "[fft]") {
  for (Index wanted = 0; wanted < (Index{1} << 40); wanted += 1 + wanted / 9) {
    const Index length = fastrope::detail::fast_fft_length(wanted);
    Index rest = length;
    for (const Index prime : {2, 3, 5}) {
      while (rest % prime == 0) rest /= prime;
    }
    INFO(wanted << " gives " << length);
    CHECK((length >= wanted && length % 8 == 0 && rest == 1));
    CHECK((wanted < 256 || length <= wanted + wanted / 8));
  }
}

TEST_CASE("plans are cached, and outlive their place in the cache", "[fft]") {
  const auto plan = RealFft<double>::of_length(48);
  CHECK(RealFft<double>::of_length(48) == plan);
  for (Index n = 100; n < 130; ++n) RealFft<double>::of_length(n);
  CHECK(RealFft<double>::of_length(48) != plan);
  FftBuffer<double> signal(48);
  FftBuffer<std::complex<double>> spectrum(25);
  std::fill_n(signal.data(), 48, 1.0);
  plan->forward(signal.data(), spectrum.data());
  CHECK(spectrum.data()[0].real() == 48);
}

TEST_CASE("impossible transforms and buffers are refused", "[fft]") {
  CHECK_THROWS_AS(RealFft<float>::of_length(0), std::length_error);
  CHECK_THROWS_AS(RealFft<float>::of_length(Index{1} << 50), std::length_error);
  CHECK_THROWS_AS(FftBuffer<double>(Index{1} << 62), std::bad_alloc);
  CHECK(FftBuffer<double>(0).data() == nullptr);
}

fastrope::Toeplitz<double> random_toeplitz(Index n) {
  return fastrope::Toeplitz<double>::from_generator(n, n, support::Random(1).uniform(2 * n - 1, 1));
}

TEST_CASE("a factorization survives the release of all plans", "[fft]") {
  const auto factors = random_toeplitz(100).factorize();
  const Eigen::MatrixXd x = support::Random(2).uniform(100, 1);
  const Eigen::MatrixXd before = factors * x;
  const std::weak_ptr<const void> plan = RealFft<double>::of_length(200);
  fastrope::release_fft_plans();
  CHECK(plan.expired());
#if defined(FASTROPE_USE_FFTW) && FASTROPE_USE_FFTW
  fftw_cleanup();
  fftwf_cleanup();
#endif
  CHECK(support::max_error(factors * x, before) < 1e-13);
}

/// What a host with its own transforms does. Returns the sum of n ones.
double host_transform(int n) {
  std::vector<double> signal(static_cast<std::size_t>(n), 1.0);
  std::unique_lock<std::mutex> lock(fastrope::fftw_planner_mutex());
#if defined(FASTROPE_USE_FFTW) && FASTROPE_USE_FFTW
  fftw_plan plan = fftw_plan_r2r_1d(n, signal.data(), signal.data(), FFTW_R2HC, FFTW_ESTIMATE);
  lock.unlock();
  fftw_execute(plan);
  lock.lock();
  fftw_destroy_plan(plan);
#else
  signal[0] = std::accumulate(signal.begin(), signal.end(), 0.0);
#endif
  return signal[0];
}

TEST_CASE("threads share a factorization and plan while the host plans too", "[fft][threads]") {
  const auto shared = random_toeplitz(150).factorize();
  const Eigen::MatrixXd x = support::Random(3).uniform(150, 1);
  const Eigen::MatrixXd expected = shared * x;
  std::atomic<int> wrong{0};
  const auto work = [&](Index first) {
    for (Index n = first; n < 4000; n += n / 8) {  // more lengths than the cache holds
      const auto own = random_toeplitz(n);
      Eigen::MatrixXd unit = Eigen::MatrixXd::Zero(n, 1);
      unit(0) = 1;
      if (support::max_error(own * unit, own.generator().tail(n)) > 1e-13) ++wrong;
      if (support::max_error(shared * x, expected) != 0) ++wrong;
    }
  };
  std::thread first(work, 70);
  std::thread second(work, 75);
  for (int n = 30; n < 130; ++n) {
    if (std::abs(host_transform(n) - n) > 1e-10) ++wrong;
  }
  first.join();
  second.join();
  CHECK(wrong == 0);
}

}  // namespace test_fft

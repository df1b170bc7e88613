// The FFT back ends against the definition, and their plans under threads and FFTW's clean-up.
#include <atomic>
#include <cmath>
#include <numeric>
#include <thread>
#include <vector>

#include "fastrope/detail/fft_own.hpp"
#include "fastrope/operators/toeplitz.hpp"
#include "support/catch.hpp"
#include "support/random.hpp"

namespace test_fft {

using fastrope::Index;
using fastrope::detail::cached_plan;
namespace own_backend = fastrope::detail::own_backend;
#if defined(FASTROPE_USE_FFTW) && FASTROPE_USE_FFTW
namespace backend = fastrope::detail::fftw_backend;
#else
namespace backend = own_backend;
#endif

/// Both operands are nearly as long as the transform, so much of the convolution wraps round.
template <template <class> class Convolver, class Real>
void check_convolutions(double tolerance) {
  Convolver<Real> convolver;
  for (const Index wanted : {1280, 8, 120, 1536, 2560}) {
    const Index n = Convolver<Real>::length_for(wanted);
    INFO("length " << n);
    support::Random random(static_cast<std::uint64_t>(n));
    const auto generator = random.uniform<Real>(n - 1, 1);
    const auto x = random.uniform<Real>(n - 3, 1);
    convolver.prepare(n);
    const auto spectrum = convolver.spectrum_of(generator.data(), generator.size());
    std::fill_n(convolver.signal(), n, Real{7});
    std::copy_n(x.data(), x.size(), convolver.signal());
    convolver.convolve(spectrum, x.size());
    bool is_close = true;
    for (Index i = 0; i < n; i += 1 + n / 50) {
      double expected = 0;
      for (Index j = 0; j < x.size(); ++j) {
        const Index lag = (i - j + n) % n;
        const double sign = j <= i || Convolver<Real>::is_cyclic ? 1 : -1;
        if (lag < generator.size()) expected += sign * double{generator(lag)} * double{x(j)};
      }
      is_close = is_close && std::abs(double{convolver.signal()[i]} - expected) < tolerance;
    }
    CHECK(is_close);
  }
}

TEST_CASE("each back end convolves as the definition does", "[fft]") {
  check_convolutions<own_backend::Convolver, float>(1e-4);
  check_convolutions<own_backend::Convolver, double>(1e-12);
  check_convolutions<backend::Convolver, float>(1e-4);
  check_convolutions<backend::Convolver, double>(1e-12);
}

TEST_CASE("fast lengths waste little", "[fft]") {
  for (Index wanted = 0; wanted < (Index{1} << 34); wanted += 1 + wanted / 9) {
    INFO("for " << wanted);
    const Index own = own_backend::Convolver<float>::length_for(wanted);
    CHECK((own >= wanted && (wanted < 1536 || own <= wanted + wanted / 3)));
    if (!backend::Convolver<float>::is_cyclic) continue;
    const Index of_fftw = backend::Convolver<float>::length_for(wanted);
    CHECK((of_fftw >= wanted && (wanted < 256 || of_fftw <= wanted + wanted / 8)));
  }
}

TEST_CASE("plans are cached, and outlive their place in the cache", "[fft]") {
  using Plan = backend::Plan<double>;
  backend::Convolver<double> convolver;
  convolver.prepare(512);
  const std::weak_ptr<const Plan> plan = cached_plan<Plan>(512);
  CHECK(cached_plan<Plan>(512) == plan.lock());
  for (Index n = 513, others = 0; others < 12; ++others, ++n) {
    n = backend::Convolver<double>::length_for(n);
    cached_plan<Plan>(n);
    cached_plan<backend::Plan<float>>(n);
  }
  REQUIRE_FALSE(plan.expired());
  CHECK(cached_plan<Plan>(512) != plan.lock());
  const double three = 3;
  const auto spectrum = convolver.spectrum_of(&three, 1);
  convolver.signal()[0] = 2;
  convolver.convolve(spectrum, 1);
  CHECK(std::abs(convolver.signal()[0] - 6) < 1e-14);
}

TEST_CASE("a transform that cannot fit in memory is refused", "[fft]") {
  CHECK_THROWS_AS(backend::Convolver<float>().prepare(Index{1} << 50), std::bad_alloc);
}

fastrope::Toeplitz<double> random_toeplitz(Index n) {
  return fastrope::Toeplitz<double>::from_generator(n, n, support::Random(1).uniform(2 * n - 1, 1));
}

TEST_CASE("a factorization survives the release of all plans", "[fft]") {
  const auto factors = random_toeplitz(100).factorize();
  const Eigen::MatrixXd x = support::Random(2).uniform(100, 1);
  const Eigen::MatrixXd before = factors * x;
  const std::weak_ptr<const void> plan =
      cached_plan<backend::Plan<double>>(backend::Convolver<double>::length_for(199));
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
    for (Index n = first; n < 4000; n += n / 8) {  // With FFTW, these overfill the cache.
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

// Our plans in a host that cleans FFTW up, gathers wisdom, or plans with threads.
#if defined(FASTROPE_USE_FFTW) && FASTROPE_USE_FFTW
#include <vector>

#ifdef __GLIBC__
#include <malloc.h>
#endif

#include "fastrope/detail/fft.hpp"
#include "support/catch.hpp"
#include "support/random.hpp"

namespace test_fftw_host {

using fastrope::Index;
using fastrope::detail::Buffer;
using fastrope::detail::cached_plan;
using fastrope::detail::fftw_backend::Plan;

/// Fixed numbers, transformed there and back by new plans.
template <class Real>
std::vector<Real> round_trip(Index n) {
  fastrope::release_fft_plans();
  Buffer<Real> signal(n);
  Buffer<Real> spectrum(n + 2);
  std::copy_n(support::Random(1).uniform<Real>(n, 1).data(), n, signal.data());
  const auto fft = cached_plan<Plan<Real>>(n);
  fft->forward(signal.data(), spectrum.data());
  fft->inverse(spectrum.data(), signal.data());
  return {signal.data(), signal.data() + n};
}

template <class Real>
Index era() {
  return fastrope::detail::fftw_backend::PlannerScope<Real>().era();
}

/// Has freed memory overwritten with a byte, so that reading it is a crash. 0 ends that.
void fill_freed_memory([[maybe_unused]] int byte) {
#ifdef __GLIBC__
  mallopt(M_PERTURB, byte);
#endif
}

TEST_CASE("plans may be released after the host's clean-up", "[fft]") {
  const std::vector<double> before = round_trip<double>(4800);
  cached_plan<Plan<float>>(4800);
  const Index float_era = era<float>();
  fill_freed_memory(0xa5);
  fftw_cleanup();
  CHECK(era<float>() == float_era);  // Its plans could still be freed.
  fftwf_cleanup();
  fastrope::release_fft_plans();
  fill_freed_memory(0);
  CHECK(era<float>() != float_era);
  CHECK((round_trip<double>(4800) == before));
}

TEST_CASE("the host's wisdom does not change our bits, and is kept", "[fft]") {
  for (const int n : {200, 512}) {
    const std::vector<double> before = round_trip<double>(n);
    fastrope::release_fft_plans();
    fftw_forget_wisdom();
    Buffer<double> signal(n);
    Buffer<fftw_complex> spectrum(n / 2 + 1);
    const auto host_plans = [&](unsigned flags) {
      fftw_plan forward = fftw_plan_dft_r2c_1d(n, signal.data(), spectrum.data(), flags);
      fftw_plan inverse = fftw_plan_dft_c2r_1d(n, spectrum.data(), signal.data(), flags);
      const bool planned = forward != nullptr && inverse != nullptr;
      fftw_destroy_plan(forward);
      fftw_destroy_plan(inverse);
      return planned;
    };
    REQUIRE(host_plans(FFTW_MEASURE));
    CHECK((round_trip<double>(n) == before));
    CHECK(host_plans(FFTW_MEASURE | FFTW_WISDOM_ONLY));
  }
}

#ifdef FASTROPE_TEST_FFTW_THREADS
TEST_CASE("the host's thread count does not reach our plans, and is kept", "[fft]") {
  const Index n = 1 << 16;
  const std::vector<double> before = round_trip<double>(n);
  fastrope::release_fft_plans();
  REQUIRE(fftw_init_threads() != 0);
  fftw_plan_with_nthreads(3);
  int parallel_loops = 0;
  const auto run_loop = [](void* (*work)(char*), char* jobs, std::size_t size, int count,
                           void* loops) {
    ++*static_cast<int*>(loops);
    for (int job = 0; job < count; ++job) work(jobs + size * static_cast<std::size_t>(job));
  };
  fftw_threads_set_callback(run_loop, &parallel_loops);
  CHECK((round_trip<double>(n) == before));
  CHECK(parallel_loops == 0);
  CHECK(fftw_planner_nthreads() == 3);
  fftw_threads_set_callback(nullptr, nullptr);
  fastrope::release_fft_plans();
  fftw_cleanup_threads();
}
#endif

}  // namespace test_fftw_host
#endif

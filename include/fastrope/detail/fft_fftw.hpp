// The FFT back end on FFTW.
#pragma once

#include <fftw3.h>

#include <complex>
#include <memory>
#include <mutex>
#include <new>
#include <stdexcept>
#include <type_traits>

#include "fastrope/detail/fft_plans.hpp"

namespace fastrope::detail::fftw_backend {

inline constexpr Index max_length = Index{1} << 40;

inline void* allocate(std::size_t bytes) {
  const std::lock_guard<std::mutex> lock(fftw_planner_mutex());
  void* const memory = fftw_malloc(bytes);
  if (memory == nullptr) throw std::bad_alloc();
  return memory;
}

struct Deallocate {
  void operator()(void* memory) const {
    const std::lock_guard<std::mutex> lock(fftw_planner_mutex());
    fftw_free(memory);
  }
};

template <class Real>
struct Api;

template <>
struct Api<double> {
  using Complex = fftw_complex;
  using Plan = fftw_plan;
  static constexpr auto plan_forward = fftw_plan_guru64_dft_r2c;
  static constexpr auto plan_inverse = fftw_plan_guru64_dft_c2r;
  static constexpr auto forward = fftw_execute_dft_r2c;
  static constexpr auto inverse = fftw_execute_dft_c2r;
  static constexpr auto destroy = fftw_destroy_plan;
};

template <>
struct Api<float> {
  using Complex = fftwf_complex;
  using Plan = fftwf_plan;
  static constexpr auto plan_forward = fftwf_plan_guru64_dft_r2c;
  static constexpr auto plan_inverse = fftwf_plan_guru64_dft_c2r;
  static constexpr auto forward = fftwf_execute_dft_r2c;
  static constexpr auto inverse = fftwf_execute_dft_c2r;
  static constexpr auto destroy = fftwf_destroy_plan;
};

/// A plan may run on other arrays than it was made for if they too are distinct and aligned alike,
/// which holds for the starts of blocks from allocate().
template <class Real>
class Transforms {
 public:
  explicit Transforms(Index n) {
    // FFTW_ESTIMATE does not touch the arrays, so they cost address space only.
    const std::unique_ptr<void, Deallocate> signal(allocate(to_size(n) * sizeof(Real)));
    const std::unique_ptr<void, Deallocate> spectrum(allocate(to_size(n + 2) * sizeof(Real)));
    auto* const reals = static_cast<Real*>(signal.get());
    auto* const bins = static_cast<Complex*>(spectrum.get());
    const fftw_iodim64 axis{n, 1, 1};
    const std::lock_guard<std::mutex> lock(fftw_planner_mutex());
    forward_.reset(Api<Real>::plan_forward(1, &axis, 0, nullptr, reals, bins,
                                           FFTW_ESTIMATE | FFTW_PRESERVE_INPUT));
    inverse_.reset(Api<Real>::plan_inverse(1, &axis, 0, nullptr, bins, reals, FFTW_ESTIMATE));
    if (!forward_ || !inverse_) throw std::runtime_error("fastrope: FFTW returned no plan");
  }

  void forward(const Real* in, std::complex<Real>* out) const {
    Api<Real>::forward(forward_.get(), const_cast<Real*>(in), reinterpret_cast<Complex*>(out));
  }

  void inverse(std::complex<Real>* in, Real* out) const {
    Api<Real>::inverse(inverse_.get(), reinterpret_cast<Complex*>(in), out);
  }

 private:
  using Complex = typename Api<Real>::Complex;

  struct Destroy {
    void operator()(typename Api<Real>::Plan plan) const {
      const std::lock_guard<std::mutex> lock(fftw_planner_mutex());
      if (generation == fft_plan_generation()) Api<Real>::destroy(plan);
    }
    Index generation = fft_plan_generation();
  };

  using Plan = std::unique_ptr<std::remove_pointer_t<typename Api<Real>::Plan>, Destroy>;

  Plan forward_{nullptr, Destroy{}};
  Plan inverse_{nullptr, Destroy{}};
};

}  // namespace fastrope::detail::fftw_backend

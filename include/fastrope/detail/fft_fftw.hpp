// The FFT back end on FFTW.
#pragma once

#include <fftw3.h>

#include <complex>
#include <memory>
#include <mutex>
#include <new>
#include <stdexcept>
#include <type_traits>

#include "fastrope/detail/fft_fftw_planner.hpp"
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
    // FFTW aborts if it cannot allocate its tables, so see first that there is room for them.
    Deallocate{}(allocate(table_bytes(n)));
    const PlannerScope<Real> planner;
    forward_.get_deleter().era = inverse_.get_deleter().era = planner.era();
    forward_.reset(Api<Real>::plan_forward(1, &axis, 0, nullptr, reals, bins,
                                           plan_flags | FFTW_PRESERVE_INPUT));
    inverse_.reset(Api<Real>::plan_inverse(1, &axis, 0, nullptr, bins, reals, plan_flags));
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

  /// More than the planner and the twiddle factors of both plans take at a fast_fft_length().
  static std::size_t table_bytes(Index n) { return to_size(4 * n) * sizeof(Real) + (1U << 20U); }

  struct Destroy {
    void operator()(typename Api<Real>::Plan plan) const {
      const PlannerScope<Real> planner;
      if (generation == fft_plan_generation() && era == planner.era()) Api<Real>::destroy(plan);
    }
    Index generation = fft_plan_generation();
    Index era = 0;
  };

  using Plan = std::unique_ptr<std::remove_pointer_t<typename Api<Real>::Plan>, Destroy>;

  Plan forward_{nullptr, Destroy{}};
  Plan inverse_{nullptr, Destroy{}};
};

}  // namespace fastrope::detail::fftw_backend

// FFTW's planner, which is one for the whole process, used so that the host's settings do not
// reach our plans.
#pragma once

#include <fftw3.h>

#include <mutex>

#include "fastrope/detail/fft_plans.hpp"

namespace fastrope::detail::fftw_backend {

// These are in FFTW's threads library. A weak reference is null unless the host links that, and
// unlike a weak declaration it leaves the host's own calls as they are.
#ifdef __ELF__
[[gnu::weakref("fftw_planner_nthreads")]] static int get_double_threads();
[[gnu::weakref("fftwf_planner_nthreads")]] static int get_float_threads();
[[gnu::weakref("fftw_plan_with_nthreads")]] static void set_double_threads(int);
[[gnu::weakref("fftwf_plan_with_nthreads")]] static void set_float_threads(int);
#else
inline constexpr std::nullptr_t get_double_threads{}, get_float_threads{};
inline constexpr std::nullptr_t set_double_threads{}, set_float_threads{};
#endif

/// How to read and set the threads that new plans use. Either may be null.
struct ThreadCount {
  int (*get)();
  void (*set)(int);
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
  static ThreadCount thread_count() { return {get_double_threads, set_double_threads}; }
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
  static ThreadCount thread_count() { return {get_float_threads, set_float_threads}; }
};

/// An estimated plan follows any wisdom that was gathered under at least its own restrictions.
/// Ours ask to conserve memory, which hosts hardly ever do, so the host's wisdom does not apply.
inline constexpr unsigned plan_flags = FFTW_ESTIMATE | FFTW_CONSERVE_MEMORY;

/// Holds the planner's lock, and has it plan for one thread until the end of the scope.
template <class Real>
class PlannerScope {
 public:
  PlannerScope() : lock_(fftw_planner_mutex()) {
    if (threads_.get != nullptr && threads_.set != nullptr) host_threads_ = threads_.get();
    // Setting the count before the host has started FFTW's threads would clean FFTW up.
    if (host_threads_ > 1) threads_.set(1);
  }

  ~PlannerScope() {
    if (host_threads_ > 1) threads_.set(host_threads_);
  }

  /// A number that changes when the host has cleaned FFTW up, after which older plans must not be
  /// destroyed. FFTW gives no notice of that, but it loses its wisdom. So we leave it wisdom on a
  /// transform that nobody needs, and look whether that is still there.
  Index era() const {
    if (!plan_marker(FFTW_WISDOM_ONLY)) {
      ++eras_begun();
      plan_marker(0);
    }
    return eras_begun();
  }

 private:
  /// One count for all shared libraries, as they all see one marker.
  [[gnu::visibility("default")]] static Index& eras_begun() {
    static Index count = 0;
    return count;
  }

  static bool plan_marker(unsigned flags) {
    constexpr int odd_stride = 37;
    const fftw_iodim64 axis{2, odd_stride, odd_stride};
    alignas(64) Real reals[odd_stride + 1];
    alignas(64) typename Api<Real>::Complex bins[odd_stride + 1];
    const auto plan =
        Api<Real>::plan_forward(1, &axis, 0, nullptr, reals, bins, plan_flags | flags);
    if (plan != nullptr) Api<Real>::destroy(plan);
    return plan != nullptr;
  }

  std::lock_guard<std::mutex> lock_;
  ThreadCount threads_ = Api<Real>::thread_count();
  int host_threads_ = 1;
};

}  // namespace fastrope::detail::fftw_backend

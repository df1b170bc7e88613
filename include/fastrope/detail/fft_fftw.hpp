// Convolution by FFTW. Its planner is one for the whole process, so it is used in such a way that
// the host's settings do not reach our plans, and ours do not reach the host's.
#pragma once

#include <fftw3.h>

#include <algorithm>
#include <memory>
#include <mutex>
#include <stdexcept>
#include <type_traits>

#include "fastrope/detail/fft_plans.hpp"
#include "fastrope/detail/huge_pages.hpp"

namespace fastrope::FASTROPE_DETAIL::fftw_backend {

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

  /// Returns a number that changes when the host has cleaned FFTW up, after which older plans must
  /// not be destroyed. FFTW gives no notice of that, but it loses its wisdom. So we leave it wisdom
  /// on a transform that nobody needs, the marker, and look whether that is still there.
  Index era() const {
    if (!plan_marker(FFTW_WISDOM_ONLY)) {
      ++detail_shared::eras_begun<Real>();
      plan_marker(0);
    }
    return detail_shared::eras_begun<Real>();
  }

 private:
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

/// The real transforms of one length n. A spectrum is n / 2 + 1 pairs of a real and an imaginary
/// part. FFTW lets a plan run on other arrays than it was made for if they too are distinct and
/// aligned alike, so `signal` and `spectrum` must be the starts of two Buffers.
template <class Real>
class Plan {
 public:
  static constexpr PlanKind kind = sizeof(Real) == 4 ? PlanKind::fftw_float : PlanKind::fftw_double;

  explicit Plan(Index n) {
    // FFTW_ESTIMATE does not touch the arrays, so they cost address space only.
    Buffer<Real> signal(n);
    Buffer<Real> spectrum(n + 2);
    Complex* const bins = as_bins(spectrum.data());
    const fftw_iodim64 axis{n, 1, 1};
    // FFTW aborts if it cannot allocate its tables, so see first that there is room for them. This
    // is more than the planner and the twiddle factors of both plans take at a fast length.
    Buffer<Real>().resize(4 * n + (Index{1} << 20) / Index{sizeof(Real)});
    const PlannerScope<Real> planner;
    forward_.get_deleter().era = inverse_.get_deleter().era = planner.era();
    forward_.reset(Api<Real>::plan_forward(1, &axis, 0, nullptr, signal.data(), bins,
                                           plan_flags | FFTW_PRESERVE_INPUT));
    inverse_.reset(Api<Real>::plan_inverse(1, &axis, 0, nullptr, bins, signal.data(), plan_flags));
    if (!forward_ || !inverse_) throw std::runtime_error("fastrope: FFTW returned no plan");
  }

  /// Sets bin k to Σ_j signal[j] · e^(−2πijk/n), for k = 0, …, n/2.
  void forward(Real* signal, Real* spectrum) const {
    Api<Real>::forward(forward_.get(), signal, as_bins(spectrum));
  }

  /// Computes n times the inverse of forward(). It overwrites the spectrum.
  void inverse(Real* spectrum, Real* signal) const {
    Api<Real>::inverse(inverse_.get(), as_bins(spectrum), signal);
  }

 private:
  using Complex = typename Api<Real>::Complex;

  static Complex* as_bins(Real* spectrum) { return reinterpret_cast<Complex*>(spectrum); }

  /// Destroys a plan, unless FFTW may have been cleaned up since it was made.
  struct Destroy {
    void operator()(typename Api<Real>::Plan plan) const {
      const PlannerScope<Real> planner;
      if (generation == detail_shared::fft_plan_generation() && era == planner.era())
        Api<Real>::destroy(plan);
    }
    Index generation = detail_shared::fft_plan_generation();
    Index era = 0;
  };

  using Handle = std::unique_ptr<std::remove_pointer_t<typename Api<Real>::Plan>, Destroy>;

  Handle forward_{nullptr, Destroy{}};
  Handle inverse_{nullptr, Destroy{}};
};

/// The members are described in fft.hpp.
template <class Real>
class Convolver {
 public:
  static constexpr bool is_cyclic = true;

  /// From 256 on, the length is at most 1/8 more than is asked for. It is a multiple of 8 with a
  /// small odd factor, as FFTW halves a real transform, and is best at the radices 2 and 4.
  static Index length_for(Index at_least) {
    Index best = 0;
    for (const Index odd : {1, 3, 5, 9, 15, 25, 27, 45}) {
      Index candidate = 8 * odd;
      while (candidate < at_least) candidate *= 2;
      if (best == 0 || candidate < best) best = candidate;
    }
    return best;
  }

  void prepare(Index length) {
    if (plan_ && signal_.size() == length) return;
    plan_ = nullptr;  // The old plan must not serve the new length if what follows throws.
    resize_on_huge_pages(signal_, length);
    resize_on_huge_pages(product_, length + 2);
    plan_ = cached_plan<Plan<Real>>(length);
  }

  Real* signal() { return signal_.data(); }

  Buffer<Real> spectrum_of(const Real* entries, Index count) {
    const Real gain = 1 / static_cast<Real>(signal_.size());
    Real* const scaled = signal();
    for (Index i = 0; i < count; ++i) scaled[i] = gain * entries[i];
    Buffer<Real> spectrum;
    pad_and_transform(count, resize_on_huge_pages(spectrum, product_.size()));
    return spectrum;
  }

  void convolve(const Buffer<Real>& spectrum, Index count) {
    const Real* const factors = spectrum.data();
    Real* const bins = product_.data();
    pad_and_transform(count, bins);
    for (Index k = 0; k < product_.size(); k += 2) {
      const Real real = factors[k] * bins[k] - factors[k + 1] * bins[k + 1];
      bins[k + 1] = factors[k] * bins[k + 1] + factors[k + 1] * bins[k];
      bins[k] = real;
    }
    plan_->inverse(bins, signal());
  }

 private:
  void pad_and_transform(Index count, Real* spectrum) {
    std::fill(signal() + count, signal() + signal_.size(), Real{0});
    plan_->forward(signal(), spectrum);
  }

  std::shared_ptr<const Plan<Real>> plan_;
  Buffer<Real> signal_;
  Buffer<Real> product_;
};

}  // namespace fastrope::FASTROPE_DETAIL::fftw_backend

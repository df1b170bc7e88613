// Real Fourier transforms: by FFTW if FASTROPE_USE_FFTW is 1, else by Eigen's own FFT.
#pragma once

#include <complex>
#include <initializer_list>
#include <limits>
#include <memory>
#include <new>
#include <stdexcept>
#include <string>

#include "fastrope/detail/fft_plans.hpp"
#include "fastrope/detail/huge_pages.hpp"

#if defined(FASTROPE_USE_FFTW) && FASTROPE_USE_FFTW
#include "fastrope/detail/fft_fftw.hpp"
namespace fastrope::detail {
namespace fft_backend = fftw_backend;
}
#else
#include "fastrope/detail/fft_eigen.hpp"
namespace fastrope::detail {
namespace fft_backend = eigen_backend;
}
#endif

namespace fastrope::detail {

inline constexpr Index max_fft_length = fft_backend::max_length;

/// A length ≥ at_least, for at_least ≤ 2^60, and from 256 on at most 1/8 more. It is a multiple of
/// 8 with a small odd part: both back ends halve a real transform, and are best at radices 2 and 4.
[[gnu::noinline]] constexpr Index fast_fft_length(Index at_least) {
  Index best = std::numeric_limits<Index>::max();
  for (const Index odd : {1, 3, 5, 9, 15, 25, 27, 45}) {
    Index candidate = 8 * odd;
    while (candidate < at_least) candidate *= 2;
    if (candidate < best) best = candidate;
  }
  return best;
}

/// Uninitialised reals or complex numbers, aligned for RealFft. Throws std::bad_alloc.
template <class T>
class FftBuffer {
 public:
  FftBuffer() = default;

  explicit FftBuffer(Index count) {
    if (count < 0 || count > std::numeric_limits<Index>::max() / Index{sizeof(T)}) {
      throw std::bad_alloc();
    }
    const std::size_t bytes = to_size(count) * sizeof(T);
    if (bytes > 0) memory_.reset(fft_backend::allocate(bytes));
    prefer_huge_pages(memory_.get(), bytes);
  }

  T* data() { return static_cast<T*>(memory_.get()); }
  const T* data() const { return static_cast<const T*>(memory_.get()); }

 private:
  std::unique_ptr<void, fft_backend::Deallocate> memory_;
};

/// The transforms of one length n, which many threads may run at once. `in` and `out` are the
/// starts of two different FftBuffers. Hold one for a call at most: see release_fft_plans().
template <class Real>
class RealFft {
 public:
  /// From the cache if it is there. Throws std::length_error unless 1 ≤ n ≤ max_fft_length.
  static std::shared_ptr<const RealFft> of_length(Index n) {
    if (n < 1 || n > max_fft_length) {
      throw std::length_error("fastrope: the FFT length is " + std::to_string(n) +
                              "; it must lie in [1, " + std::to_string(max_fft_length) + "]");
    }
    FftPlanCache& cache = FftPlanCache::instance();
    FftPlanCache::Entry entry{n, sizeof(Real), fft_plan_generation(), nullptr};
    entry.plan = cache.find(entry);
    if (!entry.plan) {
      entry.plan = std::shared_ptr<const RealFft>(new RealFft(n));
      cache.insert(entry);
    }
    return std::static_pointer_cast<const RealFft>(entry.plan);
  }

  Index length() const { return length_; }

  /// out[k] = Σ_j in[j] · e^(−2πijk/n) for k = 0, …, n/2.
  void forward(const Real* in, std::complex<Real>* out) const { transforms_.forward(in, out); }

  /// n times the inverse of forward(). Destroys `in`.
  void inverse(std::complex<Real>* in, Real* out) const { transforms_.inverse(in, out); }

 private:
  explicit RealFft(Index n) : length_(n), transforms_(n) {}

  Index length_;
  fft_backend::Transforms<Real> transforms_;
};

}  // namespace fastrope::detail

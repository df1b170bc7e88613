// The FFT back end on Eigen's own FFT, for hosts that cannot link FFTW.
#pragma once

#ifdef EIGEN_FFTW_DEFAULT
#error "EIGEN_FFTW_DEFAULT would run FFTW's planner without its lock: define FASTROPE_USE_FFTW=1"
#endif

#include <complex>
#include <forward_list>
#include <mutex>
#include <new>
#include <unsupported/Eigen/FFT>

#include "fastrope/detail/config.hpp"
#include "fastrope/detail/fft_plans.hpp"

namespace fastrope::detail::eigen_backend {

/// Eigen keeps twice the length in an int.
inline constexpr Index max_length = (Index{1} << 30) - 1;

inline constexpr std::align_val_t alignment{64};

inline void* allocate(std::size_t bytes) {
  return ::operator new(bytes, alignment);
}

struct Deallocate {
  void operator()(void* memory) const { ::operator delete(memory, alignment); }
};

/// An Eigen::FFT keeps scratch beside its twiddle factors, so each transform borrows one for
/// itself. There are as many as have ever run at once. Eigen's own FFT cannot take length 1.
template <class Real>
class Transforms {
 public:
  explicit Transforms(Index n) : length_(n) {}

  void forward(const Real* in, std::complex<Real>* out) const {
    if (length_ == 1) {
      *out = *in;
    } else {
      with_engine([&](Engine& engine) { engine.fwd(out, in, length_); });
    }
  }

  void inverse(std::complex<Real>* in, Real* out) const {
    if (length_ == 1) {
      *out = in->real();
    } else {
      with_engine([&](Engine& engine) { engine.inv(out, in, length_); });
    }
  }

 private:
  using Engine = Eigen::FFT<Real>;

  // An engine that throws is half set up, and is dropped.
  template <class Work>
  void with_engine(const Work& work) const {
    std::forward_list<Engine> borrowed;
    std::unique_lock<std::mutex> lock(fft_cache_mutex());
    if (!idle_.empty()) borrowed.splice_after(borrowed.before_begin(), idle_, idle_.before_begin());
    lock.unlock();
    if (borrowed.empty()) {
      borrowed.emplace_front();
      borrowed.front().SetFlag(Engine::HalfSpectrum);
      borrowed.front().SetFlag(Engine::Unscaled);
    }
    work(borrowed.front());
    lock.lock();
    idle_.splice_after(idle_.before_begin(), borrowed);
  }

  Index length_;
  mutable std::forward_list<Engine> idle_;
};

}  // namespace fastrope::detail::eigen_backend

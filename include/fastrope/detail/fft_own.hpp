// Convolution by the library's own transform, for programs that do not link FFTW.
#pragma once

#include <algorithm>
#include <memory>

#include "fastrope/detail/fft_negacyclic.hpp"
#include "fastrope/detail/fft_plans.hpp"

namespace fastrope::FASTROPE_DETAIL::own_backend {

/// The transforms of one length, on the best kernels that this processor has.
template <class Real>
struct Plan {
  static constexpr PlanKind kind = sizeof(Real) == 4 ? PlanKind::own_float : PlanKind::own_double;

  explicit Plan(Index length) { fft.prepare(length); }

  const SpectrumKernels<Real>& kernels = spectrum_kernels<Real>(best_instruction_set());
  NegacyclicFft<Real> fft{kernels};
};

/// The members are described in fft.hpp.
template <class Real>
class Convolver {
 public:
  static constexpr bool is_cyclic = false;

  static Index length_for(Index at_least) { return negacyclic_length(at_least); }

  void prepare(Index length) {
    if (plan_ && signal_.size() == length) return;
    plan_ = nullptr;  // The old plan must not serve the new length if what follows throws.
    resize_on_huge_pages(signal_, length);
    plan_ = cached_plan<Plan<Real>>(length);
  }

  Real* signal() { return signal_.data(); }

  Buffer<Real> spectrum_of(const Real* entries, Index count) {
    const NegacyclicFft<Real>& fft = plan_->fft;
    Buffer<Real> spectrum;
    Real* const out = resize_on_huge_pages(spectrum, signal_.size());
    const Real gain = 1 / static_cast<Real>(fft.points());
    for (Index i = 0; i < count; ++i) out[i] = gain * entries[i];
    fft.pad_and_split(out, count);
    for (Index leaf = 0; leaf < fft.leaves(); ++leaf) fft.forward_leaf(out, leaf);
    return spectrum;
  }

  void convolve(const Buffer<Real>& spectrum, Index count) {
    const NegacyclicFft<Real>& fft = plan_->fft;
    const Real* const generator = spectrum.data();
    const Real* const input = signal();
    SpectrumProduct<Real> product;
    product.generators = &generator;
    product.inputs = &input;
    product.terms = 1;
    product.count = fft.leaf_points();
    product.out = fft.points_of(signal());
    fft.pad_and_split(signal(), count);
    // Each leaf is transformed, multiplied and transformed back while it is in the cache.
    for (Index leaf = 0; leaf < fft.leaves(); ++leaf) {
      product.first = leaf * product.count;
      fft.forward_leaf(signal(), leaf);
      plan_->kernels.multiply_spectra(product);
      fft.inverse_leaf(signal(), leaf);
    }
    fft.join(signal());
  }

 private:
  std::shared_ptr<const Plan<Real>> plan_;
  Buffer<Real> signal_;
};

}  // namespace fastrope::FASTROPE_DETAIL::own_backend

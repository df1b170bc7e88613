// Method::fft, as the engine sees it.
#pragma once

#include "fastrope/methods/fft/backward.hpp"
#include "fastrope/methods/fft/costs.hpp"
#include "fastrope/methods/polynomial/differentiate.hpp"
#include "fastrope/methods/polynomial/propose.hpp"

namespace fastrope::FASTROPE_DETAIL {

template <class Float = float, class Double = double>
HeadErrors differentiate_fft(const BackwardWork& work) {
  ExpansionBackward pass(work);
  (pass.expansion.in_double()
       ? run_fft_backward<Double>
       : run_fft_backward<Float>)(pass.expansion, pass.threads, pass.work_share());
  return pass.finish<Float, Double>();
}

template <bool WithBackward>
constexpr MethodEntry fft_entry() {
  constexpr FeatureSet supports =
      resolved_features.with({feature::log_sum_exp, feature::lag_bias, feature::general_weights});
  MethodEntry entry{Method::fft, false, supports, kernel_part::polynomial | kernel_part::spectrum,
                    propose_expansion<FftCosts>};
  entry.execute = [](const Batch& batch) {
    for (Assignment* own : batch) execute_expansion(*own, batch.context, run_fft<>);
  };
  if constexpr (WithBackward) entry.backward = {differentiate_fft<>};
  return entry;
}

}  // namespace fastrope::FASTROPE_DETAIL

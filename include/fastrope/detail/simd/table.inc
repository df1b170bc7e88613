// The kernels of one instruction set. Included by dispatch.hpp, once for each.

// clang-format off
#include "fastrope/detail/simd/vector.inc"
#include "fastrope/detail/simd/convert.inc"
#include "fastrope/detail/simd/rows.inc"
#include "fastrope/detail/simd/measure.inc"
#include "fastrope/detail/simd/panels.inc"
#include "fastrope/detail/simd/dots.inc"
#include "fastrope/detail/simd/values.inc"
#include "fastrope/detail/simd/exp.inc"
#include "fastrope/detail/simd/softmax.inc"
#include "fastrope/detail/simd/choose.inc"
#include "fastrope/detail/simd/spectrum.inc"
#include "fastrope/detail/simd/features.inc"
#include "fastrope/detail/simd/tokens.inc"
#include "fastrope/detail/simd/gradients.inc"
// clang-format on

template <class Real, class Stored>
constexpr StorageKernels<Real> storage_kernels() {
  constexpr bool widens = sizeof(Real) == 4 && sizeof(Stored) == 2;
  StorageKernels<Real> kernels;
  constexpr bool quantised = std::is_same_v<Stored, Q8Block>;
  if constexpr (quantised) kernels.convert = dequantise<Real>;
  if constexpr (!quantised) kernels.convert = convert<Real, Stored>;
  if constexpr (widens) kernels.narrow = narrow<Stored>;
  if constexpr (widens || (quantised && sizeof(Real) == 4) || std::is_same_v<Real, Stored>) {
    kernels.dots = measuring_dots<Real, Stored>;
    kernels.weigh_in_place = weigh_in_place<Real, Stored>;
  }
  return kernels;
}

template <class Real>
constexpr Kernels<Real> make_table() {
  Kernels<Real> kernels;
  kernels.lanes = lanes<Real>;
  kernels.panel = panel<Real>;
  kernels.panel_product = panel_product<Real>;
  kernels.lagged_product = lagged_product<Real>;
  kernels.weigh_packed = weigh_packed<Real>;
  kernels.features = feature_kernels<Real>();
  kernels.tokens = token_kernels();
  kernels.soft_cap = soft_cap<Real>;
  kernels.add_terms = add_terms<Real>;
  if constexpr (sizeof(Real) == 8) kernels.raise_maxima = raise_maxima<Real>;
  kernels.softmax_step = softmax_step<Real>;
  kernels.choose_keys = choose_keys<Real>;
  kernels.add_lanes = add_lanes<Real>;
  kernels.rotate = rotate<Real>;
  kernels.transpose = transpose<Real>;
  kernels.scale = scale<Real>;
  kernels.subtract = subtract<Real>;
  kernels.lift = lift<Real>;
  kernels.largest_entry = largest_entry<Real>;
  kernels.longest_row = longest_row<Real>;
  kernels.longest_column = longest_column<Real>;
  kernels.blend = blend<Real>;
  kernels.storage = {storage_kernels<Real, float>(), storage_kernels<Real, double>(),
                     storage_kernels<Real, Half>(),  storage_kernels<Real, Bfloat>(),
                     storage_kernels<Real, bool>(),  storage_kernels<Real, Q8Block>()};
  return kernels;
}

template <class Real>
inline constexpr Kernels<Real> table = make_table<Real>();

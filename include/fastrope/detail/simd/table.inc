// The kernels of one instruction set. Included by dispatch.hpp, once for each.

// clang-format off
#include "fastrope/detail/simd/vector.inc"
#include "fastrope/detail/simd/convert.inc"
#include "fastrope/detail/simd/rows.inc"
#include "fastrope/detail/simd/measure.inc"
#include "fastrope/detail/simd/panels.inc"
#include "fastrope/detail/simd/dots.inc"
#include "fastrope/detail/simd/values.inc"
#include "fastrope/detail/simd/stored_values.inc"
#include "fastrope/detail/simd/exp.inc"
#include "fastrope/detail/simd/softmax.inc"
#include "fastrope/detail/simd/short.inc"
#include "fastrope/detail/simd/choose.inc"
#include "fastrope/detail/simd/integer_product.inc"
#include "fastrope/detail/simd/integer_rounding.inc"
#include "fastrope/detail/simd/spectrum.inc"
#include "fastrope/detail/simd/features.inc"
#include "fastrope/detail/simd/tokens.inc"
#include "fastrope/detail/simd/gradients.inc"
// clang-format on

template <class Real, class Stored, unsigned Parts>
constexpr StorageKernels<Real> storage_kernels() {
  constexpr bool widens = sizeof(Real) == 4 && sizeof(Stored) == 2;
  constexpr bool quantised = std::is_same_v<Stored, Q8Block>;
  constexpr bool is_narrow_cache =
      (widens || (quantised && sizeof(Real) == 4)) && (Parts & kernel_part::narrow_caches) != 0;
  StorageKernels<Real> kernels;
  if constexpr (quantised) kernels.convert = dequantise<Real>;
  if constexpr (!quantised) kernels.convert = convert<Real, Stored>;
  if constexpr (widens) kernels.narrow = narrow<Stored>;
  if constexpr ((is_narrow_cache || std::is_same_v<Real, Stored>)&&(Parts & kernel_part::exact) !=
                0) {
    kernels.dots = measuring_dots<Real, Stored>;
    kernels.weigh_in_place = weigh_in_place<Real, Stored>;
  }
  return kernels;
}

template <class Real, unsigned Parts>
constexpr Kernels<Real> make_table() {
  Kernels<Real> kernels;
  kernels.lanes = lanes<Real>;
  kernels.panel = panel<Real>;
  if constexpr ((Parts & kernel_part::rows) != 0) {
    kernels.rotate = rotate<Real>;
    kernels.transpose = transpose<Real>;
    kernels.largest_entry = largest_entry<Real>;
    kernels.blend = blend<Real>;
    kernels.storage = {
        storage_kernels<Real, float, Parts>(), storage_kernels<Real, double, Parts>(),
        storage_kernels<Real, Half, Parts>(),  storage_kernels<Real, Bfloat, Parts>(),
        storage_kernels<Real, bool, Parts>(),  storage_kernels<Real, Q8Block, Parts>()};
  }
  if constexpr ((Parts & kernel_part::exact) != 0) {
    kernels.panel_product = panel_product<Real>;
    kernels.lagged_product = lagged_product<Real>;
    kernels.weigh_packed = weigh_packed<Real>;
    kernels.soft_cap = soft_cap<Real>;
    kernels.add_terms = add_terms<Real>;
    if constexpr (sizeof(Real) == 8) kernels.raise_maxima = raise_maxima<Real>;
    kernels.softmax_step = softmax_step<Real>;
    if constexpr (sizeof(Real) == 4) {
      kernels.strided_product = strided_product<Real>;
      kernels.row_product = row_product<Real>;
      kernels.narrow_scores = narrow_scores<Real>;
      kernels.softmax_columns = softmax_columns<Real>;
    }
    kernels.add_lanes = add_lanes<Real>;
    kernels.scale = scale<Real>;
    kernels.subtract = subtract<Real>;
    kernels.lift = lift<Real>;
    kernels.longest_row = longest_row<Real>;
    kernels.longest_column = longest_column<Real>;
  }
  if constexpr ((Parts & kernel_part::dropping) != 0) kernels.choose_keys = choose_keys<Real>;
  if constexpr ((Parts & kernel_part::integers) != 0 && sizeof(Real) == 4)
    kernels.integers = &integer_table<Real>;
  if constexpr ((Parts & kernel_part::polynomial) != 0) {
    kernels.features = feature_kernels<Real>();
    kernels.tokens = token_kernels();
  }
  if constexpr ((Parts & kernel_part::spectrum) != 0) kernels.spectrum = &spectrum_table<Real>;
  if constexpr ((Parts & kernel_part::gradients) != 0)
    kernels.gradients = &gradient_table<Real, (Parts & kernel_part::polynomial) != 0>;
  return kernels;
}

template <class Real, unsigned Parts>
inline constexpr Kernels<Real> table = make_table<Real, Parts>();

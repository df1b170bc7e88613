// The kernels of one instruction set. Included by dispatch.hpp, once for each.

// clang-format off
#include "fastrope/detail/simd/vector.inc"
#include "fastrope/detail/simd/panels.inc"
#include "fastrope/detail/simd/softmax.inc"
#include "fastrope/detail/simd/rows.inc"
#include "fastrope/detail/simd/quads.inc"
// clang-format on

template <class Real, class Stored>
constexpr StorageKernels<Real> storage_kernels() {
  if constexpr (std::is_same_v<Real, Stored> || (sizeof(Real) == 4 && sizeof(Stored) == 2)) {
    return {convert<Real, Stored>, dots<Real, Stored>, weighted_rows<Real, Stored>};
  } else {
    return {convert<Real, Stored>, nullptr, nullptr};
  }
}

template <class Real>
inline constexpr Kernels<Real> table{
    lanes<Real>,
    panel<Real>,
    panel_product<Real>,
    lagged_product<Real>,
    softmax_step<Real>,
    raise_maxima<Real>,
    soft_cap<Real>,
    multiply_halves<Real>,
    turn<Real>,
    transpose<Real>,
    measure<Real>,
    {storage_kernels<Real, float>(), storage_kernels<Real, double>(), storage_kernels<Real, Half>(),
     storage_kernels<Real, Bfloat>()}};

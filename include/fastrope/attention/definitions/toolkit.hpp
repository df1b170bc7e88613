// The definition behind toolkit.hpp. It is the only place that refers to a method's entry or to a
// table of kernels, so what it leaves out is not compiled.
#pragma once

#include "fastrope/attention/toolkit.hpp"
#include "fastrope/detail/simd/dispatch.hpp"
#include "fastrope/engine/problem.hpp"
#include "fastrope/extensions/pieces/in_pieces.hpp"
#include "fastrope/methods/list.hpp"

namespace fastrope::FASTROPE_DETAIL {

template <unsigned Methods, bool WithBackward, bool WithPieces>
constexpr CompiledCode compile_code() {
  CompiledCode code{list_methods<Methods, WithBackward>()};
  if constexpr (WithPieces) code.solve_in_pieces = solve_in_pieces;
  return code;
}

/// The parts of the kernels that some methods need.
constexpr unsigned kernel_parts_of(const MethodList& methods) {
  unsigned parts = 0;
  for (const MethodEntry& entry : methods) parts |= entry.kernel_parts;
  return parts;
}

template <unsigned Methods, unsigned Sets, unsigned KernelParts, bool WithPieces>
Tools compile_tools() {
  static constexpr CompiledCode code =
      compile_code<Methods, (KernelParts & kernel_part::gradients) != 0, WithPieces>();
  constexpr unsigned parts = KernelParts | kernel_parts_of(code.methods);
  return {&code, {kernels_of<float, parts, Sets>, kernels_of<double, parts, Sets>}, {}};
}

#ifdef FASTROPE_PRECOMPILED
template Tools compile_tools<~0U, every_set, ~0U, true>();
#endif

}  // namespace fastrope::FASTROPE_DETAIL

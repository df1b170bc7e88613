// Toolkits: which methods and instruction sets a call may use, and so which get compiled.
#pragma once

#include <type_traits>

#include "fastrope/core/tools.hpp"
#include "fastrope/position/rotary.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {

/// The type of a `toolkit`.
template <auto... Parts>
struct Toolkit {
  static_assert(((std::is_same_v<decltype(Parts), Method> ||
                  std::is_same_v<decltype(Parts), InstructionSet>)&&...),
                "a toolkit lists values of Method and of InstructionSet");
  static_assert(
      ((Parts != decltype(Parts)::automatic) && ...),
      "a toolkit cannot list `automatic`: to have every method or instruction set, list none");
};

/// The optional first argument of each attention call. It lists methods and instruction sets, in
/// any order, and the call compiles and uses only those. With no method listed it has all, and
/// likewise for instruction sets. Method::naive and Method::tiled are always in it.
///
///     constexpr auto exact = fastrope::toolkit<Method::tiled, InstructionSet::avx2>;
///     const auto result = fastrope::rope_attention(exact, Q, K, V, rope, options);
///
/// The call throws MethodUnavailable if options.method is not in the toolkit. It throws
/// InvalidArgument if options.instruction_set is not, or if the processor has none of its sets.
template <auto... Parts>
inline constexpr Toolkit<Parts...> toolkit{};

}  // namespace FASTROPE_RELEASE

namespace FASTROPE_DETAIL {

/// The bit_of() of each of the parts that are of this type, or every bit if none is.
template <class Kind, auto... Parts>
constexpr unsigned listed() {
  const unsigned bits = (0U | ... | (std::is_same_v<decltype(Parts), Kind> ? bit_of(Parts) : 0U));
  return bits != 0 ? bits : ~0U;
}

template <auto... Parts>
inline constexpr unsigned methods_in = listed<Method, Parts...>() | bit_of(Method::naive) |
                                       bit_of(Method::tiled);

/// Compiles the entries of some methods and the kernels that they need, and more if `KernelParts`
/// has more. `WithPieces` adds the code for weights that are rotary in pieces.
template <unsigned Methods, unsigned Sets, unsigned KernelParts, bool WithPieces>
Tools compile_tools();

/// The same, unless the engine is precompiled: that has everything, and is only held to the list.
template <unsigned Methods, unsigned KernelParts, bool WithPieces, auto... Parts>
Tools select_tools() {
  constexpr unsigned sets = listed<InstructionSet, Parts...>();
#ifdef FASTROPE_PRECOMPILED
  Tools tools = compile_tools<~0U, every_set, ~0U, true>();
#else
  Tools tools = compile_tools<Methods, sets, KernelParts, WithPieces>();
#endif
  tools.allowed = {methods_in<Parts...>, sets};
  return tools;
}

/// For a call through the engine. `Weights` is the type of its weights.
template <class Weights, unsigned KernelParts, auto... Parts>
Tools engine_tools() {
  return select_tools<methods_in<Parts...>, KernelParts, !std::is_base_of_v<Rotary, Weights>,
                      Parts...>();
}

/// For a call that needs only kernels.
template <unsigned KernelParts, auto... Parts>
Tools kernel_tools() {
  return select_tools<0, KernelParts, false, Parts...>();
}

/// For rotating, merging and writing to a cache.
inline Tools row_tools() {
  return kernel_tools<kernel_part::rows>();
}

/// What reading K and V of these element types takes.
template <class... Scalars>
inline constexpr unsigned kernels_to_read = ((sizeof(Scalars) < 4) || ...)
                                                ? kernel_part::narrow_caches
                                                : 0;

}  // namespace FASTROPE_DETAIL
}  // namespace fastrope

#ifndef FASTROPE_PRECOMPILED
#include "fastrope/attention/definitions/toolkit.hpp"
#endif

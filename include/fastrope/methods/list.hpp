// The list of methods. The engine knows them only from here.
#pragma once

#include "fastrope/methods/fft/entry.hpp"
#include "fastrope/methods/low_rank/entry.hpp"
#include "fastrope/methods/naive/entry.hpp"
#include "fastrope/methods/quantized/entry.hpp"
#include "fastrope/methods/sparse/entry.hpp"
#include "fastrope/methods/tiled/entry.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The entries of the `Methods`, a set of bit_of(), in the order in which they make their
/// proposals. Only those are compiled.
template <unsigned Methods, bool WithBackward>
constexpr MethodList list_methods() {
  MethodList list;
  if constexpr ((Methods & bit_of(Method::tiled)) != 0) list.add(tiled_entry<WithBackward>());
  if constexpr ((Methods & bit_of(Method::sparse)) != 0) list.add(sparse_entry<WithBackward>());
  if constexpr ((Methods & bit_of(Method::quantized)) != 0)
    list.add(quantized_entry<WithBackward>());
  if constexpr ((Methods & bit_of(Method::low_rank)) != 0) list.add(low_rank_entry<WithBackward>());
  if constexpr ((Methods & bit_of(Method::fft)) != 0) list.add(fft_entry<WithBackward>());
  if constexpr ((Methods & bit_of(Method::naive)) != 0) list.add(naive_entry<WithBackward>());
  return list;
}

}  // namespace fastrope::FASTROPE_DETAIL

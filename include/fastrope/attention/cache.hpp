// Adding new keys and values to a cache, paged or not, in any element type.
#pragma once

#include <vector>

#include "fastrope/core/threading.hpp"
#include "fastrope/core/view.hpp"
#include "fastrope/position/rotary.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {

/// Turns new keys to their positions, converts or quantises them and their values, and writes both
/// to their slots. Attend to such a cache with Options::keys_rotated.
///
/// K is (batch, heads, tokens, d) and V is (batch, heads, tokens, dv). The caches are (pages,
/// heads, tokens of a page, d or dv); a batch entry of a cache without pages counts as one page.
/// Where the values are a part of the keys, pass {} as V and as `value_cache`.
///
/// `slot_numbers` has batch · tokens entries. Slot s is token s % (tokens of a page) of page
/// s / (tokens of a page); a token whose slot is −1 is padding, and is never read. `positions` are
/// as in rotate_at, and may be empty if nothing rotates. Costs O(d + dv) a token and head.
///
/// Throws InvalidArgument, before anything is written, for shapes that do not fit, a slot that is
/// out of range or given twice, a NaN or an infinity, or a number that its cache cannot hold.
FASTROPE_ENTRY void write_to_cache(const ConstTensorView& K, const ConstTensorView& V,
                                   const TensorView& key_cache, const TensorView& value_cache,
                                   const std::vector<Index>& slot_numbers, const Rotary& rope,
                                   const std::vector<Index>& positions,
                                   const Threading& threading = {});

}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

#ifndef FASTROPE_PRECOMPILED
#include "fastrope/attention/definitions/cache.hpp"
#endif

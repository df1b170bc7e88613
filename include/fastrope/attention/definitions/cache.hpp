// The definition behind cache.hpp, kept apart so that a project can compile it once.
#pragma once

#include <vector>

#include "fastrope/attention/cache.hpp"
#include "fastrope/attention/toolkit.hpp"
#include "fastrope/extensions/cache_write.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {

FASTROPE_ENTRY void write_to_cache(const ConstTensorView& K, const ConstTensorView& V,
                                   const TensorView& key_cache, const TensorView& value_cache,
                                   const std::vector<Index>& slot_numbers, const Rotary& rope,
                                   const std::vector<Index>& positions,
                                   const Threading& threading) {
  detail::require_between("threading.threads", threading.threads, 0, limits::threads);
  detail::CacheWrite keys("K", K, "key_cache", key_cache, slot_numbers);
  detail::check_rotary_fits(rope, "K's", K.shape().coordinates);
  detail::check_slots(slot_numbers, K.shape(), key_cache.shape());
  if (rope.size() > 0 || !positions.empty())
    keys.turn_by(rope, detail::BatchPositions::listed("positions", positions, K.shape(), rope));
  detail::CacheWrite values("V", V, "value_cache", value_cache, slot_numbers);
  const bool has_values = V.shape().coordinates > 0;
  if (has_values) {
    detail::check_same_tokens("V", V.shape(), "K", K.shape());
    detail::check_same_tokens("value_cache", value_cache.shape(), "key_cache", key_cache.shape());
  }

  const Options options = detail::options_with(threading);
  const detail::Context context(options, detail::row_tools());
  keys.stage(context);
  if (has_values) values.stage(context);
  keys.commit(context);
  if (has_values) values.commit(context);
}

}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

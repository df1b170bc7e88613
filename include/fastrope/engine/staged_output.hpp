// Lets an output share memory with the inputs, by writing it elsewhere first.
#pragma once

#include <cstdint>
#include <cstring>
#include <utility>

#include "fastrope/core/rows.hpp"
#include "fastrope/detail/buffer.hpp"
#include "fastrope/engine/checks.hpp"

namespace fastrope::detail {

/// Whether the ranges of addresses of two checked views meet.
inline bool may_overlap(const ConstTensorView& a, const ConstTensorView& b) {
  const auto range = [](const ConstTensorView& view) {
    auto low = reinterpret_cast<std::uintptr_t>(view.data());
    std::uintptr_t high = low;
    for (const Axis& axis : axes_of(view)) {
      (axis.stride < 0 ? low : high) +=
          to_size(axis.stride * (axis.extent - 1) * bytes_of(type_of(view)));
    }
    return std::pair{low, high + to_size(bytes_of(type_of(view)))};
  };
  if (is_empty(a.shape()) || is_empty(b.shape())) return false;
  const auto [a_low, a_high] = range(a);
  const auto [b_low, b_high] = range(b);
  return a_low < b_high && b_low < a_high;
}

class StagedOutput {
 public:
  StagedOutput(const TensorView& output, bool overlaps) : output_(output), target_(output) {
    if (!overlaps) return;
    const Shape& shape = output.shape();
    void* const memory = memory_.resize(shape.batch * shape.heads * shape.tokens *
                                        shape.coordinates * bytes_of(type_of(output)));
    target_ = visit_floating(type_of(output), memory, [&](auto* data) {
      return TensorView(data, shape, Layout::heads_first);
    });
  }

  /// Where to write.
  const TensorView& view() const { return target_; }

  void commit(const Context& context) const {
    const Shape& shape = output_.shape();
    for (Index h = 0; h < shape.batch * shape.heads && !memory_.empty(); ++h) {
      copy_rows(context, head_of(ConstTensorView(target_), h / shape.heads, h % shape.heads),
                head_of(output_, h / shape.heads, h % shape.heads));
    }
  }

 private:
  TensorView output_;
  TensorView target_;
  Buffer<char> memory_;
};

}  // namespace fastrope::detail

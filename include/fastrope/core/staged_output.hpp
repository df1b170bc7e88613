// Writes an output elsewhere first, so that it may share memory with the inputs or be refused
// whole.
#pragma once

#include <cstdint>
#include <cstring>
#include <string>
#include <utility>

#include "fastrope/core/checks.hpp"
#include "fastrope/core/rows.hpp"
#include "fastrope/detail/buffer.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Whether the ranges of addresses of two checked views meet.
inline bool may_overlap(const ConstTensorView& a, const ConstTensorView& b) {
  const auto range = [](const ConstTensorView& view) {
    auto low = reinterpret_cast<std::uintptr_t>(view.data());
    std::uintptr_t high = low;
    for (const Axis& axis : axes_of(view)) {
      (axis.stride < 0 ? low : high) +=
          to_size(bytes_of(type_of(view), axis.stride * (axis.extent - 1)));
    }
    const bool in_blocks = type_of(view) == ScalarType::q8_0;
    return std::pair{low, high + (in_blocks ? sizeof(Q8Block) : to_size(bytes_of(type_of(view))))};
  };
  if (is_empty(a.shape()) || is_empty(b.shape())) return false;
  const auto [a_low, a_high] = range(a);
  const auto [b_low, b_high] = range(b);
  return a_low < b_high && b_low < a_high;
}

/// For a result that fails can_hold. `subject` says where it comes from, and leads up to its value.
[[noreturn]] inline void refuse_overflow(const std::string& subject, double value,
                                         ScalarType type) {
  fail(subject, value, "; it must fit the output's type, ", traits_of(type).name,
       ", whose largest value is ", traits_of(type).largest);
}

/// Some tokens of one batch entry of a view.
struct TokenRange {
  Index batch = 0;
  Span tokens;
};

class StagedOutput {
 public:
  StagedOutput(const TensorView& output, bool needed) : output_(output), target_(output) {
    if (needed) stage();
  }

  /// From now on, view() is a copy. Its memory is touched only where it is written.
  void stage() {
    if (is_staged()) return;
    const Shape& shape = output_.shape();
    void* const memory = memory_.resize(
        bytes_of(type_of(output_), shape.batch * shape.heads * shape.tokens * shape.coordinates));
    const bool tokens_first = output_.strides().head < output_.strides().token;
    target_ = TensorView(memory, type_of(output_), shape,
                         tokens_first ? Layout::tokens_first : Layout::heads_first);
  }

  bool is_staged() const { return !memory_.empty(); }
  /// Where to write what may yet be refused.
  const TensorView& view() const { return target_; }
  /// The caller's own view.
  const TensorView& output() const { return output_; }

  /// Copies everything to the output.
  void commit(const Context& context) const {
    if (!is_staged()) return;
    Buffer<TokenRange> all(output_.shape().batch);
    for (Index batch = 0; batch < all.size(); ++batch)
      all[batch] = {batch, {0, output_.shape().tokens}};
    commit(context, all);
  }

  /// Copies only these tokens.
  [[gnu::noinline]] void commit(const Context& context, const Buffer<TokenRange>& ranges) const {
    if (!is_staged()) return;
    constexpr Index tokens_per_task = 32;
    Index longest = 0;
    for (Index at = 0; at < ranges.size(); ++at)
      longest = std::max(longest, ranges[at].tokens.size());
    const Index each = ceil_div(longest, tokens_per_task);
    const int threads = context.threads_for(static_cast<double>(memory_.size()) / 4);
    context.parallel_for(threads, ranges.size() * each, [&](Index task, int) {
      const TokenRange& range = ranges[task / each];
      const Span tokens = range.tokens.nth(task % each, tokens_per_task);
      if (tokens.size() > 0) copy_tokens(context, range.batch, tokens);
    });
  }

 private:
  void copy_tokens(const Context& context, Index batch, Span tokens) const {
    const Shape& shape = output_.shape();
    const Strides& strides = output_.strides();
    // Where the heads of a token are adjacent, they move as one row.
    const bool joined = strides.coordinate == 1 && strides.head == shape.coordinates &&
                        target_.strides().head == shape.coordinates;
    const Index bytes = bytes_of(type_of(output_), (joined ? shape.heads : 1) * shape.coordinates);
    for (Index head = 0; head < (joined ? 1 : shape.heads); ++head) {
      const Rows from = head_of(ConstTensorView(target_), batch, head).rows(tokens);
      const OutputRows to = head_of(output_, batch, head).rows(tokens);
      if (!to.is_contiguous()) copy_rows(context, from, to);
      for (Index row = 0; row < to.count && to.is_contiguous(); ++row)
        std::memcpy(to.address(row, 0), from.address(row, 0), to_size(bytes));
    }
  }

  TensorView output_;
  TensorView target_;
  Buffer<char> memory_;
};

}  // namespace fastrope::FASTROPE_DETAIL

// Writes new tokens to the slots of a cache: all are converted and checked before the first lands.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <vector>

#include "fastrope/extensions/rotate.hpp"

namespace fastrope::FASTROPE_DETAIL {

inline void check_same_tokens(const char* name, const Shape& shape, const char* other,
                              const Shape& expected) {
  check_same(name, shape.batch, "batch entries", other, expected.batch);
  check_same(name, shape.heads, "heads", other, expected.heads);
  check_same(name, shape.tokens, "rows (tokens)", other, expected.tokens);
}

inline void check_slots(const std::vector<Index>& slot_numbers, const Shape& tokens,
                        const Shape& cache) {
  const auto count = [](const Shape& shape) {
    return static_cast<Index>(
        std::min(static_cast<double>(shape.batch) * static_cast<double>(shape.tokens), 0x1p53));
  };
  check_same("slots", length(slot_numbers), "entries", "K has tokens in all", count(tokens));
  check_entries("slots", slot_numbers, -1, count(cache) - 1);
  std::vector<Index> sorted = slot_numbers;
  std::sort(sorted.begin(), sorted.end());
  const auto twice =
      std::adjacent_find(std::lower_bound(sorted.begin(), sorted.end(), 0), sorted.end());
  if (twice != sorted.end()) fail("slots holds ", *twice, " twice; each token needs its own");
}

/// The keys or the values of one call. Refers to its arguments.
class CacheWrite {
 public:
  /// Throws InvalidArgument if the views do not fit each other.
  CacheWrite(const char* name, const ConstTensorView& input, const char* cache_name,
             const TensorView& cache, const std::vector<Index>& slot_numbers)
      : name_(name), cache_name_(cache_name), input_(input), cache_(cache), slots_(slot_numbers) {
    check_view(name, input, Holds::cache);
    check_output(cache_name, cache, cache.shape(), Holds::cache);
    check_same(cache_name, cache.shape().heads, "heads", name, heads());
    check_same(cache_name, cache.shape().coordinates, "columns (coordinates)", name, width());
  }

  void turn_by(const Rotary& rope, const BatchPositions& positions) {
    rope_ = &rope;
    positions_ = positions;
  }

  /// Makes the rows as the cache will hold them. Throws InvalidArgument for one that it cannot.
  void stage(const Context& context) {
    staged_.resize(length(slots_) * bytes_of(type_of(cache_), heads() * width()));
    const int threads = threads_for(context, 4);
    const FixedArray<Worker> workers(threads);
    for_each_token(context, threads, [&](Index token, int worker) {
      const double* const numbers = read(context, token, workers[worker]);
      const Index count = heads() * width();
      const double largest =
          context.kernels<double>().largest_entry({numbers, 0, 1, count}, nullptr);
      if (!can_hold(type_of(cache_), largest)) refuse(token, numbers);
      store_rows(context, numbers, staged_rows<void>(token));
    });
  }

  void commit(const Context& context) {
    const Index page_tokens = cache_.shape().tokens;
    for_each_token(context, threads_for(context, 0.25), [&](Index token, int) {
      const Index slot = slots_[to_size(token)];
      const Rows from = staged_rows<const void>(token);
      const OutputRows to = heads_of(cache_, slot / page_tokens, slot % page_tokens);
      if (!to.is_contiguous()) return copy_rows(context, from, to);
      for (Index head = 0; head < to.count; ++head)
        std::memcpy(to.address(head, 0), from.address(head, 0),
                    to_size(bytes_of(to.type, to.width)));
    });
  }

 private:
  struct Worker {
    Rotator<double> rotator;
    Buffer<Index> ids;
    Buffer<double> numbers;
  };

  Index heads() const { return input_.shape().heads; }
  Index width() const { return input_.shape().coordinates; }

  int threads_for(const Context& context, double cycles_per_entry) const {
    return context.threads_for(cycles_per_entry * static_cast<double>(staged_.size()));
  }

  /// Calls body(token, worker) for the tokens that have a slot, numbered as the slots are.
  template <class Body>
  void for_each_token(const Context& context, int threads, const Body& body) const {
    constexpr Index tokens_per_task = 16;
    const Span all{0, staged_.empty() ? 0 : length(slots_)};
    context.parallel_for(threads, ceil_div(all.end, tokens_per_task), [&](Index task, int worker) {
      const Span tokens = all.nth(task, tokens_per_task);
      for (Index token = tokens.begin; token < tokens.end; ++token) {
        if (slots_[to_size(token)] >= 0) body(token, worker);
      }
    });
  }

  /// One token, with a head in each row.
  template <class Void>
  static BasicRows<Void> heads_of(const BasicTensorView<Void>& view, Index batch, Index token) {
    return head_of(with_heads_as_tokens(view), batch, token);
  }

  template <class Void>
  BasicRows<Void> staged_rows(Index token) {
    const ScalarType type = type_of(cache_);
    char* const start = staged_.data() + token * bytes_of(type, heads() * width());
    return {start, type, heads(), width(), width(), 1};
  }

  const double* read(const Context& context, Index token, Worker& worker) const {
    const Index batch = token / input_.shape().tokens;
    const Index row = token % input_.shape().tokens;
    const Index axes = rope_ != nullptr ? rope_->axes() : 0;
    Index* const ids = worker.ids.resize(axes * heads());
    for (Index axis = 0; axis < axes; ++axis)
      std::fill_n(ids + axis * heads(), heads(), positions_.at(axis, batch, row));
    double* const numbers = worker.numbers.resize(heads() * width());
    worker.rotator.read(context, heads_of(input_, batch, row), {rope_, 0, ids, heads()},
                        {0, heads()}, numbers, width());
    return numbers;
  }

  /// Names an entry that is not finite or, failing that, one that has become too large.
  [[noreturn, gnu::cold]] void refuse(Index token, const double* numbers) const {
    const Index batch = token / input_.shape().tokens;
    const Index row = token % input_.shape().tokens;
    const auto place = [&](Index at) {
      return describe_place(name_, batch, at / width(), row, at % width());
    };
    for (Index at = 0; at < heads() * width(); ++at) {
      const double entry = element(heads_of(input_, batch, row), at / width(), at % width());
      if (!std::isfinite(entry)) require_finite(place(at), entry);
    }
    Index at = 0;
    while (can_hold(type_of(cache_), numbers[at])) ++at;
    const ScalarTraits stored = traits_of(type_of(cache_));
    fail(place(at), " would be stored as ", std::isnan(numbers[at]) ? infinity : numbers[at], "; ",
         cache_name_, " holds ", stored.name, ", whose largest value is ", stored.largest);
  }

  const char* name_;
  const char* cache_name_;
  const ConstTensorView& input_;
  const TensorView& cache_;
  const std::vector<Index>& slots_;
  const Rotary* rope_ = nullptr;
  BatchPositions positions_;
  Buffer<char> staged_;
};

}  // namespace fastrope::FASTROPE_DETAIL

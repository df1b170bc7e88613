// Rotates whole tensors, which prepares keys for a cache or moves them within one.
//
// A rotation may be in place, so a first pass makes sure that the second can write every result.
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "fastrope/core/checks.hpp"
#include "fastrope/core/staged_output.hpp"
#include "fastrope/extensions/quantise.hpp"
#include "fastrope/methods/head.hpp"
#include "fastrope/position/rotator.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The position that each token of a batch turns by. The makers check the argument called `name`.
struct BatchPositions {
  Index first = 0;
  const Index* list = nullptr;  // overrides `first`
  Index batch_step = 0;
  Index token_step = 0;
  Index axis_step = 0;

  static BatchPositions constant(const char* name, Index position) {
    require_between(name, position, -limits::position, limits::position);
    return {position};
  }

  static BatchPositions rising(const char* name, Index first_position) {
    BatchPositions positions = constant(name, first_position);
    positions.token_step = 1;
    return positions;
  }

  static BatchPositions listed(const char* name, const std::vector<Index>& entries,
                               const Shape& shape, const Rotary& rope) {
    check_positions(name, entries, shape, rope.axes());
    BatchPositions positions;
    positions.list = entries.data();
    positions.axis_step = length(entries) / rope.axes();
    positions.batch_step = positions.axis_step == shape.tokens ? 0 : shape.tokens;
    positions.token_step = 1;
    return positions;
  }

  Index at(Index axis, Index batch, Index token) const {
    const Index offset = axis * axis_step + batch * batch_step + token * token_step;
    return list != nullptr ? list[offset] : first + offset;
  }
};

/// The tokens of one head that make a task.
struct TokenRun {
  static constexpr Index longest = 256;

  Index batch = 0;
  Index head = 0;
  Span tokens;

  static Index count(const Shape& shape) {
    return shape.batch * shape.heads * ceil_div(shape.tokens, longest);
  }

  static TokenRun numbered(Index task, const Shape& shape) {
    const Index per_head = ceil_div(shape.tokens, longest);
    const Index at = task / per_head;
    return {at / shape.heads, at % shape.heads,
            Span{0, shape.tokens}.nth(task % per_head, longest)};
  }

  template <class Void>
  BasicRows<Void> of(const BasicTensorView<Void>& view) const {
    return head_of(view, batch, head).rows(tokens);
  }
};

/// One thread's working memory, for one rope.
class RotationWorker {
 public:
  /// Extends largest() by the rows, read as floats.
  void measure(const Context& context, const Rows& rows) {
    StoredRows floats{rows.data, rows.row_stride, rows.count, rows.width};
    if (rows.type != ScalarType::float32 || !rows.is_contiguous()) {
      read_rows(context, rows, floats_.resize(rows.count * rows.width), rows.width);
      floats.data = floats_.data();
      floats.stride = rows.width;
    }
    const float entry = context.kernels<float>().largest_entry(floats, nullptr);
    if (entry > largest_ || std::isnan(entry)) largest_ = entry;
  }

  /// The largest magnitude so far, or NaN.
  float largest() const { return largest_; }

  /// The turned tokens, one after the other. They last until the next call.
  const double* turn(const Context& context, const ConstTensorView& input, const TokenRun& run,
                     const Rotary& rope, const BatchPositions& positions) {
    const Rows rows = run.of(input);
    Index* const ids = ids_.resize(rope.axes() * rows.count);
    for (Index axis = 0; axis < rope.axes(); ++axis) {
      for (Index j = 0; j < rows.count; ++j)
        ids[axis * rows.count + j] = positions.at(axis, run.batch, run.tokens.begin + j);
    }
    double* const turned = turned_.resize(rows.count * rows.width);
    rotator_.read(context, rows, {&rope, 0, ids, rows.count}, {0, rows.count}, turned, rows.width);
    return turned;
  }

 private:
  Rotator<double> rotator_;
  Buffer<Index> ids_;
  Buffer<double> turned_;
  Buffer<float> floats_;
  float largest_ = 0;
};

inline void check_rotation(const ConstTensorView& input, const TensorView& output,
                           const Rotary& rope, const Threading& threading) {
  const Shape& shape = input.shape();
  check_view("the input", input, Holds::cache);
  check_output("the output", output, shape, Holds::cache);
  check_rotary_fits(rope, "the input's", shape.coordinates);
  require_between("threading.threads", threading.threads, 0, limits::threads);
}

/// Whether entries of up to this magnitude are finite and, at any angle, turn to what `type` can
/// hold.
inline bool fits_at_any_angle(double largest, const Rotary& rope, ScalarType type) {
  constexpr double growth = 1.42;  // of an entry within its pair: √2, and room for rounding
  return growth * std::max(rope.attention_factor(), 1.0) * (largest + 1) <= traits_of(type).largest;
}

/// Rotates without writing, and throws for the first entry that is not finite or does not fit.
[[gnu::cold]] inline void check_each_turned_entry(const Context& context,
                                                  const ConstTensorView& input, const Rotary& rope,
                                                  const BatchPositions& positions,
                                                  ScalarType type) {
  RotationWorker worker;
  const Index width = input.shape().coordinates;
  for (Index task = 0; task < TokenRun::count(input.shape()); ++task) {
    const TokenRun run = TokenRun::numbered(task, input.shape());
    const Rows rows = run.of(input);
    const double* const turned = worker.turn(context, input, run, rope, positions);
    const auto place = [&](Index row, Index column) {
      return describe_place("input", run.batch, run.head, run.tokens.begin + row, column);
    };
    for (Index at = 0; at < rows.count * width; ++at) {
      if (can_hold(type, turned[at])) continue;
      const Index row = at / width;
      for (Index column = 0; column < width; ++column) {  // A NaN spreads to its partner.
        const double entry = element(rows, row, column);
        if (!std::isfinite(entry)) require_finite(place(row, column), entry);
      }
      double result = turned[at];
      if (std::isnan(result)) result = infinity;  // Finite entries overflowed double on the way.
      refuse_overflow(place(row, at % width) + " turns to ", result, type);
    }
  }
}

template <class Void>
BasicTensorView<Void> with_heads_as_tokens(const BasicTensorView<Void>& view) {
  Shape shape = view.shape();
  Strides strides = view.strides();
  std::swap(shape.heads, shape.tokens);
  std::swap(strides.head, strides.token);
  return {view.data(), view.element_type(), shape, strides};
}

inline bool is_same_view(const ConstTensorView& a, const ConstTensorView& b) {
  const Strides& first = a.strides();
  const Strides& second = b.strides();
  return a.data() == b.data() && type_of(a) == type_of(b) && first.batch == second.batch &&
         first.head == second.head && first.token == second.token &&
         first.coordinate == second.coordinate;
}

/// The arguments have passed check_rotation.
inline void rotate_heads(const Tools& tools, const ConstTensorView& input, const TensorView& output,
                         const Rotary& rope, const BatchPositions& positions,
                         const Threading& threading) {
  if (is_empty(input.shape())) return;
  const Options options = options_with(threading);
  const Context context(options, tools);
  const StagedOutput staged(output, !is_same_view(input, output) && may_overlap(input, output));

  ConstTensorView from = input;
  TensorView to = staged.view();
  BatchPositions at = positions;
  if (input.shape().tokens == 1) {  // In decoding all heads share a position, and so a task.
    from = with_heads_as_tokens(from);
    to = with_heads_as_tokens(to);
    at.token_step = 0;
  }
  const Shape& shape = from.shape();
  const int threads = context.threads_for(static_cast<double>(shape.batch * shape.heads) *
                                          static_cast<double>(shape.tokens * shape.coordinates));
  const FixedArray<RotationWorker> workers(threads);

  context.parallel_for(threads, TokenRun::count(shape), [&](Index task, int worker) {
    workers[worker].measure(context, TokenRun::numbered(task, shape).of(from));
  });
  bool fits = true;
  for (int worker = 0; worker < threads; ++worker)
    fits = fits && fits_at_any_angle(workers[worker].largest(), rope, type_of(output));
  if (!fits) check_each_turned_entry(context, input, rope, positions, type_of(output));

  context.parallel_for(threads, TokenRun::count(shape), [&](Index task, int worker) {
    const TokenRun run = TokenRun::numbered(task, shape);
    const double* const turned = workers[worker].turn(context, from, run, rope, at);
    store_rows(context, turned, run.of(to));
  });
  staged.commit(context);
}

}  // namespace fastrope::FASTROPE_DETAIL

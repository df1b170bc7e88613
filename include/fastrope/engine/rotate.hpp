// Rotates whole tensors, which prepares keys for a cache.
#pragma once

#include <vector>

#include "fastrope/engine/call.hpp"
#include "fastrope/engine/staged_output.hpp"

namespace fastrope::detail {

inline void rotate_heads(const ConstTensorView& input, const TensorView& output, const Rotary& rope,
                         Index first_position, const std::vector<Index>* positions) {
  const Shape& shape = input.shape();
  check_view("the input", input);
  check_output("the output", output, shape);
  if (rope.size() > shape.coordinates)
    fail("the rotary size is ", rope.size(), "; it must be at most the input's ", shape.coordinates,
         " coordinates");
  require_between("first_position", first_position, -limits::position, limits::position);
  if (positions != nullptr) check_positions("positions", *positions, shape);

  const Options defaults;
  const Context context(defaults);
  const Strides& from = input.strides();
  const Strides& to = output.strides();
  const bool in_place = input.data() == output.data() && type_of(input) == type_of(output) &&
                        from.batch == to.batch && from.head == to.head && from.token == to.token &&
                        from.coordinate == to.coordinate;
  const StagedOutput staged(output, !in_place && may_overlap(input, output));
  constexpr Index step = 256;
  const Index pieces = ceil_div(shape.tokens, step);
  const Index tasks = shape.batch * shape.heads * pieces;
  const int threads = context.threads_for(static_cast<double>(shape.batch * shape.heads) *
                                          static_cast<double>(shape.tokens * shape.coordinates));
  const FixedArray<Rotator<double>> rotators(threads);
  const FixedArray<Buffer<double>> tokens(threads);
  context.parallel_for(threads, tasks, [&](Index task, int worker) {
    const Index batch = task / pieces / shape.heads;
    const Index head = task / pieces % shape.heads;
    const Span span = Span{0, shape.tokens}.piece(task % pieces, step);
    const TokenPositions at = positions != nullptr
                                  ? positions_of(&rope, 0, *positions, batch, shape.tokens)
                                  : TokenPositions{&rope, first_position};
    double* const turned = tokens[worker].resize(span.size() * shape.coordinates);
    rotators[worker].read(context, head_of(input, batch, head), at, span, turned,
                          shape.coordinates);
    write_rows(context, turned, shape.coordinates, head_of(staged.view(), batch, head).rows(span));
  });
  staged.commit(context);
}

}  // namespace fastrope::detail

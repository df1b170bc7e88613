// The figures to keep beside a cache, so that sparse decoding need not read every value.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/core/checks.hpp"
#include "fastrope/core/rows.hpp"
#include "fastrope/core/staged_output.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {

/// Writes the largest magnitude in each value of V, (batch, heads, tokens, dv), to `bounds`, which
/// is (batch, heads, tokens, 1) of any floating-point type and is rounded up. That is what
/// Options::value_bounds takes. Call it on the new values of each step, as they are stored in the
/// cache. Costs O(dv) a token, on the calling thread. Throws InvalidArgument, before anything is
/// written, for shapes that do not fit and for an entry that is not finite or too large for
/// `bounds`.
FASTROPE_PER_TARGET inline void bound_values(const ConstTensorView& V, const TensorView& bounds) {
  using namespace detail;
  const DefaultArithmetic arithmetic;
  const Shape& shape = V.shape();
  check_view("V", V, Holds::cache);
  check_output("bounds", bounds, {shape.batch, shape.heads, shape.tokens, 1});
  const ScalarTraits type = traits_of(type_of(bounds));
  Buffer<double> found(shape.batch * shape.heads * shape.tokens);
  for (Index at = 0; at < found.size(); ++at) {
    const Index batch = at / shape.tokens / shape.heads;
    const Index head = at / shape.tokens % shape.heads;
    const Rows values = head_of(V, batch, head);
    found[at] = 0;
    for (Index c = 0; c < shape.coordinates; ++c) {
      const double value = element(values, at % shape.tokens, c);
      if (!(std::abs(value) <= type.largest)) {
        fail(describe_place("V", batch, head, at % shape.tokens, c), " is ", value,
             "; it must be finite, and bounds in ", type.name, " stop at ", type.largest);
      }
      found[at] = std::max(found[at], std::abs(value));
    }
  }
  for (Index at = 0; at < found.size(); ++at) {
    const OutputRows out =
        head_of(bounds, at / shape.tokens / shape.heads, at / shape.tokens % shape.heads);
    const Index token = at % shape.tokens;
    set_element(out, token, 0, found[at]);
    if (element({out.address(token, 0), out.type, 1, 1, 0, 0}, 0, 0) >= found[at]) continue;
    set_element(
        out, token, 0,
        std::min(found[at] * (1 + 1.001 * type.unit_roundoff) + type.smallest, type.largest));
  }
}

}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

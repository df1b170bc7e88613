// How the backward pass of one head is computed, and what the engine asks of a method for that.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/backward_bound.hpp"
#include "fastrope/methods/direct.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The largest values over a head's rows, and one sum.
struct RowSummary {
  double size = 0;       // as in BackwardRow
  double output = 0;     // in magnitude
  double top_logit = 0;  // as in TiledFindings
  double d_sink = 0;
  Index bad_row = -1;  // the first with a number that breaks a rule
  bool has_d_log_sum = false;

  void cover(const RowSummary& later) {
    size = std::max(size, later.size);
    output = std::max(output, later.output);
    top_logit = std::max(top_logit, later.top_logit);
    d_sink += later.d_sink;
    has_d_log_sum = has_d_log_sum || later.has_d_log_sum;
    if (bad_row < 0) bad_row = later.bad_row;
  }
};

struct BackwardPlan {
  Method method = Method::tiled;
  bool is_bounded = false;  // the method approximates, and bounds the error of the gradients
  Precision precision = Precision::in_float;  // of the pairs that are computed exactly
  GradientSizes sizes;                        // with nothing centred
  double largest = 0;           // bounds this head's part of any gradient, and every factor of one
  double largest_of_table = 0;  // the same for a table's gradient, which has both norms as factors
  bool fits_float = false;      // as far as the range of those goes
  double cycles = 0;

  BackwardPlan() = default;

  /// A head keeps the method of its forward pass, whose entry this is, if that approximates and has
  /// a backward pass. Otherwise it is exact. `wide` says that dO or a gradient is in double.
  BackwardPlan(const Assignment& own, const MethodEntry& forward, const RowSummary& rows, bool wide,
               const Setting& setting)
      : is_bounded(!forward.is_exact && forward.backward.add_head != nullptr) {
    const Head& head = *own.head;
    const Survey& surveyed = own.survey;
    sizes.upstream = rows.size;
    sizes.log_sum_value = rows.has_d_log_sum ? 1 : 0;
    sizes.value = sizes.half_span = surveyed.tokens.value;
    sizes.output = is_bounded ? rows.output : sizes.value;
    sizes.logit = surveyed.absolute_bound;
    if (head.has_terms()) sizes.logit += rows.top_logit + surveyed.absolute_bound;
    sizes.weights = std::max(surveyed.weights.absolute, surveyed.weights.spectral);
    sizes.query_norm = surveyed.tokens.query_norm;
    sizes.key_norm = surveyed.tokens.key_norm;

    // Each of the m rows adds at most ‖g‖₁ · |v − o| times the other factors. |v − o| is at most
    // twice the largest value, and a key less its centre at most twice the longest key.
    const auto at_least_1 = [](double factor) { return std::max(factor, 1.0); };
    largest = 4 * static_cast<double>(head.m()) * rows.size * at_least_1(sizes.value) *
              at_least_1(std::abs(head.logits.scale)) * at_least_1(sizes.weights) *
              at_least_1(std::max(sizes.query_norm, sizes.key_norm)) * head.weights.queries.gain();
    largest_of_table = largest * at_least_1(std::min(sizes.query_norm, sizes.key_norm));
    // Float reaches from 1e-38 to 1e38. The top leaves room for the gain on the kernel's weights,
    // and the bottom for products with small weights to stay normal numbers.
    const double smallest = rows.size * std::min(sizes.value > 0 ? sizes.value : 1, 1.0);
    fits_float = largest < 1e25 && (smallest == 0 || smallest > 1e-18);
    precision =
        setting.forces(Method::naive)
            ? Precision::in_long_double
            : DirectRounding(head, surveyed, rows.top_logit).precision_for(setting.tolerance());
    if (wide || !fits_float) precision = std::max(precision, Precision::in_double);
    method = is_bounded                               ? forward.method
             : precision == Precision::in_long_double ? Method::naive
                                                      : Method::tiled;
    cycles = 3 * own.choice.cycles + 1;
  }

  /// Turns the forecast for the forward pass into the report on this one, without its bound.
  void describe(const Assignment& own, const Setting& setting) const {
    Report& report = *own.report;
    report.error_bound = report.rounding_bound = 0;
    if (is_bounded) return;
    report.reason.resize(own.why.size());
    if (report.method != Method::tiled && report.method != Method::naive && own.head->m() > 0)
      report.reason += text("; ", to_string(report.method),
                            " has no backward pass of its own, so this one is exact");
    report.method = setting.forces(Method::tiled) ? Method::tiled : method;
    if (method == Method::naive && !setting.forces(Method::naive))
      report.reason += reason_for_long_double;
  }
};

/// One head's backward pass, as its method is given it.
struct BackwardWork {
  const BackwardHead& backward;
  const BackwardPlan& plan;
  Assignment& own;
  Notes& notes;  // which last from one head to the next on these threads
  const Context& context;
  int threads;
  double&
      d_sink;  // the gradient of the sink's logit, by the forward results; a method may refine it
};

/// The part of a head's bound that is not in GradientSums::key_errors.
struct HeadErrors {
  double queries = 0;
  double any_key = 0;

  /// Of a head whose pairs are all computed exactly.
  static HeadErrors of_exact(const GradientBound& bound, const BackwardPlan& plan) {
    return {bound.of_query(plan.sizes.upstream, 0) + bound.underflow(), bound.underflow()};
  }
};

/// The query heads of one key head, all with the same method and precision, and their gradients.
struct KeyHeadWork {
  const BackwardHead* heads;
  Index count;
  Precision precision;
  const OutputRows* dQ;  // one for each head
  OutputRows dK;
  OutputRows dV;
  Notes& notes;
  const Context& context;
};

/// Negates the second coordinate of each rotating pair. A rotation between two such reflections is
/// its transpose, which takes a gradient back through it.
template <class Real>
void reflect_pairs(const TokenPositions& positions, Real* rows, Index count, Index stride) {
  if (!positions.rotates()) return;
  const Rotary& rope = *positions.rope;
  const Index pairs = rope.size() / 2;
  const Index first = pair_coordinates(rope, 0).second;
  const Index step = rope.pairing() == Pairing::interleaved ? 2 : 1;
  for (Index r = 0; r < count; ++r) {
    Real* const seconds = rows + r * stride + first;
    for (Index pair = 0; pair < pairs; ++pair) seconds[pair * step] = -seconds[pair * step];
  }
}

}  // namespace fastrope::FASTROPE_DETAIL

// What a stream is made of: a model that never changes, and the contents that grow.
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "fastrope/core/stream_options.hpp"
#include "fastrope/extensions/stream/sizing.hpp"
#include "fastrope/methods/low_rank/low_rank.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Separate runs of positions in one state.
inline constexpr Index most_stream_ranges = 4096;

struct StreamModel {
  StreamModel(const Tools& compiled, Index key_size, Index value_size, Rotary rotary,
              const StreamOptions& declared)
      : tools(compiled),
        d(key_size),
        dv(value_size),
        rope(std::move(rotary)),
        options(declared),
        scale(checked_scale()),
        support(contents_of(rope), d),
        call_options(options_of_calls(declared)),
        map(context(), d, dv, fit()) {}

  Context context() const { return {call_options, tools}; }

  /// A number that two states must agree on.
  struct Field {
    const char* name;
    double value;
    /// For a number that platforms round differently: how far the logit of a key at position 0, and
    /// of one more position, may move if the number changes by 1.
    double logit_slope = 0;
    double slope_per_position = 0;
  };

  /// Saved in this order.
  std::vector<Field> identity() const {
    const double logits = plan.radius();
    std::vector<Field> fields{
        {"d", static_cast<double>(d)},
        {"dv", static_cast<double>(dv)},
        {"the rotary size", static_cast<double>(rope.size())},
        {"the pairing (0 is interleaved) plus twice the first rotating coordinate",
         static_cast<double>(static_cast<Index>(rope.pairing()) + 2 * rope.first_coordinate())},
        {"the attention factor", rope.attention_factor(), logits / rope.attention_factor()},
        {"scale", scale},
        {"query_norm", options.query_norm},
        {"key_norm", options.key_norm},
        {"value_span", options.value_span},
        {"tolerance", options.tolerance},
        {"the degree", static_cast<double>(plan.degree)}};
    for (const double frequency : rope.frequencies())
      fields.push_back({"a rotary frequency", frequency, 0, logits});
    return fields;
  }

  Tools tools;
  Index d;
  Index dv;
  Rotary rope;
  StreamOptions options;
  double scale;
  SupportGraph support;
  double working_bytes = 0;
  ExpansionPlan plan;
  Options call_options;
  FeatureMap map;

 private:
  Options options_of_calls(const StreamOptions& declared) const {
    if (!tools.allowed.has(Method::low_rank))
      fail<MethodUnavailable>("a stream is low_rank; the toolkit must have that");
    Options of_calls;
    of_calls.threads = declared.threads;
    of_calls.parallel_for = declared.parallel_for;
    of_calls.instruction_set = declared.instruction_set;
    const Context checked(of_calls, tools);
    return of_calls;
  }

  double checked_scale() const {
    require_between("d", d, rope.first_coordinate() + rope.size(), limits::coordinates);
    require_one_axis(rope, "a stream");
    require_between("dv", dv, 0, limits::coordinates);
    require_positive("options.query_norm", options.query_norm);
    require_positive("options.key_norm", options.key_norm);
    require_positive("options.tolerance", options.tolerance);
    require_positive("options.value_span", options.value_span);
    require_between("options.first_position", options.first_position, -limits::position,
                    limits::position);
    require_finite("options.scale", options.scale.value_or(1));
    return options.scale.value_or(default_scale(d));
  }

  /// Fills in the plan and returns its degree. A short query takes a lower degree.
  int fit() {
    const StreamSizing sizing(options, d, rope);
    if (sizing.radius > limits::radius || sizing.degree > limits::degree) {
      fail<LimitExceeded>("options.query_norm and key_norm allow logits of ", sizing.radius,
                          "; a stream's expansion stops at ", limits::radius, " and at degree ",
                          limits::degree);
    }
    const Index terms = monomial_count(d, sizing.degree);
    const int threads = options.threads > 0 ? options.threads : available_threads();
    working_bytes = low_rank_bytes(d, dv, sizing.degree, threads) +
                    8 * static_cast<double>(terms) * static_cast<double>(dv + 1);
    if (terms > limits::terms || working_bytes > static_cast<double>(options.memory_limit)) {
      fail<LimitExceeded>("logits of up to ", sizing.radius, " need ",
                          describe_expansion(d, sizing.degree), " and ", working_bytes,
                          " bytes; the limits are ", limits::terms,
                          " terms and options.memory_limit, ", options.memory_limit);
    }
    const double rounding = sizing.rounding(terms) * options.value_span;
    if (rounding > 0.1 * options.tolerance) {
      fail<MethodUnavailable>("options.tolerance is ", options.tolerance, "; with logits of up to ",
                              sizing.radius, " a stream needs at least ", 10 * rounding,
                              " for its rounding");
    }
    plan.envelopes = FixedArray<Envelope>(sizing.degree + 1);
    for (int degree = 0; degree <= sizing.degree; ++degree)
      plan.envelopes[degree] = uniform_envelope(minimax_exp(sizing.radius_for(degree), degree));
    fit_first_tries(sizing);
    plan.centring.coordinates.resize(to_size(d));
    plan.centring.key_radius = plan.centring.inlier_norm = plan.centring.outlier_norm =
        options.key_norm * sizing.gain * norm_slack * norm_slack;
    plan.chunk = keys_per_sum;
    plan.tolerance = options.tolerance;
    return plan.degree = sizing.degree;
  }

  /// The declaration is a worst case. Queries first try the degree that would do if the keys had
  /// random directions and 0.6 of the declared norm, and they themselves 0.75 of theirs.
  void fit_first_tries(const StreamSizing& sizing) {
    const double variance = 0.36 / static_cast<double>(std::max<Index>(d, 1));
    const double radius = 0.75 * sizing.radius;
    int degree = 1;
    for (; degree < sizing.degree; ++degree) {
      if (normal_gap(degree, radius * std::sqrt(variance), radius) <= 0.6 * sizing.delta) break;
    }
    if (degree >= sizing.degree) return;
    constexpr Index classes = 12;
    const OneSidedNodes nodes = one_sided_nodes(degree, variance);
    plan.first_tries = FixedArray<Envelope>(classes);
    for (Index at = 0; at < classes; ++at)
      plan.first_tries[at] =
          one_sided_envelope(sizing.radius * (static_cast<double>(at + 1) / classes), nodes);
  }
};

/// Everything but the sums: small enough to copy for each call.
struct StreamContents {
  Index position = 0;
  std::vector<Span> ranges;         // of the keys' positions, rising and apart
  std::vector<ValueColumn> values;  // empty until the first key
  Index pending = 0;                // keys not yet in the sums
  std::vector<double> tokens;       // those keys, rotated, each followed by its value

  /// Throws InvalidArgument if `range` meets one of the others.
  void add_range(Span range) {
    if (range.size() == 0) return;
    auto at = ranges.begin();
    while (at != ranges.end() && at->end < range.begin) ++at;
    for (; at != ranges.end() && at->begin <= range.end; at = ranges.erase(at)) {
      const Span both = range.within(*at);
      if (both.size() > 0)
        fail("both states hold positions ", both.begin, " to ", both.end - 1,
             "; states to merge must hold different ones");
      range = {std::min(range.begin, at->begin), std::max(range.end, at->end)};
    }
    if (length(ranges) >= most_stream_ranges)
      fail<LimitExceeded>("a state holds at most ", most_stream_ranges,
                          " separate runs of positions");
    ranges.insert(at, range);
  }
};

}  // namespace fastrope::FASTROPE_DETAIL

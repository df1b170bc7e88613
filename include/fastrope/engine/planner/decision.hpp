// What the planner decides for one head, and the rules that need no look at the data.
#pragma once

#include <memory>
#include <string>

#include "fastrope/core/report.hpp"
#include "fastrope/engine/planner/direct.hpp"
#include "fastrope/methods/fft/operands.hpp"

namespace fastrope::detail {

struct Decision {
  Plan plan;
  double cycles = 0;
  DirectChoice direct;            // without an approximation
  std::string against_expansion;  // the same: how the report's reason starts
  double exact_logits = 0;        // bounds scale · Σ |q||W||k| plus the bias
  std::unique_ptr<ExpansionPlan> approximation;
  Buffer<ValueColumn> values;  // with an approximation: the range of each column of V
};

/// Why `method` does not apply to a head at any tolerance, or null.
inline const char* obstacle(const Head& head, Method method) {
  if (head.weights.keys.fades())
    return "weights that decay have an origin for each block of queries";
  if (head.logits.soft_cap > 0) return "a soft cap is not part of the expansion";
  if (method == Method::fft) {
    if (head.masks.any()) return "a mask is not a function of the lag";
    return head.logits.sink > -infinity ? "a sink logit is not part of the expansion" : nullptr;
  }
  if (!head.weights.is_rotary) return "general weights do not factor by position";
  if (head.logits.bias != nullptr) return "a bias by lag does not factor by position";
  if (head.masks.any() && head.n() > 0 && !head.masks.summary.repeats)
    return "a mask with a row for each query does not factor by position";
  return nullptr;
}

inline const char* reason_without_planning(const Options& options) {
  if (options.method != Method::automatic) return "the caller asked for this method";
  return options.tolerance == 0 ? "a tolerance of 0 asks for the exact result"
                                : "an expansion costs more than it saves on so few queries";
}

inline constexpr const char* reason_for_sparse = "; the tolerance lets faint keys be dropped";

/// What can be said of a surveyed head before it runs. A forced method keeps its name, even where
/// it takes the definition's arithmetic.
inline void describe_direct(Report& report, const Head& head, const Survey& survey,
                            const DirectChoice& choice, const std::string& against_expansion,
                            const Options& options) {
  const bool by_definition = choice.precision == Precision::in_long_double;
  const bool automatic = options.method == Method::automatic;
  report.method = !automatic      ? options.method
                  : by_definition ? Method::naive
                  : choice.sparse ? Method::sparse
                                  : Method::tiled;
  report.error_bound = report.method == Method::sparse ? options.tolerance : 0;
  report.logit_bound = survey.logit_bound;
  report.kept_share = 1;
  report.reason = against_expansion;
  if (automatic && choice.sparse) report.reason += reason_for_sparse;
  if (by_definition && options.method != Method::naive)
    report.reason += "; double is not accurate enough, so it runs in long double, far more slowly";
  report_rounding(report, head, DirectRounding(head, survey, longest_chain(head)), choice,
                  options.tolerance);
}

}  // namespace fastrope::detail

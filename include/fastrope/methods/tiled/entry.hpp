// Method::tiled, as the engine sees it.
#pragma once

#include "fastrope/methods/tiled/backward.hpp"
#include "fastrope/methods/tiled/costs.hpp"
#include "fastrope/methods/tiled/execute.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Chooses the tiled kernel at a precision. Where that is long double, naive does the work.
inline void choose_tiled(Assignment& own, const Setting& setting, Precision precision) {
  const Head& head = *own.head;
  const bool in_double = precision != Precision::in_float;
  const bool by_definition = precision == Precision::in_long_double;
  const int threads = setting.context.threads();
  own.choice = {
      by_definition ? Method::naive : Method::tiled,
      precision,
      TiledCosts(head, setting.context).whole(in_double),
      by_definition ? naive_bytes(head, threads) : tiled_bytes(head, in_double ? 8 : 4, threads),
      {}};
  describe_direct(own, setting, DirectRounding(head, own.survey));
}

/// The narrowest precision at which exact attention meets the tolerance.
inline Precision exact_precision(const Assignment& own, const Setting& setting) {
  return DirectRounding(*own.head, own.survey).precision_for(setting.tolerance());
}

inline Objection propose_tiled(Assignment& own, const Setting& setting, Notes&) {
  choose_tiled(own, setting, exact_precision(own, setting));
  return {};
}

/// A survey would read a long cache a second time for the sake of a few queries, and costs a short
/// head as much as its run. What a key weighed before it faded to 0, and the norms of general
/// weights, show only in a survey.
inline bool tiled_takes_unsurveyed(const Head& head, const Options&) {
  return head.weights.is_rotary && !head.weights.keys.fades() &&
         (has_few_queries(head, head.m()) || is_short(head.m(), head.n()));
}

template <class = void>
double attend_again(const Head& head, const Survey& survey, bool in_double,
                    const Context& context) {
  TiledJob job = TiledJob::of(head);
  job.surveyed = &survey.tokens;
  job.weight_norm = survey.weights.absolute;
  const TiledRun run(&job, 1, in_double, context);
  return DirectRounding(head, survey, run.findings(0).top_logit)
      .bound(in_double ? Precision::in_double : Precision::in_float);
}

template <bool WithBackward>
constexpr MethodEntry tiled_entry() {
  MethodEntry entry{Method::tiled, true, direct_features, kernel_part::rows | kernel_part::exact,
                    propose_tiled};
  entry.execute = [](const Batch& batch) { HeadJobs(batch).run(); };
  entry.takes_unsurveyed = tiled_takes_unsurveyed;
  if constexpr (WithBackward)
    entry.backward = {differentiate_tiled<>, write_short_key_head<>, attend_again<>};
  return entry;
}

}  // namespace fastrope::FASTROPE_DETAIL

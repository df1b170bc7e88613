// Runs fft or low_rank on a head, and then deals with the rows that miss the tolerance.
#pragma once

#include <algorithm>
#include <optional>

#include "fastrope/methods/method.hpp"
#include "fastrope/methods/polynomial/costs.hpp"
#include "fastrope/methods/polynomial/forecast.hpp"
#include "fastrope/methods/polynomial/row_finisher.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The envelopes of a plan are fitted to a sample of all rows together. Where rows differ, many
/// more can miss than were forecast, and on a long sequence each exact row is dear. The head is
/// then run a second time with a minimax polynomial, whose degree is higher and which needs no
/// sample. Likewise the noise of fft in float is forecast for logits that scatter. On a smooth
/// field all of a row's heavy keys may have low logits, and then the second pass is in double.
struct SecondPass {
  Expansion expansion;
  double radius = 0;
  Index chunk = 0;
  double cycles = 0;
  double exact_share = 0;  // as in ExpansionPlan
};

/// The data of an expansion's Choice.
struct ExpansionChoice : MethodData {
  ExpansionPlan plan;
  Buffer<ValueColumn> values;  // the range of each column of V
  double exact_logits = 0;  // bounds scale · Σ |q||W||k| plus the bias, for the tokens as they are
  std::optional<SecondPass> second;

  static ExpansionChoice& of(const Assignment& own) {
    return static_cast<ExpansionChoice&>(*own.choice.data);
  }

  ExpansionJob job(const Head& head, const Context& context) const {
    return {head, plan, values.data(), context};
  }

  /// Writes what a report says of the polynomial.
  void describe(Report& report, const Head& head) const {
    report.logit_bound = plan.radius();
    report.degree = plan.degree;
    report.terms = monomial_count(head.weights.support->size(), plan.degree);
  }

  /// Makes the second pass the plan.
  void take_second_pass() {
    plan.envelopes = minimax_envelope(second->radius, second->expansion.degree);
    plan.first_tries = {};
    plan.degree = second->expansion.degree;
    plan.lean = false;
    plan.exact_reach = second->expansion.exact_reach;
    plan.in_double = second->expansion.in_double;
    plan.chunk = second->chunk;
    plan.exact_share = second->exact_share;
    second.reset();
  }
};

/// Writes the rows of a head, lists those that miss, and returns the largest bound of the others.
using RunExpansion = double (*)(const ExpansionJob& job, FinishedRows& finished);

/// The proposal has made sure that an exact row in double is within the tolerance.
template <class = void>
void execute_expansion(Assignment& own, const Context& context, RunExpansion run) {
  Head& head = *own.head;
  Report& report = *own.report;
  ExpansionChoice& choice = ExpansionChoice::of(own);
  FinishedRows finished(choice.job(head, context));
  report.error_bound = run(choice.job(head, context), finished);
  own.is_done = true;

  Buffer<Index> missed(head.m());
  report.exact_rows = 0;
  for (Index i = 0; i < head.m(); ++i) {
    if (finished.missed[i]) missed[report.exact_rows++] = i;
  }
  if (report.exact_rows == 0) return;

  const double in_float = exact_row_bound<float>(head, choice.values.data(), choice.exact_logits);
  const bool in_double = !(choice.plan.allows_float && in_float <= choice.plan.tolerance);
  head.work_share *= choice.plan.exact_share;
  const Cost exactly =
      TiledCosts(head, context).exact_rows(static_cast<double>(report.exact_rows), in_double);
  if (choice.second && choice.second->cycles < exactly.cycles) {
    choice.take_second_pass();
    choice.describe(report, head);
    report.reason += text("; ", report.exact_rows, " rows missed, so it ran again at degree ",
                          report.degree, choice.plan.in_double ? " in double" : "");
    own.is_done = false;
    return;
  }

  TiledJob job = TiledJob::of(head);
  job.rows = missed.data();
  job.count = report.exact_rows;
  job.centre = finished.centre.data();
  job.work_share = head.work_share;
  const TiledRun exact(&job, 1, in_double, context);
  report.error_bound =
      std::max(report.error_bound,
               in_double ? exact_row_bound<double>(head, choice.values.data(), choice.exact_logits)
                         : in_float);
}

}  // namespace fastrope::FASTROPE_DETAIL

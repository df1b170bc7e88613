// One pass over Q, K and V: refuses numbers that are not finite, and measures the rest.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/core/checks.hpp"
#include "fastrope/methods/method.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Q, K or V of a head, without the rows that no pair of a query and a key uses.
class SurveyedMatrix {
 public:
  enum Kind { queries, keys, values, kinds };

  SurveyedMatrix(const Head& head, Kind kind)
      : head_(head),
        kind_(kind),
        rows_(kind == queries ? head.q
              : kind == keys  ? head.k
                              : head.v) {}

  /// Of one of `parts` parts: a bound on the rows' norms or, for the values, on their entries.
  double measure(const Context& context, Index part, Index parts) const {
    const Span span = Span{0, rows_.count}.nth(part, ceil_div(rows_.count, parts));
    const double in_float =
        rows_.type != ScalarType::float64 ? measure_as<float>(context, span) : infinity;
    return std::isfinite(in_float) ? in_float : measure_as<double>(context, span);
  }

  /// Throws InvalidArgument, naming the first entry that is larger than `limit` or NaN.
  [[noreturn]] void refuse_above(double limit, const char* rule) const {
    const char* const name = kind_ == queries ? "Q" : kind_ == keys ? "K" : "V";
    const HeadId& id = head_.id;
    for (Index j = 0; j < rows_.count; ++j) {
      for (Index c = 0; c < rows_.width && is_used(j); ++c) {
        const double value = element(rows_, j, c);
        if (std::abs(value) <= limit) continue;
        fail(describe_place(name, id.batch, kind_ == queries ? id.query_head : id.key_head,
                            j + (kind_ == queries ? id.first_query : id.first_key), c),
             " is ", value, "; it must be finite", std::isfinite(value) ? rule : "");
      }
    }
    fail(name, " changed during the call; inputs must stay as they are");
  }

 private:
  bool is_used(Index row) const {
    if (!head_.masks.any()) return true;
    return kind_ == queries ? head_.sees_keys(row) : head_.masks.live[row];
  }

  template <class Real>
  double measure_as(const Context& context, Span span) const {
    const Kernels<Real>& kernels = context.kernels<Real>();
    const bool in_place =
        rows_.type == scalar_type_of<Real>() && rows_.is_contiguous() && !rows_.is_paged();
    Buffer<Real> copy;
    double found = 0;
    for (Span run{span.begin, span.begin}; run.begin < span.end; run.begin = run.end) {
      run.end = std::min(run.begin + 64, span.end);
      for (Index j = run.begin; j < run.end && head_.masks.any(); ++j) {
        if (is_used(j) != is_used(run.begin)) run.end = j;
      }
      if (!is_used(run.begin)) continue;
      StoredRows stored{rows_.address(run.begin, 0), rows_.row_stride, run.size(), rows_.width};
      if (!in_place) {
        stored.data = copy.resize(run.size() * rows_.width);
        stored.stride = rows_.width;
        read_rows(context, rows_.rows(run), copy.data(), rows_.width);
      }
      TokenBounds::raise(found, kind_ == values ? kernels.largest_entry(stored, nullptr)
                                                : kernels.longest_row(stored));
    }
    return kind_ == values ? found : norm_from_squares(static_cast<Real>(found), rows_.width);
  }

  const Head& head_;
  Kind kind_;
  const Rows& rows_;
};

/// Throws InvalidArgument if the numbers of a head are finite but break another rule.
inline void check_survey(const Head& head, const Survey& survey) {
  if (!survey.logits_fit()) {
    fail("the logits of head ", head.id.query_head, " in batch entry ", head.id.batch,
         " may reach ", survey.absolute_bound, "; they and their factors must stay below 1e300");
  }
  const double value = survey.tokens.value;
  if (!can_hold(head.output.rows.type, value)) {
    const ScalarTraits output = traits_of(head.output.rows.type);
    fail("V of head ", head.id.key_head, " in batch entry ", head.id.batch, " holds ", value,
         "; an output in ", output.name, " stops at ", output.largest);
  }
  const double declared = head.value_bounds.largest;
  if (head.value_bounds.any() && value > declared) {
    SurveyedMatrix(head, SurveyedMatrix::values)
        .refuse_above(declared, text(", and within options.value_bound",
                                     head.value_bounds.each.data != nullptr ? "s" : "",
                                     ", at most ", declared)
                                    .c_str());
  }
}

/// Fills in the survey of each of these heads, which are in the order of the call.
inline void survey_heads(const Batch& batch) {
  constexpr Index kinds = SurveyedMatrix::kinds;
  const Context& context = batch.context;
  const auto head_at = [&](Index at) -> const Head& { return *batch.first[at]->head; };
  // Keys and values are measured once for all the heads that share them.
  const auto is_repeat = [&](Index at, Index kind) {
    return kind != SurveyedMatrix::queries && at > 0 && head_at(at).shares_keys(head_at(at - 1));
  };
  double cycles = 0;
  for (const Assignment* own : batch)
    cycles +=
        static_cast<double>((own->head->m() + 2 * own->head->n()) * (own->head->d() + 16)) / 2;
  const int threads = context.threads_for(cycles);
  const Index parts = ceil_div(threads, batch.count);
  Buffer<double> sizes(batch.count * kinds * parts);
  context.parallel_for(threads, batch.count * parts, [&](Index task, int) {
    const Index at = task / parts;
    for (Index kind = 0; kind < kinds && !is_repeat(at, kind); ++kind) {
      sizes[task * kinds + kind] =
          SurveyedMatrix(head_at(at), static_cast<SurveyedMatrix::Kind>(kind))
              .measure(context, task % parts, parts);
    }
  });

  WeightNorms weights;
  double found[kinds] = {};
  for (Index at = 0; at < batch.count; ++at) {
    const Head& head = head_at(at);
    for (Index kind = 0; kind < kinds && !is_repeat(at, kind); ++kind) {
      found[kind] = 0;
      for (Index part = 0; part < parts; ++part)
        TokenBounds::raise(found[kind], sizes[(at * parts + part) * kinds + kind]);
      const bool is_value = kind == SurveyedMatrix::values;
      constexpr double largest_to_square = 0x1.fffffffffffffp511;
      if (is_value ? !(found[kind] <= largest_to_square) : !std::isfinite(found[kind]))
        SurveyedMatrix(head, static_cast<SurveyedMatrix::Kind>(kind))
            .refuse_above(is_value ? largest_to_square : largest_entry, ", and so must its square");
    }
    if (!head.weights.is_rotary && (at == 0 || head_at(at - 1).id.batch != head.id.batch))
      weights = weight_norms(context, *head.weights.support, head.weights.table);
    TokenBounds tokens;
    tokens.query_norm = found[SurveyedMatrix::queries] * head.weights.queries.gain();
    tokens.key_norm = found[SurveyedMatrix::keys] * head.weights.keys.gain();
    tokens.value = found[SurveyedMatrix::values];
    check_survey(head, batch.first[at]->survey = Survey(head, tokens, weights));
    batch.first[at]->is_surveyed = true;
  }
}

}  // namespace fastrope::FASTROPE_DETAIL

// One pass over Q, K and V: refuses numbers that are not finite, and measures the rest.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/engine/call.hpp"
#include "fastrope/methods/tiled/job.hpp"

namespace fastrope::detail {

/// Larger entries could overflow double once they are squared.
inline constexpr double largest_entry = 1e150;

struct Survey {
  TokenBounds tokens;
  WeightNorms weights;
  double logit_bound = 0;
  double absolute_bound = 0;  // on scale · Σ |q||W||k|
  double largest_factor = 0;  // of a logit, the logit itself included
  bool needs_double = false;

  Survey() = default;

  Survey(const Head& head, const TokenBounds& bounds, const WeightNorms& norms)
      : tokens(bounds), weights(norms) {
    const double scale = std::abs(head.logits.scale);
    const double query = scale * tokens.query_norm;
    const double key = tokens.key_norm * weights.absolute;
    logit_bound = query * tokens.key_norm * weights.spectral;
    absolute_bound = query * key;
    for (const double factor :
         {scale, tokens.query_norm, tokens.key_norm, weights.absolute, query, key, absolute_bound})
      TokenBounds::raise(largest_factor, factor);
    needs_double = head.has_double() || largest_factor > 1e18 || tokens.value > 1e18;
  }

  bool logits_fit() const { return largest_factor <= 1e300; }
};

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
    const Span span = Span{0, rows_.count}.piece(part, ceil_div(rows_.count, parts));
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

/// Surveys the heads that are not `done`.
inline Buffer<Survey> survey_heads(const FixedArray<Head>& heads, const bool* done,
                                   const Context& context) {
  constexpr Index kinds = SurveyedMatrix::kinds;
  Buffer<Survey> surveys;
  surveys.assign(heads.size(), {});
  Buffer<Index> pending(heads.size());
  Index count = 0;
  double cycles = 0;
  for (Index at = 0; at < heads.size(); ++at) {
    if (done[at]) continue;
    pending[count++] = at;
    cycles += static_cast<double>((heads[at].m() + 2 * heads[at].n()) * (heads[at].d() + 16)) / 2;
  }
  if (count == 0) return surveys;
  const auto is_repeat = [&](Index number, Index kind) {
    return kind != SurveyedMatrix::queries && number > 0 &&
           heads[pending[number]].shares_keys(heads[pending[number - 1]]);
  };
  const int threads = context.threads_for(cycles);
  const Index parts = ceil_div(threads, count);
  Buffer<double> sizes(count * kinds * parts);
  context.parallel_for(threads, sizes.size(), [&](Index task, int) {
    const Index number = task / parts / kinds;
    const auto kind = static_cast<SurveyedMatrix::Kind>(task / parts % kinds);
    if (!is_repeat(number, kind))
      sizes[task] =
          SurveyedMatrix(heads[pending[number]], kind).measure(context, task % parts, parts);
  });

  WeightNorms weights;
  double found[kinds] = {};
  for (Index number = 0; number < count; ++number) {
    const Head& head = heads[pending[number]];
    for (Index kind = 0; kind < kinds; ++kind) {
      if (is_repeat(number, kind)) continue;
      found[kind] = 0;
      for (Index part = 0; part < parts; ++part)
        TokenBounds::raise(found[kind], sizes[(number * kinds + kind) * parts + part]);
      if (!std::isfinite(kind == SurveyedMatrix::values ? found[kind] * found[kind] : found[kind]))
        SurveyedMatrix(head, static_cast<SurveyedMatrix::Kind>(kind))
            .refuse_above(largest_entry, ", and so must its square");
    }
    if (!head.weights.is_rotary &&
        (number == 0 || heads[pending[number - 1]].id.batch != head.id.batch))
      weights = weight_norms(context, *head.weights.support, head.weights.table);
    TokenBounds tokens;
    tokens.query_norm = found[SurveyedMatrix::queries] * head.weights.queries.gain();
    tokens.key_norm = found[SurveyedMatrix::keys] * head.weights.keys.gain();
    tokens.value = found[SurveyedMatrix::values];
    check_survey(head, surveys[pending[number]] = Survey(head, tokens, weights));
  }
  return surveys;
}

}  // namespace fastrope::detail

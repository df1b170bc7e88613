// One pass over Q, K and V: refuses numbers that are not finite, and measures the rest.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/engine/call.hpp"

namespace fastrope::detail {

/// Upper bounds on the rows of one matrix. NaN in `norm` marks a failed measurement.
struct Extent {
  double norm = 0;
  double entry = 0;
};

template <class Real>
[[gnu::noinline]] Extent measure_rows(const Context& context, const Rows& rows, const bool* live,
                                      Span span) {
  const bool in_place = rows.type == scalar_type_of<Real>() && rows.is_contiguous();
  Buffer<Real> copy;
  Magnitudes<Real> found;
  for (Span run{span.begin, span.begin}; run.begin < span.end; run.begin = run.end) {
    run.end = std::min(run.begin + 64, span.end);
    for (Index j = run.begin; j < run.end && live != nullptr; ++j) {
      if (live[j] != live[run.begin]) run.end = j;
    }
    if (live != nullptr && !live[run.begin]) continue;
    StoredRows stored{rows.address(run.begin, 0), rows.row_stride, run.size(), rows.width};
    if (!in_place) {
      stored = {copy.resize(run.size() * rows.width), rows.width, run.size(), rows.width};
      read_rows(context, rows.rows(run), copy.data(), rows.width);
    }
    context.kernels<Real>().measure(stored, found);
  }
  // Allow for the rounding of the squares, and for squares too small to show.
  const auto width = static_cast<double>(rows.width + 4);
  const double squared = static_cast<double>(found.squared_norm + found.poison) *
                         (1 + 2 * width * unit_roundoff<Real>);
  return {std::sqrt(squared + width * static_cast<double>(std::numeric_limits<Real>::min())),
          std::sqrt(static_cast<double>(found.squared_entry))};
}

/// Finds and names the entry that made a measurement fail.
[[noreturn, gnu::cold]] inline void refuse_entry(const char* name, const Rows& rows,
                                                 const bool* live, Index batch, Index head,
                                                 Index first_row) {
  for (Index j = 0; j < rows.count; ++j) {
    for (Index c = 0; c < rows.width && (live == nullptr || live[j]); ++c) {
      const double value = element(rows, j, c);
      if (std::abs(value) <= 1e150) continue;
      fail(describe_place(name, batch, head, j + first_row, c), " is ", value,
           "; it must be finite", std::isfinite(value) ? ", and so must its square" : "");
    }
  }
  fail(name, " changed during the call; inputs must stay as they are");
}

struct Survey {
  Extent q;
  Extent k;  // both norms are of the turned tokens
  Extent v;
  WeightNorms weights;
  double logit_bound = 0;
  double absolute_bound = 0;  // on scale · Σ |q||W||k|
  bool needs_double = false;
};

inline bool has_double(const Head& head) {
  constexpr ScalarType wide = ScalarType::float64;
  return head.q.type == wide || head.k.type == wide || head.v.type == wide ||
         head.output.rows.type == wide;
}

inline void derive_bounds(const Head& head, Survey& survey) {
  survey.q.norm *= head.weights.queries.gain();
  survey.k.norm *= head.weights.keys.gain();
  const double query = std::abs(head.logits.scale) * survey.q.norm;
  const double key = survey.k.norm * survey.weights.absolute;
  survey.logit_bound = query * survey.k.norm * survey.weights.spectral;
  survey.absolute_bound = query * key;
  const double largest = std::max({std::abs(head.logits.scale), survey.q.norm, survey.k.norm,
                                   survey.weights.absolute, query, key, survey.absolute_bound});
  if (!(largest <= 1e300)) {
    fail("the logits of head ", head.id.query_head, " in batch entry ", head.id.batch,
         " may reach ", survey.absolute_bound, "; they and their factors must stay below 1e300");
  }
  const ScalarTraits output = traits_of(head.output.rows.type);
  if (survey.v.entry > output.largest * (1 + 0x1p-22)) {
    fail("V of head ", head.id.key_head, " in batch entry ", head.id.batch, " holds ",
         survey.v.entry, "; an output in ", output.name, " stops at ", output.largest);
  }
  survey.needs_double = has_double(head) || largest > 1e18 || survey.v.entry > 1e18;
}

inline Buffer<Survey> survey_heads(const Call& call, const Context& context) {
  const FixedArray<Head>& heads = call.heads();
  Buffer<Survey> surveys(heads.size());
  if (heads.size() == 0) return surveys;
  const Head& sample = heads[0];
  const int threads = context.threads_for(
      static_cast<double>(heads.size()) *
      static_cast<double>((sample.m() + 2 * sample.n()) * (sample.d() + 16)) / 2);
  const Index parts = ceil_div(threads, heads.size());
  const auto matrix = [](const Head& head, Index which) -> const Rows& {
    return which == 0 ? head.q : which == 1 ? head.k : head.v;
  };
  Buffer<Extent> extents;
  extents.assign(heads.size() * 3 * parts, {});
  context.parallel_for(threads, extents.size(), [&](Index task, int) {
    const Index at = task / parts / 3;
    const Index which = task / parts % 3;
    if (which > 0 && at % call.group() != 0) return;
    const Rows& rows = matrix(heads[at], which);
    const bool* const live = which > 0 ? heads[at].masks.live : nullptr;
    const Span span = Span{0, rows.count}.piece(task % parts, ceil_div(rows.count, parts));
    const bool narrow = rows.type != ScalarType::float64;
    if (narrow) extents[task] = measure_rows<float>(context, rows, live, span);
    if (!narrow || std::isnan(extents[task].norm))
      extents[task] = measure_rows<double>(context, rows, live, span);
  });

  WeightNorms weights;
  for (Index at = 0; at < heads.size(); ++at) {
    const Head& head = heads[at];
    Extent found[3];
    for (Index which = 0; which < 3; ++which) {
      const Index first = ((which > 0 ? at - at % call.group() : at) * 3 + which) * parts;
      for (Index task = first; task < first + parts; ++task) {
        if (!std::isfinite(extents[task].norm)) {
          if (which == 0) refuse_entry("Q", head.q, nullptr, head.id.batch, head.id.query_head, 0);
          refuse_entry(which == 1 ? "K" : "V", matrix(head, which), head.masks.live, head.id.batch,
                       head.id.key_head, head.id.first_key);
        }
        found[which] = {std::max(found[which].norm, extents[task].norm),
                        std::max(found[which].entry, extents[task].entry)};
      }
    }
    if (!head.weights.is_rotary && head.id.query_head == 0)
      weights = weight_norms(*head.weights.support, head.weights.table);
    surveys[at] = {found[0], found[1], found[2], weights};
    derive_bounds(head, surveys[at]);
  }
  return surveys;
}

}  // namespace fastrope::detail

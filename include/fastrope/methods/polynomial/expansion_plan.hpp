// What fft and low_rank share: the polynomials, and the columns that the expansion multiplies.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "fastrope/expansion/envelope.hpp"
#include "fastrope/expansion/row_bound.hpp"
#include "fastrope/methods/polynomial/centring.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The first of some envelopes, by rising radius, that covers a row's logits; or null.
inline const Envelope* covering(const FixedArray<Envelope>& envelopes, double logit_bound) {
  // A binary search without branches, which the rows of a head would not let be predicted.
  const Envelope* found = envelopes.data();
  for (Index left = envelopes.size(); left > 1; left -= left / 2)
    found += left / 2 * static_cast<Index>(found[left / 2 - 1].radius < logit_bound);
  return envelopes.size() > 0 && logit_bound <= found->radius ? found : nullptr;
}

struct ExpansionPlan {
  Centring centring;
  /// By rising radius. A row takes the first that covers its logits, and is exact if none does.
  FixedArray<Envelope> envelopes;
  /// low_rank: the same for a lower degree, which a row tries first. There may be none.
  FixedArray<Envelope> first_tries;
  std::vector<Index> exact_keys;  // rising; they stay out of the expansion
  /// low_rank: the largest ‖κ‖ of those, if they are mild enough to go with the edges; else 0.
  double mild_outlier_norm = 0;
  /// fft on a grid, unless negative: pairs that are at most this many cells apart along every axis
  /// stay out of the expansion. The transforms' rounding is relative to the weights that are left.
  Index exact_reach = -1;
  /// If so, a plan in float also takes the pairs within the exact reach in float.
  bool close_pairs_fit_float = false;
  double absolute_logits = 0;  // bounds scale · Σ |q||W||k|
  int degree = 0;
  bool lean = false;  // low_rank: only u has the top degree, so only the column of ones needs it
  bool in_double = true;
  bool allows_float = false;  // for the rows that are recomputed
  double largest_bias = 0;    // in magnitude
  Index chunk = 0;            // low_rank, if rows see different keys: the keys summed together
  double tolerance = 0;
  double exact_share = 0;  // of the head's work, expected to go into rows that miss

  const Envelope* envelope_for(double logit_bound) const {
    return covering(envelopes, logit_bound);
  }

  /// The largest logit that any row's polynomial covers.
  double radius() const { return envelopes[envelopes.size() - 1].radius; }

  bool has_exact_keys(Span keys) const {
    const auto found = std::lower_bound(exact_keys.begin(), exact_keys.end(), keys.begin);
    return found != exact_keys.end() && *found < keys.end;
  }
};

/// What every step of an expansion reads. The values' ranges are apart from the plan, because a
/// stream keeps one plan while they grow.
struct ExpansionJob {
  const Head& head;
  const ExpansionPlan& plan;
  const ValueColumn* values;  // one for each column of V
  const Context& context;
};

/// A key of less weight is dropped, so that nothing turns subnormal; the bound allows for it.
template <class Real>
inline constexpr double least_weight = sizeof(Real) == 4 ? 0x1p-60 : 0x1p-500;

/// One worker's reader of the keys' side of an expansion.
class KeyColumns {
 public:
  /// Writes, for key j of the span, κ_c to coordinates[c · stride + j] and w · [v, 1] to
  /// columns[c · stride + j], with v centred and in its unit. Hidden keys are all zero, and so are
  /// exact ones unless they are kept. Adds Σ w ‖κ‖ᵏ to moments[k] for each k up to the degree,
  /// unless that is null.
  template <class Real>
  [[gnu::noinline]] void read(const ExpansionJob& job, Span span, Real* coordinates, Real* columns,
                              Index stride, double* moments, bool keeps_exact_keys = false) {
    const auto& [head, plan, ranges, context] = job;
    reader_.read_keys(head, plan.centring, context, span);
    values_.read({head, HeadTokens::values}, context, span);
    const Index padded = values_.padded();
    double* const weights = factors_.zeros(2 * padded);
    double* const ones = weights + padded;  // 0 for a key without weight
    const bool any_exact = !keeps_exact_keys && plan.has_exact_keys(span);
    for (Index j = 0; j < span.size(); ++j) {
      const double term = reader_.token(j).term;
      const double weight = term == 0 ? 1 : std::exp(term);
      if (!(weight >= least_weight<Real>) ||
          (any_exact && plan.has_exact_keys({span.begin + j, span.begin + j + 1})))
        continue;
      weights[j] = weight;
      ones[j] = 1;
    }
    const auto write = [&](TokenScaling scaling, Real* out) {
      const Index whole = span.size() / token_step * token_step;
      scaling.tokens = whole;
      job.context.kernels<Real>().features.scale_tokens(scaling, out);
      for (Index j = whole; j < span.size(); ++j) {
        const double scaled = (scaling.in[j] - scaling.centre) * scaling.gain * scaling.factors[j];
        out[j] = static_cast<Real>(scaling.factors[j] != 0 ? scaled : 0);
      }
    };
    for (Index c = 0; c < head.d(); ++c)
      write({reader_.coordinate(c), 0, 1, ones}, coordinates + c * stride);
    for (Index c = 0; c < head.dv(); ++c)
      write({values_.coordinate(c), ranges[c].centre, 1 / ranges[c].unit, weights},
            columns + c * stride);
    write({ones, 0, 1, weights}, columns + head.dv() * stride);
    if (moments == nullptr) return;
    // The norm of a key without weight may have overflowed.
    context.kernels<double>().features.scale_tokens({reader_.norms(), 0, 1, ones, padded}, ones);
    for (int k = 0; k <= plan.degree; ++k)
      moments[k] += context.kernels<double>().tokens.sum_and_scale(weights, ones, padded);
  }

 private:
  CentredReader reader_;
  TokenColumns values_;
  Buffer<double> factors_;
};

}  // namespace fastrope::FASTROPE_DETAIL

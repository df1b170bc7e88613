// What fft and low_rank share: the polynomials, and the columns that the expansion multiplies.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "fastrope/expansion/envelope.hpp"
#include "fastrope/expansion/row_bound.hpp"
#include "fastrope/methods/polynomial/centring.hpp"

namespace fastrope::detail {

struct ExpansionPlan {
  Centring centring;
  /// By rising radius. A row takes the first that covers its logits, and is exact if none does.
  FixedArray<Envelope> envelopes;
  std::vector<Index> exact_keys;  // rising; they stay out of the expansion
  int degree = 0;
  bool lean = false;  // low_rank: only u has the top degree, so only the column of ones needs it
  bool in_double = true;
  bool allows_float = false;  // for the rows that are recomputed
  double largest_bias = 0;    // in magnitude
  Index chunk = 0;            // causal low_rank: keys between two prefix sums
  double tolerance = 0;
  double exact_share = 0;  // of the head's work, expected to go into rows that miss

  const Envelope* envelope_for(double logit_bound) const {
    const Envelope* const first = envelopes.data();
    const Envelope* const end = first + envelopes.size();
    const Envelope* const found = std::partition_point(
        first, end, [&](const Envelope& envelope) { return !(logit_bound <= envelope.radius); });
    return found == end ? nullptr : found;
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
  /// columns[c · stride + j], with v centred and in its unit. Exact keys are all zero.
  /// Adds Σ w ‖κ‖ᵏ to moments[k] for each k up to the degree.
  template <class Real>
  [[gnu::noinline]] void read(const ExpansionJob& job, Span span, Real* coordinates, Real* columns,
                              Index stride, double* moments) {
    const auto& [head, plan, ranges, context] = job;
    const Index d = head.d();
    const Index dv = head.dv();
    reader_.read_keys(head, plan.centring, context, span);
    read_rows(context, head.v.rows(span), values_.resize(span.size() * dv), dv);
    const bool any_exact = plan.has_exact_keys(span);
    for (Index j = 0; j < span.size(); ++j) {
      const CentredReader::Token& key = reader_.token(j);
      double weight = key.term == 0 ? 1 : std::exp(key.term);
      if (weight < least_weight<Real> ||
          (any_exact && plan.has_exact_keys({span.begin + j, span.begin + j + 1})))
        weight = 0;
      const double* const x = reader_.row(j);
      for (Index c = 0; c < d; ++c)
        coordinates[c * stride + j] = static_cast<Real>(weight > 0 ? x[c] : 0);
      for (Index c = 0; c < dv; ++c) {
        columns[c * stride + j] =
            static_cast<Real>((values_[j * dv + c] - ranges[c].centre) / ranges[c].unit * weight);
      }
      columns[dv * stride + j] = static_cast<Real>(weight);
      for (int k = 0; k <= plan.degree && weight > 0; ++k, weight *= key.norm) moments[k] += weight;
    }
  }

 private:
  CentredReader reader_;
  Buffer<double> values_;
};

}  // namespace fastrope::detail

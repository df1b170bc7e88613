// What the search for an expansion needs to know of a method, and what the search itself costs.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/methods/polynomial/expansion_plan.hpp"
#include "fastrope/methods/tiled/costs.hpp"

namespace fastrope::FASTROPE_DETAIL {

namespace cost_table {
/// The analysis of a head.
namespace analysis {
/// Rotating, centring and measuring a token.
inline constexpr PerToken token{2.83, 52.7};
/// Bounding one entry of a table of general weights.
inline constexpr double per_weight = 43.7;
/// Sampling and fitting the polynomials, while the other threads wait.
inline constexpr double per_thread = 284000;
}  // namespace analysis
}  // namespace cost_table

/// The keys that stay out of an expansion.
struct Outliers {
  Index count = 0;
  bool mild = false;  // see ExpansionPlan
};

/// One way to run an expansion.
struct Expansion {
  int degree = 0;
  bool in_double = true;
  bool lean = false;       // see ExpansionPlan
  int first_degree = -1;   // of its first tries, if it has any
  double retried = 1;      // the share of the rows that go on to the full degree
  Index exact_reach = -1;  // see ExpansionPlan
};

/// How a bias spreads a row's sum over its keys, where all logits are 0.
struct WeightSpread {
  double error_share = 1;    // of the polynomial's mean error, that a row is expected to feel
  double concentration = 0;  // 1 if one key has nearly all the weight, and 0 if very many share it
};

/// A polynomial method's model of itself on one head. No bound rests on it.
class ExpansionCosts : public TiledCosts {
 public:
  /// A method that `sums_features` of the keys once for all rows has lean expansions, first tries,
  /// mild outliers and the sums of u · v. See ExpansionPlan.
  ExpansionCosts(const Head& of, const Context& within, Method name, bool has_feature_sums)
      : TiledCosts(of, within), method(name), sums_features(has_feature_sums) {}

  /// Without the rows that miss. The bytes are the least that it can run in.
  virtual Cost of(const Expansion& expansion, Outliers outliers) const = 0;

  /// The rounding of a term, relative to its size. measure() comes first.
  virtual double rounding(const Expansion& expansion) const = 0;

  /// Takes whatever longer look at the head rounding() needs. Returns the largest bias by lag.
  virtual double measure() { return 0; }

  /// measure() comes first, as it does for the next.
  virtual WeightSpread spread(const Expansion&) const { return {}; }

  /// The exact reach to try after this one, starting from −1. It is −1 again after the last.
  virtual Index next_reach(Index /*reach*/) const { return -1; }

  /// The bytes that it takes if it may, where that is more than the least.
  virtual double generous_bytes(const Expansion&) const { return 0; }

  /// ExpansionPlan::chunk.
  virtual Index chunk(const Expansion&) const { return 0; }

  /// The cycles of the Analysis, and of the polynomials that follow from it.
  double analysis() const {
    namespace table = cost_table::analysis;
    const Index weights = head.weights.is_rotary ? 0 : head.lags() * head.weights.support->size();
    return (m + n) * table::token.at(width) + table::per_weight * static_cast<double>(weights) +
           table::per_thread * context.threads();
  }

  Method method;
  bool sums_features;

 protected:
  ~ExpansionCosts() = default;
};

}  // namespace fastrope::FASTROPE_DETAIL

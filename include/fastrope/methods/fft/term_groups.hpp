// The monomials over a support, grouped by the exponents α of their query and β of their key.
//
// A monomial is diag(q^α) · Toeplitz · diag(k^β), so those of one (α, β) share a transform. An α
// meets only the β that spend the same degree on each connected component: these form a group.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <vector>

#include "fastrope/expansion/monomials.hpp"
#include "fastrope/operators/block_toeplitz.hpp"
#include "fastrope/position/support_graph.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// An α or a β is named by the monomial of the support's entries that label its coordinates.
struct TermGroup {
  Span terms;                 // sorted by α and then β
  std::vector<Index> alphas;  // distinct and rising
  std::vector<Index> betas;
  Index most_terms_of_an_alpha = 0;

  /// A block row for each α and a block column for each β, with m × n blocks on a band of lags.
  BlockToeplitzShape shape(Index m, Index n, Index first_lag, Index last_lag) const {
    return {length(alphas), length(betas), m, n, first_lag, last_lag};
  }
};

class TermGroups {
 public:
  /// With the monomials' own tables, and the room to sort.
  static constexpr double bytes_per_term = 48;

  TermGroups(const SupportGraph& graph, int degree)
      : monomials(graph.size(), degree), terms_(monomials.size()) {
    for (Index at = 0; at < terms_.size(); ++at) {
      const FactorList entries = MonomialAccess::factors(monomials, at);
      const auto relabelled = [&](Index SupportGraph::Labels::*label) {
        FactorList labels;
        for (const Index entry : entries) labels.insert(graph.labels[entry].*label);
        return static_cast<std::int32_t>(MonomialAccess::index_of(monomials, labels));
      };
      terms_[at].group = relabelled(&SupportGraph::Labels::component);
      terms_[at].alpha = relabelled(&SupportGraph::Labels::query);
      terms_[at].beta = relabelled(&SupportGraph::Labels::key);
      terms_[at].monomial = static_cast<std::int32_t>(at);
    }
    // qsort, as std::sort takes far longer to compile than either takes to run.
    std::qsort(terms_.data(), to_size(terms_.size()), sizeof(Term), compare_terms);
  }

  Index monomial_at(Index term) const { return terms_[term].monomial; }

  /// Sets `group` to the one that starts at term `first`.
  void read_group(Index first, TermGroup& group) const {
    group.alphas.clear();
    group.betas.clear();
    group.most_terms_of_an_alpha = 0;
    Index at = first;
    for (Index start = first; at < terms_.size() && terms_[at].group == terms_[first].group; ++at) {
      const Index alpha = terms_[at].alpha;
      const Index beta = terms_[at].beta;
      if (at == first || alpha != group.alphas.back()) {
        group.alphas.push_back(alpha);
        start = at;
      }
      group.most_terms_of_an_alpha = std::max(group.most_terms_of_an_alpha, at - start + 1);
      group.betas.push_back(beta);
    }
    group.terms = {first, at};
    std::qsort(group.betas.data(), group.betas.size(), sizeof(Index), compare_indices);
    group.betas.erase(std::unique(group.betas.begin(), group.betas.end()), group.betas.end());
  }

  /// The terms of the group's α and β at these places in its lists; there may be none.
  Span terms_of(const TermGroup& group, Index block_row, Index block_col) const {
    const Index alpha = group.alphas[to_size(block_row)];
    const Index beta = group.betas[to_size(block_col)];
    const Term* const first = terms_.data() + group.terms.begin;
    const Term* const end = terms_.data() + group.terms.end;
    const auto first_from = [&](Index least_beta) {
      const auto is_before = [&](const Term& term) {
        return term.alpha != alpha ? term.alpha < alpha : term.beta < least_beta;
      };
      return std::partition_point(first, end, is_before) - terms_.data();
    };
    return {first_from(beta), first_from(beta + 1)};
  }

  Monomials monomials;

 private:
  struct Term {
    std::int32_t group;
    std::int32_t alpha;
    std::int32_t beta;
    std::int32_t monomial;
  };

  static int compare_terms(const void* first, const void* second) {
    const Term& left = *static_cast<const Term*>(first);
    const Term& right = *static_cast<const Term*>(second);
    if (left.group != right.group) return left.group - right.group;
    if (left.alpha != right.alpha) return left.alpha - right.alpha;
    return left.beta != right.beta ? left.beta - right.beta : left.monomial - right.monomial;
  }

  static int compare_indices(const void* first, const void* second) {
    return static_cast<int>(*static_cast<const Index*>(first) - *static_cast<const Index*>(second));
  }

  Buffer<Term> terms_;
};

/// The most α or β of a group, by whether `side` counts a component's queries or its keys. That
/// group spends each degree on the component where it multiplies them the most.
inline double most_of_a_group(const SupportGraph& graph, int degree,
                              Index SupportGraph::Component::*side) {
  Buffer<double> spent;
  spent.zeros(graph.size());
  const auto gain = [&](Index entry) {
    return (static_cast<double>(graph.component_at(entry).*side) + spent[entry]) /
           (spent[entry] + 1);
  };
  double most = 1;
  for (int k = 0; k < degree && !spent.empty(); ++k) {
    Index best = 0;
    for (Index entry = 1; entry < spent.size(); ++entry)
      best = gain(entry) > gain(best) ? entry : best;
    most *= gain(best);
    ++spent[best];
  }
  return most;
}

/// How many α, β and pairs of them there are, without enumerating; the pairs are a bound.
struct GroupCounts {
  double alphas = 0;
  double betas = 0;
  double pairs = 0;

  GroupCounts() = default;

  GroupCounts(const SupportGraph& graph, int degree) {
    // By degree, the counts of a support are the convolution of those of its components.
    GroupCounts by_degree[limits::degree + 1];
    by_degree[0].alphas = by_degree[0].betas = by_degree[0].pairs = 1;
    for (Index entry = 0; entry < graph.size(); ++entry) {
      const SupportGraph::Component part = graph.component_at(entry);
      // Going down, each degree reads only lower ones, which do not have this component yet.
      for (int total = degree; total > 0 && part.entries > 0; --total) {
        double own_alphas = 1;
        double own_betas = 1;
        double own_terms = 1;
        for (int k = 1; k <= total; ++k) {
          own_alphas *= static_cast<double>(part.queries + k - 1) / k;
          own_betas *= static_cast<double>(part.keys + k - 1) / k;
          own_terms *= static_cast<double>(part.entries + k - 1) / k;
          const GroupCounts& rest = by_degree[total - k];
          by_degree[total].alphas += own_alphas * rest.alphas;
          by_degree[total].betas += own_betas * rest.betas;
          by_degree[total].pairs += std::min(own_alphas * own_betas, own_terms) * rest.pairs;
        }
      }
    }
    for (int k = 0; k <= degree; ++k) {
      alphas += by_degree[k].alphas;
      betas += by_degree[k].betas;
      pairs += by_degree[k].pairs;
    }
  }
};

}  // namespace fastrope::FASTROPE_DETAIL

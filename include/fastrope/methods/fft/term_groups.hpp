// The monomials over a support, grouped by the exponents α of their query and β of their key.
//
// A monomial is diag(q^α) · Toeplitz · diag(k^β), so those of one (α, β) share a transform. An α
// meets only the β that spend the same degree on each connected component: these form a block.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <cstdlib>
#include <vector>

#include "fastrope/expansion/monomials.hpp"
#include "fastrope/position/support_graph.hpp"

namespace fastrope::detail {

class TermGroups {
 public:
  struct Term {
    std::int32_t block;
    std::int32_t alpha;  // as a monomial of the entries that label its coordinates
    std::int32_t beta;
    std::int32_t monomial;
  };

  /// A block's terms, sorted by α and then β, and its distinct α and β.
  struct Block {
    Span terms;
    std::vector<Index> alphas;
    std::vector<Index> betas;
    Index most_terms_of_an_alpha = 0;
  };

  TermGroups(const SupportGraph& graph, int degree)
      : monomials(graph.size(), degree), terms_(monomials.size()) {
    for (Index at = 0; at < terms_.size(); ++at) {
      const std::vector<Index> factors = monomials.factors(at);
      const auto relabelled = [&](Index SupportGraph::Labels::*label) {
        std::vector<Index> labels = factors;
        for (Index& s : labels) s = graph.labels[s].*label;
        return static_cast<std::int32_t>(monomials.index_of(std::move(labels)));
      };
      terms_[at] = {relabelled(&SupportGraph::Labels::component),
                    relabelled(&SupportGraph::Labels::query),
                    relabelled(&SupportGraph::Labels::key), static_cast<std::int32_t>(at)};
    }
    std::qsort(terms_.data(), to_size(terms_.size()), sizeof(Term),
               [](const void* a, const void* b) {
                 const Term& x = *static_cast<const Term*>(a);
                 const Term& y = *static_cast<const Term*>(b);
                 if (x.block != y.block) return x.block - y.block;
                 if (x.alpha != y.alpha) return x.alpha - y.alpha;
                 return x.beta != y.beta ? x.beta - y.beta : x.monomial - y.monomial;
               });
  }

  const Term& operator[](Index at) const { return terms_[at]; }

  Block block_at(Index first) const {
    Block block{{first, first}, {}, {}};
    Index start = first;  // of the current α
    for (Index& at = block.terms.end; at < terms_.size() && terms_[at].block == terms_[first].block;
         ++at) {
      if (block.alphas.empty() || block.alphas.back() != terms_[at].alpha) {
        block.alphas.push_back(terms_[at].alpha);
        start = at;
      }
      block.most_terms_of_an_alpha = std::max(block.most_terms_of_an_alpha, at - start + 1);
      block.betas.push_back(terms_[at].beta);
    }
    std::sort(block.betas.begin(), block.betas.end());
    block.betas.erase(std::unique(block.betas.begin(), block.betas.end()), block.betas.end());
    return block;
  }

  /// The terms of a block with these exponents; there may be none.
  Span find(const Block& block, Index alpha, Index beta) const {
    const Term* const first = terms_.data() + block.terms.begin;
    const Term* const last = terms_.data() + block.terms.end;
    const auto before = [&](Index limit) {
      return std::partition_point(first, last,
                                  [&](const Term& t) {
                                    return t.alpha != alpha ? t.alpha < alpha : t.beta < limit;
                                  }) -
             terms_.data();
    };
    return {before(beta), before(beta + 1)};
  }

  Monomials monomials;

 private:
  Buffer<Term> terms_;
};

/// How many α, β and pairs of them there are, without enumerating; the pairs are a bound.
struct GroupCounts {
  double alphas = 0;
  double betas = 0;
  double pairs = 0;

  GroupCounts(const SupportGraph& graph, int degree) {
    // By degree, the counts of a support are the convolution of those of its components.
    std::array<std::array<double, limits::degree + 1>, 3> counts{{{1}, {1}, {1}}};
    for (Index s = 0; s < graph.size(); ++s) {
      const SupportGraph::Component part = graph.component_at(s);
      if (part.entries == 0) continue;
      const auto before = counts;
      std::array<double, 3> own{1, 1, 1};
      double entries = 1;
      for (int k = 1; k <= degree; ++k) {
        own[0] *= static_cast<double>(part.queries + k - 1) / k;
        own[1] *= static_cast<double>(part.keys + k - 1) / k;
        entries *= static_cast<double>(part.entries + k - 1) / k;
        own[2] = std::min(own[0] * own[1], entries);
        for (std::size_t kind = 0; kind < 3; ++kind) {
          for (int rest = 0; rest + k <= degree; ++rest)
            counts[kind][to_size(rest + k)] += own[kind] * before[kind][to_size(rest)];
        }
      }
    }
    for (std::size_t k = 0; k <= to_size(degree); ++k) {
      alphas += counts[0][k];
      betas += counts[1][k];
      pairs += counts[2][k];
    }
  }
};

}  // namespace fastrope::detail

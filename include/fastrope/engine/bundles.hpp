// Sorts a call's sequences into bundles, each of which goes through the steps on its own.
//
// A call that throws must leave its output untouched, and a later bundle may throw after an earlier
// one is done. So only the last bundle may write straight to the output. The others are written
// aside, and copied by commit().
#pragma once

#include <algorithm>

#include "fastrope/engine/problem.hpp"

namespace fastrope::FASTROPE_DETAIL {

struct Bundle {
  SequenceList sequences;
  const Context& context;
  double share;  // of the call's progress
  bool is_last;
};

class Bundles {
 public:
  /// Many short sequences make many small bundles. A thread that takes one through all the steps
  /// finds it in its cache, and no step waits for one thread. With `sets_small_outputs_aside`, the
  /// other sequences that are short or have few queries make one more bundle, as they are worth
  /// computing before their checks. The rest is the last bundle.
  Bundles(const Problem& problem, int threads, bool allows_small_bundles,
          bool sets_small_outputs_aside)
      : problem_(problem),
        order_(problem.sequences.count()),
        per_bundle_(sequences_per_small_bundle(problem)) {
    const Sequences& sequences = problem.sequences;
    const auto kind_of = [&](Index s) {
      const Index m = sequences.queries(s).tokens.size();
      const Index n = sequences.keys(s).tokens.size();
      if (allows_small_bundles && is_short(m, n)) return alone;
      const bool has_small_output =
          is_short(m, n) || has_few_queries(m, n, problem.heads_per_key());
      return sets_small_outputs_aside && has_small_output ? aside : last;
    };
    Index short_count = 0;
    for (Index s = 0; s < order_.size(); ++s) short_count += kind_of(s) == alone ? 1 : 0;
    // There must be enough small bundles to keep the threads even.
    if (short_count < 4 * Index{threads} * per_bundle_) allows_small_bundles = false;

    Index placed = 0;
    for (const Kind kind : {alone, aside, last}) {
      lists_[kind].numbers = order_.data() + placed;
      for (Index s = 0; s < order_.size() && placed < order_.size(); ++s) {
        if (kind_of(s) != kind) continue;
        order_[placed++] = s;
        ++lists_[kind].count;
        pairs_[kind] += static_cast<double>(sequences.queries(s).tokens.size()) *
                        static_cast<double>(sequences.keys(s).tokens.size());
      }
    }
  }

  /// Whether there is a bundle before the last.
  bool has_earlier() const { return lists_[last].count < order_.size(); }

  /// Calls body(bundle) for each: the small ones on a thread each, and the others on all threads.
  template <class Body>
  void for_each(const Context& context, const Body& body) const {
    const double all_pairs = pairs_[alone] + pairs_[aside] + pairs_[last] + 1;
    const Index count = ceil_div(lists_[alone].count, per_bundle_);
    if (count > 0) {
      const Context one_thread = context.on_one_thread();
      context.parallel_for(context.threads(), count, [&](Index number, int) {
        const Span part = Span{0, lists_[alone].count}.nth(number, per_bundle_);
        body(Bundle{{order_.data() + part.begin, part.size()}, one_thread, 0, false});
        context.advance(pairs_[alone] / all_pairs / static_cast<double>(count));
      });
    }
    for (const Kind kind : {aside, last}) {
      if (lists_[kind].count > 0)
        body(Bundle{lists_[kind], context, pairs_[kind] / all_pairs, kind == last});
    }
  }

  /// Step four, commit: copies to the caller's view what was written aside. `place` says where a
  /// sequence has its tokens in that view.
  void commit(const StagedOutput& staged, Placement (Sequences::*place)(Index) const,
              bool last_is_staged, const Context& context) const {
    if (!staged.is_staged()) return;
    Buffer<TokenRange> ranges(order_.size() - (last_is_staged ? 0 : lists_[last].count));
    for (Index at = 0; at < ranges.size(); ++at) {
      const Placement own = (problem_.sequences.*place)(order_[at]);
      ranges[at] = {own.batch, {own.tokens.begin, own.room_end}};
    }
    staged.commit(context, ranges);
  }

 private:
  enum Kind { alone, aside, last, kinds };

  /// Enough heads to spread a bundle's own cost, unless their numbers would outgrow the cache.
  static Index sequences_per_small_bundle(const Problem& problem) {
    constexpr Index heads = 48;
    constexpr double most_numbers = 48e3;
    const auto numbers_in = [](const ConstTensorView& view) {
      const Shape& shape = view.shape();
      return static_cast<double>(shape.batch * shape.heads) *
             static_cast<double>(shape.tokens * shape.coordinates);
    };
    const Index by_heads = ceil_div(heads, std::max<Index>(problem.Q.shape().heads, 1));
    if (problem.sequences.is_paged()) return by_heads;
    const double numbers = numbers_in(problem.Q) + numbers_in(problem.K) + numbers_in(problem.V);
    const double by_size =
        most_numbers * static_cast<double>(problem.sequences.count()) / (numbers + 1);
    return static_cast<Index>(std::clamp(by_size, 1.0, static_cast<double>(by_heads)));
  }

  const Problem& problem_;
  Buffer<Index> order_;  // the sequences, kind by kind
  Index per_bundle_;
  SequenceList lists_[kinds];
  double pairs_[kinds] = {};
};

}  // namespace fastrope::FASTROPE_DETAIL

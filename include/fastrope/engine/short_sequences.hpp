// Sorts a call's sequences into groups of short ones, each for one thread, and the rest.
#pragma once

#include "fastrope/detail/buffer.hpp"
#include "fastrope/engine/sequences.hpp"

namespace fastrope::detail {

/// A short head takes about as long to set up, judge and write as to compute. A thread that takes a
/// few of them through all those steps finds them in its cache, and no step waits for one thread.
class ShortSequences {
 public:
  /// There are no groups unless there are enough to keep the threads even.
  ShortSequences(const Sequences& sequences, Index heads, int threads)
      : rest_{nullptr, sequences.count()} {
    if (heads == 0 || sequences.count() * heads < 4 * heads_per_group) return;
    per_group_ = ceil_div(heads_per_group, heads);
    Index* const order = order_.resize(2 * sequences.count());
    Index* const others = order + sequences.count();
    Index other_count = 0;
    double short_pairs = 1;
    double other_pairs = 0;
    for (Index s = 0; s < sequences.count(); ++s) {
      const Index m = sequences.queries(s).tokens.size();
      const Index n = sequences.keys(s).tokens.size();
      const bool is_short = m <= most_queries && n <= most_keys;
      (is_short ? order[count_++] : others[other_count++]) = s;
      (is_short ? short_pairs : other_pairs) += static_cast<double>(m) * static_cast<double>(n);
    }
    if (groups() < 4 * Index{threads}) {
      count_ = 0;
      return;
    }
    rest_ = {others, other_count};
    work_share_ = short_pairs / (short_pairs + other_pairs);
  }

  Index groups() const { return ceil_div(count_, per_group_); }
  SequenceList group(Index number) const {
    const Span part = Span{0, count_}.piece(number, per_group_);
    return {order_.data() + part.begin, part.size()};
  }
  const SequenceList& rest() const { return rest_; }
  /// Of all the groups together.
  double work_share() const { return work_share_; }

 private:
  static constexpr Index most_queries = 32;
  static constexpr Index most_keys = 256;
  static constexpr Index heads_per_group = 48;

  Buffer<Index> order_;
  Index count_ = 0;
  Index per_group_ = 1;
  SequenceList rest_;
  double work_share_ = 0;
};

}  // namespace fastrope::detail

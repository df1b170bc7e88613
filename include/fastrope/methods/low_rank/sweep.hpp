// The loop of low_rank's backward pass, which gives each chunk of one side the sums over the chunks
// of the other side that it meets. The chunks that are summed are the sources, and those that take
// the sums are the targets. First the keys are the sources, and then the queries are.
#pragma once

#include <algorithm>

#include "fastrope/methods/low_rank/chunk_pairs.hpp"
#include "fastrope/methods/low_rank/low_rank.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// What a Sweep does with the chunks. Both functions may be called on several threads at once.
template <class Real>
class SweepSides {
 public:
  /// Writes the plain sums of a chunk's tokens.
  virtual void sum(Span tokens, Real* sums, int worker) = 0;
  /// Gives a target its sums. They have been multiplied by the map's weights, and have room for a
  /// register tile past their end.
  virtual void apply(Span tokens, const Real* sums, int worker) = 0;

 protected:
  ~SweepSides() = default;
};

/// Repeats three parallel loops until every target is served. It sums the next few sources, adds
/// them up in order, and then serves the targets that need no later source.
template <class Real>
class Sweep {
 public:
  Sweep(const Context& context, int threads, const FeatureMap& map, const Buffer<Chunk>& sources,
        const Buffer<Chunk>& targets)
      : context_(context),
        threads_(threads),
        map_(map),
        sources_(sources),
        targets_(targets),
        at_once_(chunks_at_once(map.size(), threads)),
        leaving_(targets[targets.size() - 1].meets.begin),
        partial_sums_(at_once_ * map.size()) {
    totals_.zeros(map.size());
    served_.zeros(at_once_ * map.size() + feature_step * widest_submatrix);
    Index longest = 0;
    for (Index at = 0; at < targets.size(); ++at)
      longest = std::max(longest, targets[at].meets.size());
    if (leaving_ > 0) window_.reserve(context, map, std::min(leaving_, longest + 1));
  }

  void run(SweepSides<Real>& sides) {
    const Index size = map_.size();
    for (Span sources, targets; targets.end < targets_.size();) {
      sources = {sources.end, sources.end + at_once_};
      targets = {targets.end, targets.end};
      while (targets.end < targets_.size() && targets.size() < at_once_ &&
             targets_[targets.end].meets.end <= sources.end)
        ++targets.end;
      if (targets.size() > 0) sources.end = targets_[targets.end - 1].meets.end;

      context_.parallel_for(threads_, sources.size(), [&](Index at, int worker) {
        sides.sum(sources_[sources.begin + at].tokens, partial_sums_.data() + at * size, worker);
      });
      context_.parallel_for(threads_, ceil_div(size, entries_per_range), [&](Index at, int) {
        add_up(Span{0, size}.nth(at, entries_per_range), sources, targets);
      });
      context_.parallel_for(threads_, targets.size(), [&](Index at, int worker) {
        sides.apply(targets_[targets.begin + at].tokens, served_.data() + at * size, worker);
      });
    }
  }

 private:
  /// Adds the sources to the totals, and copies the totals for each target at the moment when they
  /// hold just the sources that it meets. It does so for one range of the entries.
  void add_up(Span range, Span sources, Span targets) {
    Index source = sources.begin;
    const auto add_until = [&](Index end) {
      for (; source < end; ++source) {
        const Real* const partial =
            partial_sums_.data() + (source - sources.begin) * map_.size() + range.begin;
        if (source < leaving_) {
          window_.push(range, partial);
        } else {
          context_.kernels<Real>().features.add_weighted(
              totals_.data() + range.begin, map_.weights() + range.begin, partial, range.size());
        }
      }
    };
    for (Index at = 0; at < targets.size(); ++at) {
      const Span meets = targets_[targets.begin + at].meets;
      add_until(meets.end);
      alignas(64) double sums[entries_per_range];
      std::copy_n(totals_.data() + range.begin, range.size(), sums);
      if (leaving_ > 0) window_.add_from(meets.begin, range, sums);
      narrow_sums(context_, sums, range.size(), served_.data() + at * map_.size() + range.begin);
    }
    add_until(sources.end);
  }

  const Context& context_;
  int threads_;
  const FeatureMap& map_;
  const Buffer<Chunk>& sources_;
  const Buffer<Chunk>& targets_;
  Index at_once_;
  Index leaving_;  // This many sources go to window_, and the later ones to totals_.
  Buffer<Real> partial_sums_;
  Buffer<double> totals_;
  WindowSums<Real> window_;
  Buffer<Real> served_;  // These are the sums of the targets that are being served.
};

}  // namespace fastrope::FASTROPE_DETAIL

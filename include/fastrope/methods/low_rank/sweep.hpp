// Gives each chunk of one side the sum over the chunks of the other side that it meets.
#pragma once

#include <algorithm>

#include "fastrope/methods/low_rank/chunk_pairs.hpp"
#include "fastrope/methods/low_rank/low_rank.hpp"

namespace fastrope::detail {

/// What a Sweep does with the chunks. Both functions may be called on several threads at once.
template <class Real>
class SweepSides {
 public:
  /// Writes the plain sums of a chunk's tokens.
  virtual void sum(Span tokens, Real* sums, int worker) = 0;
  /// `sums` carry the map's weights, and have room for a register tile past their end.
  virtual void apply(Span tokens, const Real* sums, int worker) = 0;

 protected:
  ~SweepSides() = default;
};

/// Works in waves: sums some sources at once, adds them up in order, and then serves at once the
/// targets that need no later one.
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
        wave_(chunks_per_wave(map.size(), threads)),
        leaving_(targets[targets.size() - 1].meets.begin),
        parts_(wave_ * map.size()) {
    totals_.zeros(map.size());
    served_.zeros(wave_ * map.size() + feature_step * widest_strip);
    Index longest = 0;
    for (Index at = 0; at < targets.size(); ++at)
      longest = std::max(longest, targets[at].meets.size());
    if (leaving_ > 0) window_.reserve(context, map, std::min(leaving_, longest + 1));
  }

  void run(SweepSides<Real>& sides) {
    const Index size = map_.size();
    for (Span sources, targets; targets.end < targets_.size();) {
      sources = {sources.end, sources.end + wave_};
      targets = {targets.end, targets.end};
      while (targets.end < targets_.size() && targets.size() < wave_ &&
             targets_[targets.end].meets.end <= sources.end)
        ++targets.end;
      if (targets.size() > 0) sources.end = targets_[targets.end - 1].meets.end;

      context_.parallel_for(threads_, sources.size(), [&](Index at, int worker) {
        sides.sum(sources_[sources.begin + at].tokens, parts_.data() + at * size, worker);
      });
      context_.parallel_for(threads_, ceil_div(size, entries_per_slice), [&](Index at, int) {
        add_up(Span{0, size}.piece(at, entries_per_slice), sources, targets);
      });
      context_.parallel_for(threads_, targets.size(), [&](Index at, int worker) {
        sides.apply(targets_[targets.begin + at].tokens, served_.data() + at * size, worker);
      });
    }
  }

 private:
  void add_up(Span slice, Span sources, Span targets) {
    Index source = sources.begin;
    const auto add_until = [&](Index end) {
      for (; source < end; ++source) {
        const Real* const part =
            parts_.data() + (source - sources.begin) * map_.size() + slice.begin;
        if (source < leaving_) {
          window_.push(slice, part);
        } else {
          context_.kernels<Real>().features.add_weighted(
              totals_.data() + slice.begin, map_.weights() + slice.begin, part, slice.size());
        }
      }
    };
    for (Index at = 0; at < targets.size(); ++at) {
      const Span meets = targets_[targets.begin + at].meets;
      add_until(meets.end);
      alignas(64) double sums[entries_per_slice];
      std::copy_n(totals_.data() + slice.begin, slice.size(), sums);
      if (leaving_ > 0) window_.add_from(meets.begin, slice, sums);
      narrow_sums(context_, sums, slice.size(), served_.data() + at * map_.size() + slice.begin);
    }
    add_until(sources.end);
  }

  const Context& context_;
  int threads_;
  const FeatureMap& map_;
  const Buffer<Chunk>& sources_;
  const Buffer<Chunk>& targets_;
  Index wave_;
  Index leaving_;  // so many sources go to window_, and the rest to totals_
  Buffer<Real> parts_;
  Buffer<double> totals_;
  WindowSums<Real> window_;
  Buffer<Real> served_;  // the sums of each target of a wave
};

}  // namespace fastrope::detail

// The sums over a run of chunks that gains at one end and loses at the other, as under a window.
//
// Subtracting a chunk that leaves would keep its rounding, so nothing is subtracted. The run is cut
// in two. For each chunk before the cut we keep the total from that chunk up to the cut, and one
// running total covers the newer chunks after it. When the older chunks have all left, the cut
// moves to the end of the run. So each chunk is added twice in all.
#pragma once

#include <algorithm>

#include "fastrope/core/rows.hpp"
#include "fastrope/methods/low_rank/feature_map.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Sums are added up in ranges of this many entries. One range is one task, and stays in the first
/// cache.
inline constexpr Index entries_per_range = 1024;

/// Copies sums from double to the working precision.
template <class Real>
void narrow_sums(const Context& context, const double* in, Index count, Real* out) {
  storage_of(context.kernels<Real>(), ScalarType::float64).convert({in, 0, 1, count}, out, 0);
}

/// Each range of entries has a run and a cut of its own, so that different threads may work on
/// different ranges.
template <class Real>
class WindowSums {
 public:
  /// Makes room for runs of at most `longest` chunks.
  void reserve(const Context& context, const FeatureMap& map, Index longest) {
    context_ = &context;
    map_ = &map;
    capacity_ = longest;
    chunks_.resize(longest * map.size());
    newer_.zeros(map.size());
    runs_.zeros(ceil_div(map.size(), entries_per_range));
  }

  /// Appends the next chunk to the run. `sums` are its plain sums in this range of entries.
  void push(Span range, const Real* sums) {
    Run& run = runs_[range.begin / entries_per_range];
    std::copy_n(sums, range.size(), stored_at(run.end++, range));
    add(range, sums, newer_.data() + range.begin);
  }

  /// Adds this range of the sums of the chunks from `first` on to `out`. From one call to the next,
  /// `first` must never fall.
  void add_from(Index first, Span range, double* out) {
    Run& run = runs_[range.begin / entries_per_range];
    double* const newer = newer_.data() + range.begin;
    if (first >= run.end) return;
    if (first > run.cut) {
      std::fill_n(newer, range.size(), 0.0);
      for (Index chunk = run.end; chunk-- > first;) {
        add(range, stored_at(chunk, range), newer);
        narrow_sums(*context_, newer, range.size(), stored_at(chunk, range));
      }
      std::fill_n(newer, range.size(), 0.0);
      run.cut = run.end;
    }
    context_->kernels<double>().blend(out, 1, newer, 1, range.size());
    if (first < run.cut)
      context_->kernels<Real>().blend(out, 1, stored_at(first, range), 1, range.size());
  }

 private:
  struct Run {
    Index cut;
    Index end;
  };

  Real* stored_at(Index chunk, Span range) {
    return chunks_.data() + range.begin * capacity_ + chunk % capacity_ * range.size();
  }

  void add(Span range, const Real* sums, double* total) const {
    context_->kernels<Real>().features.add_weighted(total, map_->weights() + range.begin, sums,
                                                    range.size());
  }

  const Context* context_ = nullptr;
  const FeatureMap* map_ = nullptr;
  Index capacity_ = 0;
  Buffer<Real> chunks_;  // Each range has a ring of capacity_ chunks here.
  Buffer<double> newer_;
  Buffer<Run> runs_;
};

}  // namespace fastrope::FASTROPE_DETAIL

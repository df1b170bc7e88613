// The sum over a run of chunks that gains at one end and loses at the other, without subtracting.
//
// The run is cut in two. Each chunk of the older part holds the sum from itself to the cut, and one
// running total covers the newer part. When the older part is used up, the cut moves to the newest
// chunk. So each chunk is added twice, and a key that has left the window leaves no rounding.
#pragma once

#include <algorithm>

#include "fastrope/core/rows.hpp"
#include "fastrope/methods/low_rank/feature_map.hpp"

namespace fastrope::detail {

/// The sums are worked on in slices of this many entries, which stay in the first cache.
inline constexpr Index entries_per_slice = 1024;

/// out = in, in another precision.
template <class Real>
void narrow_sums(const Context& context, const double* in, Index count, Real* out) {
  storage_of(context.kernels<Real>(), ScalarType::float64).convert({in, 0, 1, count}, out, 0);
}

/// Each slice has a run of its own, so that different threads may work on different slices.
template <class Real>
class WindowSums {
 public:
  /// For runs of at most `longest` chunks.
  void reserve(const Context& context, const FeatureMap& map, Index longest) {
    context_ = &context;
    map_ = &map;
    slots_ = longest;
    chunks_.resize(longest * map.size());
    newer_.zeros(map.size());
    runs_.zeros(ceil_div(map.size(), entries_per_slice));
  }

  /// Appends the next chunk. `sums` are the slice's entries of its plain sums.
  void push(Span slice, const Real* sums) {
    Run& run = runs_[slice.begin / entries_per_slice];
    std::copy_n(sums, slice.size(), slot(run.end++, slice));
    add(slice, sums, newer_.data() + slice.begin);
  }

  /// Adds the chunks from `first` on to the slice's entries in `out`. `first` must never fall.
  void add_from(Index first, Span slice, double* out) {
    Run& run = runs_[slice.begin / entries_per_slice];
    double* const newer = newer_.data() + slice.begin;
    if (first >= run.end) return;
    if (first > run.cut) {
      std::fill_n(newer, slice.size(), 0.0);
      for (Index chunk = run.end; chunk-- > first;) {
        add(slice, slot(chunk, slice), newer);
        narrow_sums(*context_, newer, slice.size(), slot(chunk, slice));
      }
      std::fill_n(newer, slice.size(), 0.0);
      run.cut = run.end;
    }
    context_->kernels<double>().blend(out, 1, newer, 1, slice.size());
    if (first < run.cut)
      context_->kernels<Real>().blend(out, 1, slot(first, slice), 1, slice.size());
  }

 private:
  struct Run {
    Index cut;
    Index end;
  };

  Real* slot(Index chunk, Span slice) {
    return chunks_.data() + slice.begin * slots_ + chunk % slots_ * slice.size();
  }

  void add(Span slice, const Real* sums, double* total) const {
    context_->kernels<Real>().features.add_weighted(total, map_->weights() + slice.begin, sums,
                                                    slice.size());
  }

  const Context* context_ = nullptr;
  const FeatureMap* map_ = nullptr;
  Index slots_ = 0;
  Buffer<Real> chunks_;  // for each slice, a ring of chunks
  Buffer<double> newer_;
  Buffer<Run> runs_;
};

}  // namespace fastrope::detail

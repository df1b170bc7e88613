// The streaming states of one slice of a sequence, whose other slices are in other processes.
#pragma once

#include <iosfwd>

#include "fastrope/core/report.hpp"
#include "fastrope/core/stream_options.hpp"
#include "fastrope/core/tools.hpp"
#include "fastrope/core/view.hpp"
#include "fastrope/detail/buffer.hpp"
#include "fastrope/position/rotary.hpp"

namespace fastrope::FASTROPE_DETAIL {

struct StreamEstimate {
  double logit_bound;
  int degree;  // past limits::degree if none will do
};

/// What a stream with these declarations would take. Allocates nothing.
FASTROPE_ENTRY StreamEstimate estimate_stream(Index d, const Rotary& rope,
                                              const StreamOptions& options);

/// Holds two states: that of the slices before this one, and a total that has this slice too.
/// The slice starts at options.first_position. Throws as StreamingAttention does.
class SliceStream {
 public:
  FASTROPE_ENTRY SliceStream(const Tools& tools, Index d, Index dv, const Rotary& rope,
                             const StreamOptions& options);
  SliceStream(const SliceStream&) = delete;
  SliceStream& operator=(const SliceStream&) = delete;
  FASTROPE_ENTRY ~SliceStream();

  /// Whether the sums of each chunk of so many keys fit in a quarter of the memory limit.
  FASTROPE_ENTRY bool can_keep_chunks(Index keys) const;

  /// Starts the total with the slice's keys. If the sums of their chunks are kept,
  /// attend_causally() reads those, and does not form the keys' features a second time.
  FASTROPE_ENTRY void absorb(const ConstTensorView& K, const ConstTensorView& V, bool keep_chunks);

  FASTROPE_ENTRY void save(std::ostream& out) const;  ///< The total.
  /// Reads another slice's total, for one of the next two calls.
  FASTROPE_ENTRY void load(std::istream& in);
  /// Adds the loaded state, which is of earlier slices, to both states.
  FASTROPE_ENTRY void add_loaded();
  /// Each query sees the keys of the loaded state.
  FASTROPE_ENTRY Report attend_to_loaded(const ConstTensorView& Q, const TensorView& output);

  /// Each query sees the earlier slices, and this one's keys up to its own. Call it only once.
  FASTROPE_ENTRY Report attend_causally(const ConstTensorView& Q, const ConstTensorView& K,
                                        const ConstTensorView& V, const TensorView& output);

 private:
  struct States;
  Owned<States> states_;
};

}  // namespace fastrope::FASTROPE_DETAIL

#ifndef FASTROPE_PRECOMPILED
#include "fastrope/extensions/stream/slice_definitions.hpp"
#endif

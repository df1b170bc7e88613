// Distributed attention on bounded input: the ranks exchange streaming states, never tokens.
#pragma once

#include <optional>
#include <string>

#include "fastrope/extensions/mpi/agreement.hpp"
#include "fastrope/extensions/stream/bytes.hpp"
#include "fastrope/extensions/stream/slice.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// A prefix scan in ⌈log₂ ranks⌉ steps. Afterwards each stream has the keys of all lower ranks.
inline void scan_states(MpiTeam& team, SliceStream& stream) {
  for (int step = 1; step < team.size(); step *= 2) {
    std::string out;
    std::string in;
    team.together([&] { out = saved_bytes(stream); });
    const Index out_size = length(out);
    Index in_size = 0;
    team.shift(&out_size, sizeof out_size, team.rank() + step, &in_size, sizeof in_size,
               team.rank() - step);
    team.together([&] { in.resize(to_size(in_size)); });
    team.shift(out.data(), out_size, team.rank() + step, in.data(), in_size, team.rank() - step);
    team.together([&] {
      if (in.empty()) return;
      load_bytes(stream, in);
      stream.add_loaded();
    });
  }
}

/// After the scan the last rank has every key. This loads its state on all ranks.
inline void load_last_state(MpiTeam& team, SliceStream& stream) {
  const int last = team.size() - 1;
  std::string bytes;
  team.together([&] {
    if (team.rank() == last) bytes = saved_bytes(stream);
  });
  const auto size = static_cast<Index>(team.maximum(static_cast<double>(bytes.size())));
  team.together([&] { bytes.resize(to_size(size)); });
  team.broadcast(bytes.data(), size, last);
  team.together([&] { load_bytes(stream, bytes); });
}

template <class Scalar>
Result<Scalar> attend_by_reduction(const Tools& tools, MpiTeam& team, const Slice<Scalar>& slice,
                                   const SliceLayout& layout, const Rotary& rope, bool causal) {
  std::optional<SliceStream> stream;
  team.together([&] {
    stream.emplace(tools, slice.k.cols(), slice.v.cols(), rope, layout.bounds);
    // No rank needs the last one's keys if causal, but it can sum them while the others do.
    const bool others_need_keys = !causal || team.rank() + 1 < team.size();
    const bool keep_chunks = causal && team.size() > 1 && stream->can_keep_chunks(slice.k.rows());
    if (others_need_keys || keep_chunks)
      stream->absorb(view_of(slice.k), view_of(slice.v), keep_chunks);
  });
  scan_states(team, *stream);
  if (!causal) load_last_state(team, *stream);
  Result<Scalar> result;
  team.together([&] {
    allocate(result.output, slice.q.rows(), slice.v.cols());
    const TensorView output = view_of(result.output);
    result.report = causal ? stream->attend_causally(view_of(slice.q), view_of(slice.k),
                                                     view_of(slice.v), output)
                           : stream->attend_to_loaded(view_of(slice.q), output);
  });
  return result;
}

}  // namespace fastrope::FASTROPE_DETAIL

// Distributed attention on bounded input: the ranks exchange streaming states, never tokens.
#pragma once

#include <optional>
#include <sstream>
#include <string>

#include "fastrope/attention/streaming.hpp"
#include "fastrope/engine/mpi/agreement.hpp"

namespace fastrope::detail {

inline std::string saved_bytes(const StreamingAttention& state) {
  std::ostringstream out;
  state.save(out);
  return out.str();
}

inline void load_bytes(StreamingAttention& state, const std::string& bytes) {
  std::istringstream in(bytes);
  state.load(in);
}

/// A prefix scan in ⌈log₂ ranks⌉ steps. Afterwards `earlier` has the keys of all lower ranks, and
/// `own` has them too.
inline void scan_states(MpiTeam& team, StreamingAttention& own, StreamingAttention& earlier) {
  for (int step = 1; step < team.size(); step *= 2) {
    std::string out;
    std::string in;
    team.together([&] { out = saved_bytes(own); });
    const Index out_size = length(out);
    Index in_size = 0;
    team.shift(&out_size, sizeof out_size, team.rank() + step, &in_size, sizeof in_size,
               team.rank() - step);
    team.together([&] { in.resize(to_size(in_size)); });
    team.shift(out.data(), out_size, team.rank() + step, in.data(), in_size, team.rank() - step);
    team.together([&] {
      if (in.empty()) return;
      StreamingAttention received = own;
      load_bytes(received, in);
      own.merge(received);
      earlier.merge(received);
    });
  }
}

template <class Scalar>
Result<Scalar> attend_by_reduction(MpiTeam& team, const Slice<Scalar>& slice,
                                   const SliceLayout& layout, const Rotary& rope, bool causal) {
  const int last = team.size() - 1;
  std::optional<StreamingAttention> own;
  std::optional<StreamingAttention> earlier;
  team.together([&] {
    earlier = own.emplace(slice.k.cols(), slice.v.cols(), rope, layout.bounds);
    if (!causal || team.rank() < last) own->absorb(slice.k, slice.v);
  });
  scan_states(team, *own, *earlier);
  Result<Scalar> result;
  if (causal) {
    team.together([&] { result = earlier->feed(slice.q, slice.k, slice.v); });
    return result;
  }
  std::string all;
  team.together([&] {
    if (team.rank() == last) all = saved_bytes(*own);
  });
  const auto size = static_cast<Index>(team.maximum(static_cast<double>(all.size())));
  team.together([&] { all.resize(to_size(size)); });
  team.broadcast(all.data(), size, last);
  team.together([&] {
    load_bytes(*own, all);
    result = own->attend(slice.q, layout.start(team.rank()));
  });
  return result;
}

}  // namespace fastrope::detail

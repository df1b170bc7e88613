// What the ranks agree on before any of them computes: the call, the slices and the bounds.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>
#include <vector>

#include "fastrope/core/lags.hpp"
#include "fastrope/core/option_table.hpp"
#include "fastrope/core/stream_options.hpp"
#include "fastrope/core/tolerance.hpp"
#include "fastrope/detail/checksum.hpp"
#include "fastrope/extensions/mpi/team.hpp"
#include "fastrope/position/rotary.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// One rank's tokens.
template <class Scalar>
struct Slice {
  using Matrix = Eigen::Matrix<Scalar, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

  Matrix q;
  Matrix k;
  Matrix v;
};

inline void check_distributed_options(const Options& options) {
  require_support("distributed_rope_attention",
                  {feature::windows, feature::soft_cap, feature::log_sum_exp, feature::host_threads,
                   feature::relative_tolerance},
                  options);
  if (options.method != Method::automatic && options.method != Method::tiled &&
      options.method != Method::low_rank) {
    fail<MethodUnavailable>("options.method is ", to_string(options.method),
                            "; distributed attention is low_rank or tiled");
  }
}

/// Two types of one size, such as half and bfloat16, are not the same.
inline void check_same_type(MpiTeam& team, ScalarType type) {
  const auto code = static_cast<double>(static_cast<int>(type));
  double ends[] = {code, -code};
  team.maxima(ends, 2);
  if (ends[0] == -ends[1]) return;
  const auto name = [](double of) {
    return traits_of(static_cast<ScalarType>(static_cast<int>(of))).name;
  };
  fail("the element type of Q, K and V is ", name(-ends[1]), " on one rank and ", name(ends[0]),
       " on another; it must be the same on all");
}

/// Throws on every rank unless all have the same sizes, element type, rope and options.
inline void check_agreement(MpiTeam& team, Index d, Index dv, ScalarType type, const Rotary& rope,
                            const Options& options) {
  check_same_type(team, type);
  Checksum frequencies;
  for (const double frequency : rope.frequencies()) frequencies.add(bits_of(frequency));
  const auto number = [](auto value) { return static_cast<double>(value); };
  const std::pair<const char*, double> fields[] = {
      {"the number of columns of Q", number(d)},
      {"the number of columns of V", number(dv)},
      {"the rotary size", number(rope.size())},
      {"the rope's first coordinate", number(rope.first_coordinate())},
      {"the rope's pairing", number(static_cast<int>(rope.pairing()))},
      {"the rope's attention factor", rope.attention_factor()},
      {"a checksum of the rope's frequencies", number(frequencies.value() >> 12)},
      {"options.causal", number(options.causal)},
      {"options.tolerance", options.tolerance},
      {"options.relative_tolerance", options.relative_tolerance},
      {"options.method", number(static_cast<int>(options.method))},
      {"options.scale", options.scale.value_or(default_scale(d))},
      {"options.left_window", number(options.left_window.value_or(-1))},
      {"options.right_window", number(options.right_window.value_or(-1))},
      {"options.soft_cap", options.soft_cap.value_or(0)},
      {"options.log_sum_exp", number(options.log_sum_exp)}};
  double ends[2 * std::size(fields)];
  for (std::size_t at = 0; at < std::size(fields); ++at) {
    ends[2 * at] = fields[at].second;
    ends[2 * at + 1] = -fields[at].second;
  }
  team.maxima(ends, Index{std::size(ends)});
  for (std::size_t at = 0; at < std::size(fields); ++at) {
    if (ends[2 * at] != -ends[2 * at + 1])
      fail(fields[at].first, " is ", AllDigits{-ends[2 * at + 1]}, " on one rank and ",
           AllDigits{ends[2 * at]}, " on another; it must be the same on all");
  }
}

struct SliceLayout {
  std::vector<Index> starts;  // of each rank's slice, and then the total
  StreamOptions bounds;       // that hold on every rank
  double largest_value = 0;   // in magnitude, on any rank

  Index start(int rank) const { return starts[to_size(rank)]; }
  Index count(int rank) const { return start(rank + 1) - start(rank); }

  template <class Scalar>
  SliceLayout(MpiTeam& team, const Slice<Scalar>& slice, const Options& options) {
    // The two norms, then each column's high and −low, then each rank's count.
    const std::size_t dv = to_size(slice.v.cols());
    const std::size_t counts = 2 + 2 * dv;
    std::vector<double> found;
    team.together([&] {
      found.assign(counts + to_size(team.size()), std::numeric_limits<double>::lowest());
      starts.assign(to_size(team.size() + 1), 0);
    });
    found[counts + to_size(team.rank())] = static_cast<double>(slice.k.rows());
    for (Index j = 0; j < slice.k.rows(); ++j) {
      found[0] = std::max(found[0], slice.q.row(j).template cast<double>().norm());
      found[1] = std::max(found[1], slice.k.row(j).template cast<double>().norm());
      for (std::size_t c = 0; c < dv; ++c) {
        const auto value = static_cast<double>(slice.v(j, static_cast<Index>(c)));
        found[2 + 2 * c] = std::max(found[2 + 2 * c], value);
        found[3 + 2 * c] = std::max(found[3 + 2 * c], -value);
      }
    }
    team.maxima(found.data(), length(found));
    for (std::size_t rank = 0; rank + 1 < starts.size(); ++rank)
      starts[rank + 1] = starts[rank] + static_cast<Index>(found[counts + rank]);
    constexpr double least = 1e-100;
    bounds.query_norm = std::max(found[0], least);
    bounds.key_norm = std::max(found[1], least);
    bounds.value_span = least;
    for (std::size_t c = 0; c < dv; ++c) {
      bounds.value_span = std::max(bounds.value_span, found[2 + 2 * c] + found[3 + 2 * c]);
      largest_value = std::max({largest_value, found[2 + 2 * c], found[3 + 2 * c]});
    }
    bounds.tolerance = Tolerance::of(options).at(largest_value);
    bounds.scale = options.scale;
    bounds.first_position = start(team.rank());
    bounds.threads = options.threads;
    bounds.parallel_for = options.parallel_for;
    bounds.memory_limit = options.memory_limit;
    bounds.instruction_set = options.instruction_set;
  }
};

}  // namespace fastrope::FASTROPE_DETAIL

// What a caller declares about a stream.
#pragma once

#include <cstddef>
#include <optional>

#include "fastrope/core/limits.hpp"
#include "fastrope/core/threading.hpp"
#include "fastrope/detail/simd/instruction_set.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {

/// What the caller promises of a stream, and asks of it. An aggregate that may gain members.
struct StreamOptions {
  double query_norm = 0;  ///< No query is longer, before rotation.
  double key_norm = 0;    ///< Nor is any key longer than this.
  double tolerance = 0;   ///< The largest absolute error in any output entry; > 0.
  double value_span = 2;  ///< No column of V has a larger max − min over the whole stream.
  std::optional<double> scale{};  ///< Default 1/√d.
  Index first_position = 0;
  int threads = 0;  ///< 0 is all.
  std::size_t memory_limit = limits::default_memory;
  InstructionSet instruction_set = InstructionSet::automatic;
  ParallelFor parallel_for{};  ///< The host's threads. The stream and its copies keep a copy.
};

}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

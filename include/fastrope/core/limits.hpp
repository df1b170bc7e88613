// The sizes past which the library refuses to work.
#pragma once

#include "fastrope/detail/config.hpp"

namespace fastrope::limits {

/// Queries or keys in one head of one call.
inline constexpr Index tokens = Index{1} << 32;
/// Coordinates of a query, key or value.
inline constexpr Index coordinates = Index{1} << 16;
/// Batch entries times query heads.
inline constexpr Index heads = Index{1} << 24;
/// Magnitude of a position, an offset or a lag.
inline constexpr Index position = Index{1} << 48;
/// Degree of a polynomial.
inline constexpr int degree = 48;
/// Half-width of the interval on which a polynomial stands in for exp.
inline constexpr double radius = 16;
/// Monomials in an expansion.
inline constexpr Index terms = Index{1} << 22;
/// A forced expansion is refused if it is expected to take over this many cycles (minutes) and
/// also over this many times as long as the exact kernel.
inline constexpr double forced_cycles = 0x1p38;
inline constexpr double forced_slowdown = 1000;
/// Threads of one call.
inline constexpr int threads = 4096;

}  // namespace fastrope::limits

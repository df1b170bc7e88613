// The sizes past which the library refuses to work.
#pragma once

#include "fastrope/detail/config.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {
namespace limits {

/// Queries or keys in one head of one call.
inline constexpr Index tokens = Index{1} << 32;
/// Coordinates of a query, key or value.
inline constexpr Index coordinates = Index{1} << 16;
/// Batch entries times query heads.
inline constexpr Index heads = Index{1} << 24;
/// Magnitude of a position, an offset or a lag.
inline constexpr Index position = Index{1} << 48;
/// Axes that a token has a position on.
inline constexpr Index axes = 16;
/// Degree of a polynomial.
inline constexpr int degree = 48;
/// Half-width of the interval on which a polynomial stands in for exp.
inline constexpr double radius = 16;
/// Monomials in an expansion.
inline constexpr Index terms = Index{1} << 22;
/// The default of each memory_limit, in bytes.
inline constexpr std::size_t default_memory = std::size_t{4} << 30;
/// Threads of one call.
inline constexpr int threads = 4096;

}  // namespace limits
}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

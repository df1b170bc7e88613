// Whose threads a call runs on, and how many.
#pragma once

#include <functional>

#include "fastrope/detail/config.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {

/// A host's own thread pool. It must call job(0), …, job(count − 1) once each, on any threads and
/// in any order, and return when all have ended. Jobs do not throw and never wait for each other,
/// so running them one after another is correct too. It is called only on the thread that called
/// fastrope, with 2 ≤ count ≤ `threads`.
using ParallelFor = std::function<void(int count, const std::function<void(int)>& job)>;

/// The members of Options of the same names, for the calls that take no Options. An aggregate that
/// may gain members at its end.
struct Threading {
  int threads = 0;  ///< 0 is all.
  ParallelFor parallel_for{};
};

}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

// Timing a piece of work.
#pragma once

#include <chrono>

namespace example {

/// Calls work() and returns the seconds that it took.
template <class Work>
double time_of(const Work& work) {
  const auto start = std::chrono::steady_clock::now();
  work();
  return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

}  // namespace example

// A shared library that uses fastrope's threads, for test_fork.cpp to load and unload.
#include "support/threads.hpp"

extern "C" [[gnu::visibility("default")]] bool plugin_runs_on_three_threads() {
  return support::workers_meet(3, fastrope::detail::parallel_for);
}

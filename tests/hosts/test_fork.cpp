// What only a child process can show: fork, exit, dlclose, and a system out of threads or memory.
// Sanitizers do not support these, so they share a program with test_allocation.cpp.
#ifdef __linux__
#include <dlfcn.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cstdlib>
#include <fstream>
#include <thread>

#include "fastrope/detail/fft.hpp"
#include "support/catch.hpp"
#include "support/problem.hpp"
#include "support/threads.hpp"

namespace test_fork {

using fastrope::Index;
using fastrope::Method;

/// Whether `check` returns true in a forked child. An alarm ends a child that hangs.
bool holds_in_child(const std::function<bool()>& check) {
  std::fflush(nullptr);
  const pid_t child = fork();
  if (child == 0) {
    alarm(120);
    try {
      _exit(check() ? 0 : 1);
    } catch (...) {
      _exit(2);
    }
  }
  int status = -1;
  return child > 0 && waitpid(child, &status, 0) == child && status == 0;
}

/// A number from /proc/self/status.
Index status_field(const std::string& name) {
  std::ifstream status("/proc/self/status");
  Index value = -1;
  for (std::string word; status >> word;) {
    if (word == name) status >> value;
  }
  return value;
}

/// Leaves this process so many bytes of address space beyond what it has.
bool limit_memory(Index spare) {
  const auto bytes = static_cast<rlim_t>(1024 * status_field("VmSize:") + spare);
  const rlimit limit{bytes, bytes};
  return setrlimit(RLIMIT_AS, &limit) == 0;
}

bool runs_on_three_threads() {
  return support::workers_meet(3, fastrope::detail::parallel_for);
}

TEST_CASE("children and grandchildren give the parent's bits, on threads", "[threads]") {
  support::Random random(1);
  for (const Method method : {Method::tiled, Method::fft, Method::low_rank}) {
    support::Problem problem(random, 2000, 2000, 2, 2, 0.5);
    problem.options = {true, 1e-3};
    problem.options.threads = 3;
    const Eigen::MatrixXd expected = problem.run<float>(method).output;
    const auto works = [&] {
      return problem.run<float>(method).output == expected && runs_on_three_threads();
    };
    CHECK(holds_in_child([&] { return works() && holds_in_child(works); }));
    CHECK(works());
  }
}

TEST_CASE("a library first loaded in a child works, and dlclose ends its threads", "[threads]") {
  REQUIRE(runs_on_three_threads());  // These are OpenMP's, which the plugin knows nothing of.
  CHECK(holds_in_child([] {
    const char* const name = "libtest_plugin.so";
    void* const plugin = dlopen(name, RTLD_NOW);
    if (plugin == nullptr) return false;
    const auto run = reinterpret_cast<bool (*)()>(dlsym(plugin, "plugin_runs_on_three_threads"));
    const bool ran = run() && run() && status_field("Threads:") == 3;
    dlclose(plugin);
    while (status_field("Threads:") > 1) sched_yield();  // The count lags behind a join.
    const bool unloaded = dlopen(name, RTLD_NOW | RTLD_NOLOAD) == nullptr;
    return ran && unloaded && holds_in_child(runs_on_three_threads);
  }));
}

TEST_CASE("a fork waits for locks that other threads hold", "[threads]") {
  for (std::mutex* mutex :
       {&fastrope::fftw_planner_mutex(), &fastrope::detail::FftPlanCache::mutex()}) {
    std::atomic<bool> held{false};
    std::thread holder([&] {
      const std::lock_guard<std::mutex> lock(*mutex);
      held = true;
      usleep(50000);
    });
    while (!held) sched_yield();
    CHECK(holds_in_child([] {
      fastrope::detail::Convolver<double> convolver;
      convolver.prepare(2560);  // This takes the cache's lock, and with FFTW the planner's.
      return convolver.signal() != nullptr;
    }));
    holder.join();
  }
}

TEST_CASE("a process can exit from the middle of a step", "[threads]") {
  CHECK(holds_in_child([] {
    support::on_own_pool(2, 100, [](Index, int worker) {
      if (worker == 0) std::exit(0);
      pause();
    });
    return false;
  }));
}

void keep_to_one_core() {
#ifdef _OPENMP
  omp_set_num_threads(1);
#else
  cpu_set_t one{};
  CPU_SET(static_cast<std::size_t>(sched_getcpu()), &one);
  sched_setaffinity(0, sizeof one, &one);
#endif
}

TEST_CASE("a child that pins itself to one core is taken at its word", "[threads]") {
  REQUIRE(fastrope::detail::available_threads() >= 1);
  CHECK(holds_in_child([] {
    keep_to_one_core();
    return fastrope::detail::available_threads() == 1;
  }));
}

TEST_CASE("the pool does all the work when the system refuses it threads", "[threads]") {
  CHECK(holds_in_child([] {
    if (!limit_memory(1 << 20)) return false;
    std::atomic<Index> sum{0};
    support::on_own_pool(200, 1000, [&](Index task, int) { sum += task; });
    return sum == 999 * 1000 / 2 && status_field("Threads:") < 200;
  }));
}

#if defined(FASTROPE_USE_FFTW) && FASTROPE_USE_FFTW
TEST_CASE("no room for FFTW's tables is an exception", "[fft]") {
  CHECK(holds_in_child([] {
    const Index n = Index{1} << 24;
    if (!limit_memory(2 * n * Index{sizeof(double)} + (1 << 16))) return false;  // two arrays
    try {
      const fastrope::detail::fftw_backend::Plan<double> plan(n);
    } catch (const std::bad_alloc&) {
      return true;
    }
    return false;
  }));
}
#endif

}  // namespace test_fork
#endif

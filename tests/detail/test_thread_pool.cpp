// The library's own pool, and what it reads about the process.
#include <sys/stat.h>
#include <unistd.h>

#include <cfenv>
#include <cstdlib>
#include <fstream>
#include <string>
#include <thread>
#include <vector>

#include "support/catch.hpp"
#include "support/threads.hpp"

namespace test_thread_pool {

using fastrope::Index;
using fastrope::detail::no_cpu_quota;
using support::on_own_pool;

TEST_CASE("the pool keeps its threads from step to step", "[threads]") {
  static thread_local bool seen = false;
  std::atomic<int> threads_seen{0};
  const auto counting = [&](int threads, Index tasks, fastrope::detail::TaskRef body) {
    on_own_pool(threads, tasks, [&](Index task, int worker) {
      if (!std::exchange(seen, true)) ++threads_seen;
      body(task, worker);
    });
  };
  for (int step = 0; step < 10; ++step) CHECK(support::workers_meet(3, counting));
  CHECK(threads_seen == 3);
}

TEST_CASE("concurrent and nested steps run each task once", "[threads]") {
  std::atomic<Index> sum{0};
  const auto work = [&] {
    for (int round = 0; round < 200; ++round) {
      on_own_pool(3, 4, [&](Index outer, int) {
        on_own_pool(2, 5, [&](Index inner, int) { sum += Index{1} << (5 * outer + inner); });
      });
    }
  };
  std::thread first(work);
  std::thread second(work);
  work();
  first.join();
  second.join();
  CHECK(sum == 600 * ((Index{1} << 20) - 1));
}

TEST_CASE("workers round as the calling thread does", "[threads]") {
  REQUIRE(support::workers_meet(3, fastrope::detail::parallel_for));
  std::atomic<int> upward{0};
  const auto counting = [&](int threads, Index tasks, fastrope::detail::TaskRef body) {
    fastrope::detail::parallel_for(threads, tasks, [&](Index task, int worker) {
      if (std::fegetround() == FE_UPWARD) ++upward;
      body(task, worker);
    });
  };
  std::fesetround(FE_UPWARD);
  support::workers_meet(3, counting);
  std::fesetround(FE_TONEAREST);
  support::workers_meet(3, counting);
  CHECK(upward == 3);
}

/// A temporary folder that stands in for /proc and /sys.
class Files {
 public:
  Files() { REQUIRE(mkdtemp(root_.data()) != nullptr); }
  ~Files() {
    for (auto made = made_.rbegin(); made != made_.rend(); ++made) std::remove(made->c_str());
    rmdir(root_.c_str());
  }

  std::string write(const std::string& name, const std::string& text) {
    for (auto end = name.find('/'); end != std::string::npos; end = name.find('/', end + 1)) {
      made_.push_back(root_ + "/" + name.substr(0, end));
      mkdir(made_.back().c_str(), 0700);
    }
    made_.push_back(root_ + "/" + name);
    std::ofstream(made_.back()) << text;
    return made_.back();
  }

  int quota_in(const std::string& groups) {
    return fastrope::detail::cpu_quota(write("cgroup", groups).c_str(), root_.c_str());
  }

 private:
  std::string root_ = "/tmp/fastrope-XXXXXX";
  std::vector<std::string> made_;
};

TEST_CASE("the quota of cgroup 2 is the least on the way to the root", "[threads]") {
  Files files;
  files.write("pod/job/cpu.max", "max 100000\n");
  CHECK(files.quota_in("0::/pod/job\n") == no_cpu_quota);
  files.write("cpu.max", "800000 100000\n");
  CHECK(files.quota_in("0::/\n") == 8);
  files.write("pod/cpu.max", "250000 100000\n");
  CHECK(files.quota_in("0::/pod/job\n") == 3);
  files.write("pod/job/cpu.max", "1000 100000\n");
  CHECK(files.quota_in("0::/pod/job") == 1);
  CHECK(files.quota_in("0::/pod\n") == 3);
}

TEST_CASE("the quota of cgroup 1 is that of the cpu controller", "[threads]") {
  Files files;
  files.write("cpu/cpu.cfs_quota_us", "-1\n");
  files.write("cpu/cpu.cfs_period_us", "100000\n");
  files.write("cpu/job/cpu.cfs_quota_us", "100000\n");
  files.write("cpu/job/cpu.cfs_period_us", "50000\n");
  CHECK(files.quota_in("3:cpuset:/job\n2:cpuacct:/job\n1:cpu:/\n0::/\n") == no_cpu_quota);
  CHECK(files.quota_in("5:memory:/\n4:cpu,cpuacct:/job\n0::/\n") == 2);
  CHECK(files.quota_in("4:cpuacct,cpu:/job\n") == 2);
  files.write("cpu/cpu.cfs_quota_us", "400000\n");
  CHECK(files.quota_in("4:cpu,cpuacct:/docker/mounted-at-the-top\n") == 4);
}

TEST_CASE("files that make no sense set no quota", "[threads]") {
  Files files;
  CHECK(fastrope::detail::cpu_quota("", "") == no_cpu_quota);
  for (const char* text : {"", "100000", "100000 0", "-5 100", "9000000000000000000 1"}) {
    files.write("cpu.max", text);
    CHECK(files.quota_in("0::/\n") == no_cpu_quota);
  }
  CHECK(files.quota_in("\n:\nwords\n0::/" + std::string(9000, 'x')) == no_cpu_quota);
}

TEST_CASE("the kernel's mark of a fork is found behind any program name", "[threads]") {
  Files files;
  const auto marked = [&](const char* stat) {
    return fastrope::detail::is_marked_as_forked(files.write("stat", stat).c_str());
  };
  CHECK(!marked("64 (a) R 64 (b) R 64 64 64 64 -1 4194304 64 0"));
  CHECK(marked("7 (a b) S 1 1 1 0 -1 4194368 0 0"));
  CHECK(marked(""));
}

}  // namespace test_thread_pool

// Fails each allocation of a call in turn, and weighs its memory. A program of its own, because it
// replaces operator new.
#include <atomic>
#include <cstdlib>
#include <new>

#include "support/catch.hpp"
#include "support/problem.hpp"
#include "support/stream.hpp"

namespace {

std::atomic<long> until_failure{-1};
std::atomic<std::size_t> live_bytes{0};
std::atomic<std::size_t> peak_bytes{0};
constexpr std::size_t header = alignof(std::max_align_t);

}  // namespace

[[gnu::noinline]] void* operator new(std::size_t bytes) {
  void* const block = until_failure-- == 0 ? nullptr : std::malloc(bytes + header);
  if (block == nullptr) throw std::bad_alloc();
  *static_cast<std::size_t*>(block) = bytes;
  peak_bytes = std::max(peak_bytes.load(), live_bytes += bytes);
  return static_cast<char*>(block) + header;
}

[[gnu::noinline]] void operator delete(void* memory) noexcept {
  if (memory == nullptr) return;
  void* const block = static_cast<char*>(memory) - header;
  live_bytes -= *static_cast<std::size_t*>(block);
  std::free(block);
}

void* operator new[](std::size_t bytes) {
  return operator new(bytes);
}
void* operator new(std::size_t bytes, const std::nothrow_t&) noexcept {
  try {
    return operator new(bytes);
  } catch (const std::bad_alloc&) {
    return nullptr;
  }
}
void operator delete[](void* memory) noexcept {
  operator delete(memory);
}
void operator delete(void* memory, std::size_t) noexcept {
  operator delete(memory);
}
void operator delete[](void* memory, std::size_t) noexcept {
  operator delete(memory);
}

namespace {

using fastrope::Method;

/// Returns how many of the failures reached the caller.
long fail_each_allocation(const std::function<void()>& call) {
  call();  // fills the cache of FFT plans
  long thrown = 0;
  for (long at = 0;; at += 1 + at / 60) {
    const std::size_t before = live_bytes;
    until_failure = at;
    try {
      call();
    } catch (const std::bad_alloc&) {
      ++thrown;
    }
    const bool reached = until_failure.exchange(-1) < 0;
    const std::size_t now = live_bytes;
    CHECK(now == before);
    if (!reached) return thrown;
  }
}

TEST_CASE("a failed allocation reaches the caller and leaks nothing", "[threads]") {
  support::Random random(1);
  for (const auto& [m, method] : {std::pair{900, Method::tiled},
                                  {900, Method::low_rank},
                                  {900, Method::fft},
                                  {2, Method::tiled},
                                  {20, Method::naive}}) {
    support::Problem problem(random, m, m == 2 ? 9000 : 900, 2, 2, 0.5);
    problem.k.row(3) *= 32;
    problem.q.row(1) *= 32;
    problem.options = {true, 1e-3};
    problem.options.threads = 2;
    CHECK(fail_each_allocation([&, chosen = method] { problem.run<float>(chosen); }) > 10);
  }
}

TEST_CASE("a failed allocation leaves a stream as it was", "[threads]") {
  support::Random random(2);
  const support::Problem problem(random, 300, 300, 4, 2);
  auto start = support::stored_kind();
  start.absorb(problem.k, problem.v);
  const std::string before = support::saved(start);
  bool unchanged = true;
  const auto feed = [&] {
    auto state = start;
    try {
      state.feed(problem.q, problem.k, problem.v);
    } catch (const std::bad_alloc&) {
      unchanged = unchanged && support::saved(state) == before;
      throw;
    }
  };
  CHECK(fail_each_allocation(feed) > 10);
  CHECK(unchanged);
}

TEST_CASE("a plan's memory covers what the run takes", "[planner]") {
  support::Random random(3);
  for (const Method method : {Method::tiled, Method::low_rank, Method::fft}) {
    for (const bool causal : {false, true}) {
      support::Problem problem(random, 12000, 12000, 4, 4, 0.5);
      problem.options = {causal, 1e-3, method};
      problem.options.threads = 2;
      const std::size_t planned =
          fastrope::plan_attention(problem.q, problem.k, problem.v, problem.rope, problem.options)
              .memory;
      const std::size_t before = peak_bytes = live_bytes.load();
      problem.run<double>(method);
      CAPTURE(to_string(method), causal);
      CHECK(peak_bytes - before <= planned);
    }
  }
}

}  // namespace

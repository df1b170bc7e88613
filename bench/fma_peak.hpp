// Nothing but independent multiply-adds, on every thread: the most that any kernel could do.
#pragma once

#include <benchmark/benchmark.h>

#include <fastrope/detail/simd/instruction_set.hpp>
#include <fastrope/detail/threads.hpp>

#ifdef __x86_64__
#include <immintrin.h>
#endif

namespace bench {

inline constexpr int chains = 12;
inline constexpr int chain_length = 1 << 20;

// A macro, because a function built for one target cannot be shared with another.
// clang-format off
#define BENCH_RUN_CHAINS(multiply_add)                                       \
  const volatile float unknown = 0.5F;                                       \
  const float half = unknown;                                                \
  const Vector factor = Vector{} + half;                                     \
  Vector sums[chains];                                                       \
  _Pragma("GCC unroll 12")                                                   \
  for (int k = 0; k < chains; ++k) sums[k] = factor + static_cast<float>(k); \
  for (int step = 0; step < chain_length; ++step) {                          \
    _Pragma("GCC unroll 12")                                                 \
    for (Vector& sum : sums) sum = multiply_add(sum, factor, factor);        \
  }                                                                          \
  _Pragma("GCC unroll 12")                                                   \
  for (int k = 1; k < chains; ++k) sums[0] += sums[k];                       \
  Vector total = sums[0];                                                    \
  benchmark::DoNotOptimize(&total);                                          \
  return 2.0 * sizeof(Vector) / sizeof(float) * chains * chain_length
// clang-format on

inline double portable_chains() {
  using Vector = float __attribute__((vector_size(16)));
  const auto multiply_add = [](Vector a, Vector b, Vector c) { return a * b + c; };
  BENCH_RUN_CHAINS(multiply_add);
}

#ifdef __x86_64__
[[gnu::target("avx2,fma")]] inline double avx2_chains() {
  using Vector = __m256;
  BENCH_RUN_CHAINS(_mm256_fmadd_ps);
}

[[gnu::target("avx512f")]] inline double avx512_chains() {
  using Vector = __m512;
  BENCH_RUN_CHAINS(_mm512_fmadd_ps);
}
#endif
#undef BENCH_RUN_CHAINS

/// Runs `rounds` sets of chains for each thread, and returns the floating-point operations done.
inline double run_fma_peak(
    int rounds, [[maybe_unused]] fastrope::InstructionSet set = fastrope::best_instruction_set()) {
  auto* run = portable_chains;
#ifdef __x86_64__
  if (set == fastrope::InstructionSet::avx2) run = avx2_chains;
  if (set == fastrope::InstructionSet::avx512) run = avx512_chains;
#endif
  const int threads = fastrope::detail::available_threads();
  const int tasks = threads * rounds;
  double each = 0;
  fastrope::detail::parallel_for(threads, tasks, [&](fastrope::Index task, int) {
    const double operations = run();
    if (task == 0) each = operations;
  });
  return each * tasks;
}

}  // namespace bench

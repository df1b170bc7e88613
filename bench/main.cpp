// The benchmark program. docs/performance.md says what each group of benchmarks shows.
#include "measure.hpp"

int main(int argc, char** argv) {
  benchmark::Initialize(&argc, argv);
  if (benchmark::ReportUnrecognizedArguments(argc, argv)) return 1;
  benchmark::AddCustomContext("instruction_set", to_string(fastrope::best_instruction_set()));
  bench::add_backward_benchmarks();
  bench::add_exact_benchmarks();
  bench::add_shape_benchmarks();
  bench::add_fast_benchmarks();
  bench::add_general_benchmarks();
  bench::add_grid_benchmarks();
  bench::add_planner_benchmarks();
  bench::add_serving_benchmarks();
  bench::add_stream_benchmarks();
  benchmark::RunSpecifiedBenchmarks();
  benchmark::Shutdown();
}

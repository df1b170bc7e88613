# The library picks its kernels at run time. To be fair to the textbook attention beside it, Eigen
# gets this processor's instructions too. GCC 12 then warns of its own AVX-512 headers.
include(CheckCXXCompilerFlag)
fastrope_add_program(versus_naive versus_naive.cpp)
check_cxx_compiler_flag(-march=native FASTROPE_HAS_MARCH_NATIVE)
if(FASTROPE_HAS_MARCH_NATIVE)
  target_compile_options(versus_naive PRIVATE -march=native
                         $<$<CXX_COMPILER_ID:GNU>:-Wno-uninitialized -Wno-maybe-uninitialized>)
endif()

find_package(benchmark QUIET)
if(benchmark_FOUND)
  fastrope_add_program(fastrope_bench main.cpp exact.cpp exact_shapes.cpp fast.cpp general.cpp
                       planner.cpp stream.cpp serving.cpp backward.cpp grid.cpp)
  target_link_libraries(fastrope_bench PRIVATE benchmark::benchmark)
  set_target_properties(fastrope_bench PROPERTIES UNITY_BUILD ON)
else()
  message(STATUS "fastrope: Google Benchmark was not found, so fastrope_bench is left out")
endif()

if(MPI_CXX_FOUND)
  fastrope_add_program(mpi_traffic mpi_traffic.cpp)
  target_link_libraries(mpi_traffic PRIVATE MPI::MPI_CXX)
endif()

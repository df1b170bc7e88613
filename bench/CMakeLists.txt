find_package(benchmark REQUIRED)

fastrope_add_program(fastrope_bench main.cpp exact.cpp exact_shapes.cpp fast.cpp general.cpp planner.cpp stream.cpp
                     serving.cpp backward.cpp)
target_link_libraries(fastrope_bench PRIVATE benchmark::benchmark)
set_target_properties(fastrope_bench PROPERTIES UNITY_BUILD ON)

if(MPI_CXX_FOUND)
  fastrope_add_program(mpi_traffic mpi_traffic.cpp)
  target_link_libraries(mpi_traffic PRIVATE MPI::MPI_CXX)
endif()

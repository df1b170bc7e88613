foreach(name IN ITEMS darcy demo attend learn_positions score serving stories streaming)
  fastrope_add_program(${name} ${name}.cpp)
endforeach()

if(MPI_CXX_FOUND)
  fastrope_add_program(mpi_attention mpi_attention.cpp)
  target_link_libraries(mpi_attention PRIVATE MPI::MPI_CXX)
endif()

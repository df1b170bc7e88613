# What the project's own tests, examples and benchmarks share. None of it reaches a user's targets.
option(FASTROPE_WARNINGS_AS_ERRORS "Stop at a warning in the project's own programs" OFF)
option(FASTROPE_WITH_MPI "Build the MPI programs if MPI is found" ON)

if(FASTROPE_WITH_MPI)
  set(MPI_CXX_SKIP_MPICXX ON)
  find_package(MPI QUIET COMPONENTS CXX)
endif()

# Without a build type, programs get what most users give the headers: plain -O2.
function(fastrope_own_options target)
  target_compile_options(${target} PRIVATE $<$<CONFIG:>:-O2> -Wall -Wextra -Wpedantic -Wshadow
                         -Wconversion $<$<BOOL:${FASTROPE_WARNINGS_AS_ERRORS}>:-Werror>)
  set_target_properties(${target} PROPERTIES CXX_EXTENSIONS OFF)
  if(NOT CMAKE_CXX_STANDARD)
    set_target_properties(${target} PROPERTIES CXX_STANDARD 17)
  endif()
endfunction()

fastrope_add_precompiled(fastrope_engine)
fastrope_own_options(fastrope_engine)
target_compile_options(fastrope_engine PRIVATE $<$<CONFIG:Debug>:-O0>) # We debug the engine itself.

function(fastrope_add_program name)
  add_executable(${name} ${ARGN})
  target_link_libraries(${name} PRIVATE fastrope_engine)
  fastrope_own_options(${name})
endfunction()

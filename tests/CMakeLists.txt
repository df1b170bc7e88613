find_package(Catch2 REQUIRED)

add_library(test_main STATIC main.cpp)
target_link_libraries(test_main PUBLIC Catch2::Catch2)
target_include_directories(test_main PUBLIC .)
target_compile_definitions(test_main PUBLIC FASTROPE_TESTS_DIR="${CMAKE_CURRENT_SOURCE_DIR}")
fastrope_own_options(test_main)
target_compile_options(test_main PRIVATE -O0 -fno-sanitize=all)

# Compiling takes longer than running, so the tests are optimised less than the engine is, and
# each program is one translation unit.
function(add_test_program name)
  fastrope_add_program(${name} ${ARGN})
  target_link_libraries(${name} PRIVATE test_main)
  target_compile_options(${name} PRIVATE -O1)
  set_target_properties(${name} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
endfunction()

function(add_suite name)
  add_test_program(test_${name} ${ARGN})
  add_test(NAME ${name} COMMAND test_${name})
endfunction()

add_suite(
  methods methods/test_exact.cpp methods/test_approximate.cpp methods/test_bound.cpp
  methods/test_low_rank.cpp methods/test_masks.cpp methods/test_rounding.cpp
  methods/test_short.cpp methods/test_sparse.cpp methods/test_decoding.cpp
  methods/test_grid.cpp methods/test_quantized.cpp detail/test_integer_kernels.cpp
  methods/test_exact_backward.cpp methods/test_approximate_backward.cpp)
add_suite(
  attention attention/test_bad_input.cpp attention/test_batched.cpp engine/test_planner.cpp
  attention/test_merge.cpp attention/test_pieces.cpp attention/test_rotate.cpp
  attention/test_stream_format.cpp attention/test_streaming.cpp attention/test_threads.cpp
  attention/test_serving.cpp attention/test_serving_mixes.cpp
  attention/test_backward.cpp attention/test_toolkits.cpp hosts/test_arithmetic.cpp
  attention/test_relative_tolerance.cpp engine/test_key_analysis.cpp)
add_suite(
  operators attention/test_linear_attention.cpp detail/test_fft.cpp expansion/test_entrywise.cpp
  expansion/test_monomials.cpp expansion/test_polynomials.cpp operators/test_algebra.cpp
  operators/test_operators.cpp operators/test_solver_operator.cpp position/test_ready_made.cpp
  operators/test_block_toeplitz.cpp)
add_suite(
  models examples/test_model_files.cpp examples/test_npy.cpp examples/test_progress_bar.cpp
  examples/test_row_check.cpp examples/test_stories_heads.cpp position/test_scaling.cpp
  examples/test_byte_checkpoint.cpp reference/test_serving_reference.cpp
  reference/test_reference_gradients.cpp
  reference/test_reference.cpp)
foreach(name IN ITEMS test_operators test_models)
  target_compile_options(${name} PRIVATE $<$<CONFIG:Sanitize>:-O0>)
endforeach()
add_suite(allocation hosts/test_allocation.cpp hosts/test_fork.cpp)
include(hosts/hosts.cmake)

set(FASTROPE_STORIES_DIR "" CACHE PATH "The stories260K model and its stored heads, if at hand")
if(FASTROPE_STORIES_DIR)
  add_test(NAME stories_heads COMMAND test_models "[stories]")
  set_tests_properties(stories_heads PROPERTIES ENVIRONMENT
                                                "FASTROPE_STORIES_DIR=${FASTROPE_STORIES_DIR}")
endif()

set(mpirun "${PROJECT_SOURCE_DIR}/scripts/mpirun-local")
if(MPI_CXX_FOUND)
  add_test_program(test_mpi mpi/test_mpi.cpp)
  target_link_libraries(test_mpi PRIVATE MPI::MPI_CXX)
  foreach(ranks RANGE 1 3)
    add_test(NAME mpi_${ranks}_ranks COMMAND "${mpirun}" ${ranks} $<TARGET_FILE:test_mpi>)
    set_tests_properties(mpi_${ranks}_ranks PROPERTIES TIMEOUT 300)
  endforeach()
endif()

# The demo and the streaming and MPI examples fail if their error is past their bound.
if(FASTROPE_BUILD_EXAMPLES)
  set(commands "${CMAKE_CURRENT_SOURCE_DIR}/examples")
  add_test(NAME example_demo COMMAND demo --tokens 30000)
  add_test(NAME example_learn_positions COMMAND learn_positions)
  add_test(NAME example_serving COMMAND serving)
  add_test(NAME example_streaming COMMAND streaming)
  add_test(NAME example_attend COMMAND bash "${commands}/attend_command.sh" $<TARGET_FILE:attend>)
  add_test(NAME example_darcy COMMAND bash "${commands}/darcy_command.sh" $<TARGET_FILE:darcy>)
  add_test(NAME example_score COMMAND bash "${commands}/score_command.sh" $<TARGET_FILE:score>)
  if(FASTROPE_STORIES_DIR)
    add_test(NAME example_stories COMMAND bash "${commands}/stories_command.sh"
                                          $<TARGET_FILE:stories> "${FASTROPE_STORIES_DIR}")
  endif()
  if(MPI_CXX_FOUND)
    add_test(NAME example_mpi COMMAND "${mpirun}" 2 $<TARGET_FILE:mpi_attention>)
  endif()
endif()

include(hosts/readme.cmake)
extract_from_readme(cpp "${CMAKE_CURRENT_BINARY_DIR}/readme.cpp")
fastrope_add_program(readme "${CMAKE_CURRENT_BINARY_DIR}/readme.cpp")
add_test(NAME readme COMMAND readme)
set_tests_properties(readme PROPERTIES PASS_REGULAR_EXPRESSION "low_rank, within 0\\.000")

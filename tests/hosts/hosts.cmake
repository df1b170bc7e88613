# What the tests of life in another program's process need.
target_sources(test_attention PRIVATE detail/test_thread_pool.cpp)
target_sources(test_operators PRIVATE detail/test_fftw_host.cpp)

add_library(test_plugin MODULE hosts/plugin.cpp)
target_link_libraries(test_plugin PRIVATE fastrope::fastrope)
target_include_directories(test_plugin PRIVATE .)
fastrope_own_options(test_plugin)
add_dependencies(test_allocation test_plugin)
target_link_libraries(test_allocation PRIVATE ${CMAKE_DL_LIBS})
set_target_properties(test_allocation PROPERTIES BUILD_RPATH "${CMAKE_CURRENT_BINARY_DIR}")

if(fastrope_has_fftw)
  find_library(FASTROPE_FFTW_THREADS_LIBRARY fftw3_threads)
  file(STRINGS "${FASTROPE_FFTW_INCLUDE_DIR}/fftw3.h" can_ask_threads REGEX planner_nthreads)
  if(FASTROPE_FFTW_THREADS_LIBRARY AND can_ask_threads)
    target_link_libraries(test_operators PRIVATE "${FASTROPE_FFTW_THREADS_LIBRARY}")
    target_compile_definitions(test_operators PRIVATE FASTROPE_TEST_FFTW_THREADS)
  endif()
endif()

add_suite(narrow_long_double expansion/test_polynomials.cpp)
target_compile_definitions(test_narrow_long_double PRIVATE FASTROPE_EMULATE_NARROW_LONG_DOUBLE)
target_compile_options(test_narrow_long_double PRIVATE -O0)

# A host's file may be built unlike the engine.
add_suite(other_flags hosts/test_other_flags.cpp operators/test_block_toeplitz.cpp operators/test_operators.cpp)
target_compile_definitions(test_other_flags PRIVATE EIGEN_DEFAULT_TO_ROW_MAJOR)
target_compile_options(test_other_flags PRIVATE -O0)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64" AND NOT CMAKE_CROSSCOMPILING)
  target_compile_options(test_other_flags PRIVATE -march=native)
endif()

add_test(NAME release_symbols
         COMMAND bash "${CMAKE_CURRENT_SOURCE_DIR}/hosts/release_symbols.sh"
                 $<TARGET_FILE:fastrope_engine> v${PROJECT_VERSION_MAJOR}_${PROJECT_VERSION_MINOR})

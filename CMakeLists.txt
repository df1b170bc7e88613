cmake_minimum_required(VERSION 3.21)
project(
  fastrope
  VERSION 1.2.0
  DESCRIPTION "RoPE attention by the fastest method that provably stays within a tolerance"
  LANGUAGES CXX)

set(FASTROPE_USE_FFTW AUTO CACHE STRING "Transforms by FFTW, which is GPL: ON, OFF or AUTO")
set(FASTROPE_USE_OPENMP AUTO CACHE STRING "Threads by OpenMP, else its own pool: ON, OFF or AUTO")
option(FASTROPE_BUILD_TESTS "Build the tests" ${PROJECT_IS_TOP_LEVEL})
option(FASTROPE_BUILD_EXAMPLES "Build the examples" ${PROJECT_IS_TOP_LEVEL})
option(FASTROPE_BUILD_BENCHMARKS "Build the benchmarks" OFF)
option(FASTROPE_INSTALL "Generate install and package rules" ${PROJECT_IS_TOP_LEVEL})

include(GNUInstallDirs)
include(cmake/fastrope-functions.cmake)

add_library(fastrope INTERFACE)
add_library(fastrope::fastrope ALIAS fastrope)
target_include_directories(fastrope INTERFACE $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>
                                              $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
target_compile_features(fastrope INTERFACE cxx_std_17)
_fastrope_find_dependencies()
if(fastrope_missing)
  message(FATAL_ERROR "${fastrope_missing}")
endif()
_fastrope_link_dependencies(fastrope)

if(PROJECT_IS_TOP_LEVEL)
  include(cmake/docs.cmake)
endif()
if(FASTROPE_INSTALL)
  include(cmake/install.cmake)
endif()

if(FASTROPE_BUILD_TESTS OR FASTROPE_BUILD_EXAMPLES OR FASTROPE_BUILD_BENCHMARKS)
  include(cmake/programs.cmake)
endif()
if(FASTROPE_BUILD_EXAMPLES)
  add_subdirectory(examples)
endif()
if(FASTROPE_BUILD_BENCHMARKS)
  add_subdirectory(bench)
endif()
if(FASTROPE_BUILD_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()

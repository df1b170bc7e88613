# The compiled part of the Python package. pip runs this project, by way of ../pyproject.toml; the
# C++ project never does.
cmake_minimum_required(VERSION 3.21)
project(fastrope_python LANGUAGES CXX)

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Eigen3 QUIET NO_MODULE)
if(NOT Eigen3_FOUND OR Eigen3_VERSION VERSION_LESS 3.4)
  message(
    FATAL_ERROR
      "Building fastrope needs the headers of Eigen 3.4 or later. Install them in one of these ways:\n"
      "  apt install libeigen3-dev\n"
      "  dnf install eigen3-devel\n"
      "  brew install eigen\n"
      "  conda install -c conda-forge eigen\n"
      "If they are in an unusual place, give pip the folder that holds Eigen3Config.cmake:\n"
      "  -C cmake.define.Eigen3_DIR=FOLDER\n")
endif()

set(FASTROPE_USE_FFTW OFF CACHE STRING "Transforms by FFTW, which is GPL: ON, OFF or AUTO")
# A second OpenMP runtime would compete with PyTorch's. src/threads.cpp borrows that one instead.
set(FASTROPE_USE_OPENMP OFF CACHE STRING "" FORCE)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
# The library's speeds are measured at -O2, and -O3 only takes longer to compile.
string(REPLACE "-O3" "-O2" CMAKE_CXX_FLAGS_RELEASE "${CMAKE_CXX_FLAGS_RELEASE}")

add_subdirectory(.. fastrope)
set(FASTROPE_WITH_MPI OFF)
include(../cmake/programs.cmake)

nanobind_add_module(
  _core NOMINSIZE NB_SUPPRESS_WARNINGS
  src/attention.cpp src/module.cpp src/short_path.cpp src/stream.cpp src/toeplitz.cpp
  src/weights.cpp)
target_link_libraries(_core PRIVATE fastrope_engine ${CMAKE_DL_LIBS})
fastrope_own_options(_core)
target_compile_definitions(_core PRIVATE FASTROPE_VERSION="${SKBUILD_PROJECT_VERSION}")
install(TARGETS _core LIBRARY DESTINATION fastrope)

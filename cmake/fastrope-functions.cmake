# Shared by the source tree and the installed package.

# Adds a static library that holds the attention engine, compiled once. Link it in place of
# fastrope::fastrope. It is optimised in a Debug build too, and with no build type, where it would
# otherwise run 20 to 30 times slower. Options that you give the target later come after that -O2.
function(fastrope_add_precompiled name)
  set(source "${CMAKE_CURRENT_BINARY_DIR}/${name}.cpp")
  file(CONFIGURE OUTPUT "${source}" CONTENT "#include <fastrope/instantiate.hpp>\n")
  add_library(${name} STATIC "${source}")
  target_link_libraries(${name} PUBLIC fastrope::fastrope)
  target_compile_definitions(${name} PUBLIC FASTROPE_PRECOMPILED)
  target_compile_options(${name} PRIVATE $<$<OR:$<CONFIG:Debug>,$<CONFIG:>>:-O2>)
  set_target_properties(${name} PROPERTIES POSITION_INDEPENDENT_CODE ON)
endfunction()

# Dependencies are found where fastrope is used, so none goes into the exported target. Sets
# fastrope_missing, fastrope_has_fftw and fastrope_has_openmp.
function(_fastrope_find_dependencies)
  set(missing "")
  set(has_fftw OFF)
  set(has_openmp OFF)
  if(NOT TARGET Eigen3::Eigen)
    find_package(Eigen3 QUIET NO_MODULE)
  endif()
  if(NOT TARGET Eigen3::Eigen OR (Eigen3_VERSION AND Eigen3_VERSION VERSION_LESS 3.4))
    string(APPEND missing "fastrope needs Eigen 3.4 or later (Debian: libeigen3-dev). ")
  endif()
  find_package(Threads QUIET)
  if(NOT TARGET Threads::Threads)
    string(APPEND missing "fastrope needs POSIX threads. ")
  endif()

  if(FASTROPE_USE_FFTW)
    find_path(FASTROPE_FFTW_INCLUDE_DIR fftw3.h)
    find_library(FASTROPE_FFTW_LIBRARY fftw3)
    find_library(FASTROPE_FFTWF_LIBRARY fftw3f)
    if(FASTROPE_FFTW_INCLUDE_DIR AND FASTROPE_FFTW_LIBRARY AND FASTROPE_FFTWF_LIBRARY)
      set(has_fftw ON)
    elseif(NOT FASTROPE_USE_FFTW STREQUAL "AUTO")
      string(APPEND missing "FASTROPE_USE_FFTW needs fftw3 and fftw3f (Debian: libfftw3-dev). ")
    endif()
  endif()

  if(FASTROPE_USE_OPENMP)
    find_package(OpenMP QUIET COMPONENTS CXX)
    if(OpenMP_CXX_FOUND)
      set(has_openmp ON)
    elseif(NOT FASTROPE_USE_OPENMP STREQUAL "AUTO")
      string(APPEND missing "FASTROPE_USE_OPENMP needs a compiler with OpenMP. ")
    endif()
  endif()

  set(fastrope_missing "${missing}" PARENT_SCOPE)
  set(fastrope_has_fftw ${has_fftw} PARENT_SCOPE)
  set(fastrope_has_openmp ${has_openmp} PARENT_SCOPE)
endfunction()

# Gives a target what _fastrope_find_dependencies found.
function(_fastrope_link_dependencies target)
  set(libraries Eigen3::Eigen Threads::Threads)
  if(fastrope_has_fftw)
    list(APPEND libraries "${FASTROPE_FFTW_LIBRARY}" "${FASTROPE_FFTWF_LIBRARY}")
    set_property(TARGET ${target} APPEND PROPERTY INTERFACE_INCLUDE_DIRECTORIES
                 "$<BUILD_INTERFACE:${FASTROPE_FFTW_INCLUDE_DIR}>")
    set_property(TARGET ${target} APPEND PROPERTY INTERFACE_COMPILE_DEFINITIONS
                 "$<BUILD_INTERFACE:FASTROPE_USE_FFTW=1>")
  endif()
  if(fastrope_has_openmp)
    list(APPEND libraries OpenMP::OpenMP_CXX)
  endif()
  foreach(library IN LISTS libraries)
    set_property(TARGET ${target} APPEND PROPERTY INTERFACE_LINK_LIBRARIES
                 "$<BUILD_INTERFACE:${library}>")
  endforeach()
  message(STATUS "fastrope: FFTW (GPL) ${fastrope_has_fftw}, OpenMP ${fastrope_has_openmp}")
endfunction()

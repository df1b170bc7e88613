# The headers, a CMake package, a pkg-config file and an archive. All can be moved once installed.
include(CMakePackageConfigHelpers)

set(package_dir "${CMAKE_INSTALL_DATADIR}/cmake/fastrope")
install(DIRECTORY include/fastrope DESTINATION "${CMAKE_INSTALL_INCLUDEDIR}")
install(FILES LICENSE README.md DESTINATION "${CMAKE_INSTALL_DATADIR}/doc/fastrope")
install(DIRECTORY docs DESTINATION "${CMAKE_INSTALL_DATADIR}/doc/fastrope")
install(TARGETS fastrope EXPORT fastrope-targets)
install(EXPORT fastrope-targets NAMESPACE fastrope:: DESTINATION "${package_dir}")
configure_file(cmake/fastrope-config.cmake.in fastrope-config.cmake @ONLY)
write_basic_package_version_file(fastrope-config-version.cmake COMPATIBILITY AnyNewerVersion
                                 ARCH_INDEPENDENT)
install(FILES "${PROJECT_BINARY_DIR}/fastrope-config.cmake"
              "${PROJECT_BINARY_DIR}/fastrope-config-version.cmake" cmake/fastrope-functions.cmake
        DESTINATION "${package_dir}")

file(RELATIVE_PATH pc_include_dir "${CMAKE_INSTALL_FULL_DATADIR}/pkgconfig"
     "${CMAKE_INSTALL_FULL_INCLUDEDIR}")
if(fastrope_has_openmp)
  # The user's compiler may not be this one, so only the spelling that GCC and Clang share will do.
  # Where that is not enough, as with Apple's Clang, the library's own pool serves.
  if(OpenMP_CXX_FLAGS MATCHES "^-fopenmp")
    set(pc_openmp -fopenmp)
  endif()
endif()
if(fastrope_has_fftw)
  set(pc_requires "fftw3 fftw3f")
  set(pc_definitions -DFASTROPE_USE_FFTW=1)
endif()
configure_file(cmake/fastrope.pc.in fastrope.pc @ONLY)
install(FILES "${PROJECT_BINARY_DIR}/fastrope.pc" DESTINATION "${CMAKE_INSTALL_DATADIR}/pkgconfig")

if(PROJECT_IS_TOP_LEVEL)
  set(CPACK_GENERATOR TGZ)
  set(CPACK_PACKAGE_FILE_NAME "fastrope-${PROJECT_VERSION}")
  include(CPack)
endif()

// Eigen, and how to keep its memory within the source file that allocated it.
//
// Eigen picks its allocator by each file's compiler flags: -mavx2 changes it. It picks the order of
// a matrix's entries by a macro. So the engine, which may have been compiled with other flags, sees
// only views, and never allocates or frees a matrix. Whatever does either, or holds a matrix, is in
// the inline namespace FASTROPE_EIGEN, which has a name for each of Eigen's configurations.
#pragma once

// clang-format off
#include "fastrope/detail/config.hpp"  // first, as it may stop the build with a better message
#include <Eigen/Core>
// clang-format on

#if EIGEN_DEFAULT_ALIGN_BYTES == 0 || EIGEN_MALLOC_ALREADY_ALIGNED
#define FASTROPE_EIGEN_ALLOCATOR eigen
#elif EIGEN_DEFAULT_ALIGN_BYTES <= 16
#define FASTROPE_EIGEN_ALLOCATOR eigen16
#elif EIGEN_DEFAULT_ALIGN_BYTES == 32
#define FASTROPE_EIGEN_ALLOCATOR eigen32
#else
#define FASTROPE_EIGEN_ALLOCATOR eigen64
#endif

#ifdef EIGEN_DEFAULT_TO_ROW_MAJOR
#define FASTROPE_EIGEN FASTROPE_JOIN(FASTROPE_EIGEN_ALLOCATOR, _by_rows)
#else
#define FASTROPE_EIGEN FASTROPE_EIGEN_ALLOCATOR
#endif

// The same for a member function of a class that is outside that namespace.
#define FASTROPE_PER_EIGEN [[gnu::abi_tag(FASTROPE_QUOTE(FASTROPE_EIGEN))]]

namespace fastrope::FASTROPE_DETAIL {
inline namespace FASTROPE_EIGEN {

/// Matrix::resize(), by this file's allocator. Flattening keeps the linker from putting another
/// file's copy of Eigen's function in its place.
template <class Matrix>
[[gnu::flatten, gnu::noinline]] void allocate(Matrix& matrix, Index rows, Index cols = 1) {
  matrix.resize(rows, cols);
}

/// The expression itself if it has storage, else its value. Bind the result to `const auto&`.
template <class Derived>
[[gnu::flatten]] decltype(auto) stored(const Eigen::DenseBase<Derived>& expression) {
  if constexpr ((Derived::Flags & Eigen::DirectAccessBit) != 0) {
    return expression.derived();
  } else {
    return typename Derived::PlainObject(expression.derived());
  }
}

}  // namespace FASTROPE_EIGEN
}  // namespace fastrope::FASTROPE_DETAIL

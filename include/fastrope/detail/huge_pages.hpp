// Huge pages for long arrays.
#pragma once

#ifdef __linux__
#include <sys/mman.h>
#endif

#include <memory>

#include "fastrope/detail/buffer.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Asks for huge pages behind a fresh array of 4 MiB or more. That spares it thousands of page
/// faults, and the long strides of an out-of-cache transform most of their TLB misses.
inline void prefer_huge_pages([[maybe_unused]] void* start, [[maybe_unused]] std::size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr std::size_t page = std::size_t{2} << 20;
  if (bytes >= 2 * page && std::align(page, page, start, bytes) != nullptr) {
    madvise(start, bytes / page * page, MADV_HUGEPAGE);  // Only a hint, so failure is harmless.
  }
#endif
}

/// Buffer::resize(), on huge pages if it is long.
template <class T>
T* resize_on_huge_pages(Buffer<T>& buffer, Index count) {
  prefer_huge_pages(buffer.resize(count), to_size(count) * sizeof(T));
  return buffer.data();
}

}  // namespace fastrope::FASTROPE_DETAIL

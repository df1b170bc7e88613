// Working memory: arrays with signed indices that start on a cache line.
//
// These types stand in for std::vector and std::unique_ptr, and gnu::noinline marks helpers that
// many places call, to keep compiling short. docs/performance.md has the measurements, under
// "Compile time".
#pragma once

#include <cstring>
#include <memory>
#include <new>
#include <type_traits>
#include <utility>

#include "fastrope/detail/config.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Uninitialised bytes that start on a cache line.
class AlignedBytes {
 public:
  AlignedBytes() = default;
  AlignedBytes(const AlignedBytes&) = delete;
  AlignedBytes(AlignedBytes&& other) noexcept { swap(other); }
  AlignedBytes& operator=(const AlignedBytes&) = delete;
  AlignedBytes& operator=(AlignedBytes&& other) noexcept {
    swap(other);
    return *this;
  }
  ~AlignedBytes() { ::operator delete(memory_); }

  /// Discards the contents if it has to grow.
  [[gnu::noinline]] void* reserve(Index count, std::size_t each) {
    constexpr std::size_t cache_line = 64;
    if (count < 0 || count > (Index{1} << 48)) throw std::bad_alloc();
    const std::size_t bytes = to_size(count) * each;
    if (bytes <= capacity_ && memory_ != nullptr) return data_;
    std::size_t space = bytes + cache_line;
    void* start = ::operator new(space);
    ::operator delete(std::exchange(memory_, start));
    capacity_ = bytes;
    return data_ = std::align(cache_line, bytes, start, space);
  }

  void* data() const { return data_; }

 private:
  void swap(AlignedBytes& other) noexcept {
    std::swap(memory_, other.memory_);
    std::swap(data_, other.data_);
    std::swap(capacity_, other.capacity_);
  }

  void* memory_ = nullptr;
  void* data_ = nullptr;
  std::size_t capacity_ = 0;
};

/// Aligned for the kernels, and not initialised unless asked.
template <class T>
class Buffer {
  static_assert(std::is_trivially_copyable_v<T>);

 public:
  Buffer() = default;
  explicit Buffer(Index count) { resize(count); }

  /// Discards the contents if it has to grow.
  T* resize(Index count) {
    bytes_.reserve(count, sizeof(T));
    size_ = count;
    return data();
  }

  T* zeros(Index count) {
    return static_cast<T*>(
        std::memset(static_cast<void*>(resize(count)), 0, to_size(count) * sizeof(T)));
  }

  [[gnu::noinline]] T* assign(Index count, T value) {
    T* const items = resize(count);
    for (Index i = 0; i < count; ++i) items[i] = value;
    return items;
  }

  Index size() const { return size_; }
  bool empty() const { return size_ == 0; }
  T* data() { return static_cast<T*>(bytes_.data()); }
  const T* data() const { return static_cast<const T*>(bytes_.data()); }
  T& operator[](Index i) { return data()[i]; }
  const T& operator[](Index i) const { return data()[i]; }

 private:
  AlignedBytes bytes_;
  Index size_ = 0;
};

/// A fixed number of default-constructed objects, such as one for each worker.
template <class T>
class FixedArray {
 public:
  FixedArray() = default;
  [[gnu::noinline]] explicit FixedArray(Index count)
      : items_(new T[to_size(count)]), size_(count) {}
  FixedArray(const FixedArray&) = delete;
  FixedArray(FixedArray&& other) noexcept
      : items_(std::exchange(other.items_, nullptr)), size_(std::exchange(other.size_, 0)) {}
  FixedArray& operator=(const FixedArray&) = delete;
  FixedArray& operator=(FixedArray&& other) noexcept {
    std::swap(items_, other.items_);
    std::swap(size_, other.size_);
    return *this;
  }
  [[gnu::noinline]] ~FixedArray() { delete[] items_; }

  Index size() const { return size_; }
  T* data() const { return items_; }
  T* begin() const { return items_; }
  T* end() const { return items_ + size_; }
  T& operator[](Index i) const { return items_[i]; }

 private:
  T* items_ = nullptr;
  Index size_ = 0;
};

/// One object from `new`, or none.
template <class T>
class Owned {
 public:
  Owned() = default;
  explicit Owned(T* object) : object_(object) {}
  Owned(const Owned&) = delete;
  Owned(Owned&& other) noexcept : object_(other.release()) {}
  Owned& operator=(const Owned&) = delete;
  Owned& operator=(Owned&& other) noexcept {
    reset(other.release());
    return *this;
  }
  ~Owned() { delete object_; }

  [[gnu::noinline]] void reset(T* object = nullptr) { delete std::exchange(object_, object); }
  T* release() { return std::exchange(object_, nullptr); }

  explicit operator bool() const { return object_ != nullptr; }
  T* get() const { return object_; }
  T* operator->() const { return object_; }
  T& operator*() const { return *object_; }

 private:
  T* object_ = nullptr;
};

}  // namespace fastrope::FASTROPE_DETAIL

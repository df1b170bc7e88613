// Working memory: arrays with signed indices that start on a cache line.
#pragma once

#include <cstring>
#include <memory>
#include <new>
#include <type_traits>
#include <utility>

#include "fastrope/detail/config.hpp"

namespace fastrope::detail {

/// Lighter to compile than std::vector, and not initialised unless asked.
template <class T>
class Buffer {
  static_assert(std::is_trivially_copyable_v<T>);

 public:
  Buffer() = default;
  explicit Buffer(Index count) { resize(count); }
  Buffer(const Buffer&) = delete;
  Buffer(Buffer&& other) noexcept { swap(other); }
  Buffer& operator=(const Buffer&) = delete;
  Buffer& operator=(Buffer&& other) noexcept {
    swap(other);
    return *this;
  }
  ~Buffer() { ::operator delete(memory_); }

  /// Discards the contents if it has to grow.
  [[gnu::noinline]] T* resize(Index count) {
    if (count > capacity_ || memory_ == nullptr) {
      if (count < 0 || count > (Index{1} << 56)) throw std::bad_alloc();
      std::size_t bytes = to_size(count) * sizeof(T) + cache_line;
      void* start = ::operator new(bytes);
      ::operator delete(std::exchange(memory_, start));
      data_ = static_cast<T*>(std::align(cache_line, bytes - cache_line, start, bytes));
      capacity_ = count;
    }
    size_ = count;
    return data_;
  }

  T* zeros(Index count) {
    return static_cast<T*>(std::memset(resize(count), 0, to_size(count) * sizeof(T)));
  }

  [[gnu::noinline]] T* assign(Index count, T value) {
    resize(count);
    for (Index i = 0; i < count; ++i) data_[i] = value;
    return data_;
  }

  Index size() const { return size_; }
  bool empty() const { return size_ == 0; }
  T* data() { return data_; }
  const T* data() const { return data_; }
  T& operator[](Index i) { return data_[i]; }
  const T& operator[](Index i) const { return data_[i]; }

 private:
  static constexpr std::size_t cache_line = 64;

  void swap(Buffer& other) noexcept {
    std::swap(memory_, other.memory_);
    std::swap(data_, other.data_);
    std::swap(size_, other.size_);
    std::swap(capacity_, other.capacity_);
  }

  void* memory_ = nullptr;
  T* data_ = nullptr;
  Index size_ = 0;
  Index capacity_ = 0;
};

/// A fixed number of default-constructed objects, such as one for each worker.
template <class T>
class Several {
 public:
  Several() = default;
  explicit Several(Index count) : items_(new T[to_size(count)]), size_(count) {}
  Several(const Several&) = delete;
  Several(Several&& other) noexcept
      : items_(std::exchange(other.items_, nullptr)), size_(std::exchange(other.size_, 0)) {}
  Several& operator=(const Several&) = delete;
  Several& operator=(Several&& other) noexcept {
    std::swap(items_, other.items_);
    std::swap(size_, other.size_);
    return *this;
  }
  ~Several() { delete[] items_; }

  Index size() const { return size_; }
  T* data() const { return items_; }
  T& operator[](Index i) const { return items_[i]; }

 private:
  T* items_ = nullptr;
  Index size_ = 0;
};

}  // namespace fastrope::detail

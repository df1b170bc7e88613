// A buffer of any element type and layout, read and written apart from the library's own code.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <vector>

#include "fastrope/core/view.hpp"

namespace support {

using Eigen::Index;

enum class Order { heads_first, tokens_first, transposed };

/// Starts with every bit set, which is NaN in each type.
class AnyTensor {
 public:
  using Type = fastrope::ElementType;

  AnyTensor() = default;
  AnyTensor(Type type, const fastrope::Shape& shape, Order order = Order::heads_first)
      : type_(type), shape_(shape) {
    const auto [batch, heads, tokens, width] = shape;
    strides_ = {heads * tokens * width, tokens * width, width, 1};
    if (order == Order::tokens_first) strides_ = {strides_.batch, width, heads * width, 1};
    if (order == Order::transposed && type != Type::q8_0)
      strides_ = {strides_.batch, strides_.head, 1, tokens};
    bytes.assign(offset(batch * strides_.batch), 0xFF);
  }

  fastrope::TensorView view() { return {bytes.data(), type_, shape_, strides_}; }

  double get(Index batch, Index head, Index token, Index c) const {
    const std::uint8_t* const at = bytes.data() + offset(batch, head, token, c);
    if (type_ == Type::float64) return load<double>(at);
    if (type_ == Type::float32) return load<float>(at);
    if (type_ == Type::bfloat16) return static_cast<float>(load<Eigen::bfloat16>(at));
    const double half = static_cast<float>(load<Eigen::half>(at));
    return type_ == Type::q8_0 ? half * load<std::int8_t>(at + 2 + c % 32) : half;
  }

  /// Stores a row of a matrix as a token, and leaves in the row what was stored.
  void put(Index batch, Index head, Index token, Eigen::MatrixXd& from, Index row) {
    Eigen::half scale{};
    for (Index c = 0; c < from.cols(); ++c) {
      std::uint8_t* const at = bytes.data() + offset(batch, head, token, c);
      const auto x = static_cast<float>(from(row, c));
      if (type_ == Type::float64) store(at, from(row, c));
      if (type_ == Type::float32) store(at, x);
      if (type_ == Type::float16) store(at, Eigen::half(x));
      if (type_ == Type::bfloat16) store(at, Eigen::bfloat16(x));
      if (type_ == Type::q8_0) {
        if (c % 32 == 0) {
          double largest = 0.01;
          for (Index e = c; e < c + 32; ++e) largest = std::max(largest, std::abs(from(row, e)));
          store(at, scale = Eigen::half(static_cast<float>(largest / 126)));
        }
        store(at + 2 + c % 32, static_cast<std::int8_t>(std::round(x / static_cast<float>(scale))));
      }
      from(row, c) = get(batch, head, token, c);
    }
  }

  std::vector<std::uint8_t> bytes;

 private:
  template <class T>
  static T load(const std::uint8_t* at) {
    T value{};
    std::memcpy(static_cast<void*>(&value), at, sizeof value);
    return value;
  }

  template <class T>
  static void store(std::uint8_t* at, T value) {
    std::memcpy(at, &value, sizeof value);
  }

  std::size_t offset(Index elements) const {
    const Index size = type_ == Type::float64 ? 8 : type_ == Type::float32 ? 4 : 2;
    return static_cast<std::size_t>(type_ == Type::q8_0 ? elements / 32 * 34 : elements * size);
  }

  std::size_t offset(Index batch, Index head, Index token, Index c) const {
    return offset(batch * strides_.batch + head * strides_.head + token * strides_.token +
                  c * strides_.coordinate);
  }

  Type type_ = Type::float32;
  fastrope::Shape shape_;
  fastrope::Strides strides_;
};

}  // namespace support

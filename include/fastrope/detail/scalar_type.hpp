// The element types of callers' buffers, known at run time, so that one engine serves them all.
#pragma once

#include <cmath>
#include <cstdint>
#include <type_traits>

#include "fastrope/detail/config.hpp"
#include "fastrope/detail/eigen.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {

/// What a view holds: float, double, Eigen::half, Eigen::bfloat16, bool or the numbers of Q8Block.
/// May gain values at its end.
enum class ElementType { float32, float64, float16, bfloat16, boolean, q8_0 };

/// ggml's block_q8_0, byte for byte: 32 neighbouring coordinates, each scale · values[c].
struct Q8Block {
  static constexpr Index size = 32;

  Eigen::half scale;
  std::int8_t values[size];
};

static_assert(sizeof(Q8Block) == 34);

}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

namespace fastrope::FASTROPE_DETAIL {

using ScalarType = ElementType;

inline constexpr ScalarType last_scalar_type = ScalarType::q8_0;

template <class T>
constexpr ScalarType scalar_type_of() {
  using Plain = std::remove_const_t<T>;
  if constexpr (std::is_same_v<Plain, float>) {
    return ScalarType::float32;
  } else if constexpr (std::is_same_v<Plain, double>) {
    return ScalarType::float64;
  } else if constexpr (std::is_same_v<Plain, Eigen::half>) {
    return ScalarType::float16;
  } else if constexpr (std::is_same_v<Plain, Eigen::bfloat16>) {
    return ScalarType::bfloat16;
  } else if constexpr (std::is_same_v<Plain, Q8Block>) {
    return ScalarType::q8_0;
  } else {
    static_assert(std::is_same_v<Plain, bool>,
                  "fastrope reads float, double, Eigen::half, Eigen::bfloat16 and, in masks, bool; "
                  "a cache may also hold Q8Block");
    return ScalarType::boolean;
  }
}

/// Of one element, and for q8_0 without its share of the scale.
constexpr Index bytes_of(ScalarType type) {
  return (0x112284 >> (4 * static_cast<int>(type))) & 0xF;  // one digit a type, the first lowest
}

/// The distance to the element that is `count` further on or, for q8_0, to its block.
constexpr Index bytes_of(ScalarType type, Index count) {
  return type == ScalarType::q8_0 ? (count >> 5) * Index{sizeof(Q8Block)} : count * bytes_of(type);
}

template <class Real>
inline constexpr double unit_roundoff = sizeof(Real) == 4 ? 0x1p-24 : 0x1p-53;

struct ScalarTraits {
  const char* name;
  double unit_roundoff;
  double smallest;  // the spacing of subnormal numbers
  double largest;
};

constexpr ScalarTraits traits_of(ScalarType type) {
  switch (type) {
    case ScalarType::float32:
      return {"float", 0x1p-24, 0x1p-149, 0x1.fffffep127};
    case ScalarType::float64:
      return {"double", 0x1p-53, 0x1p-1074, 0x1.fffffffffffffp1023};
    case ScalarType::float16:  // Half types are rounded twice, through float.
      return {"half", 0x1.001p-11, 0x1p-24, 65504};
    case ScalarType::bfloat16:
      return {"bfloat16", 0x1.001p-8, 0x1p-133, 0x1.fep127};
    case ScalarType::q8_0:  // Never the type of a result whose error is bounded.
      return {"q8_0", 1, 0x1p-24, 127 * 65504};
    default:
      return {"bool", 0, 0, 1};
  }
}

/// Calls `visitor` with `data` as a pointer to its floating-point element type.
template <class Void, class Visitor>
decltype(auto) visit_floating(ScalarType type, Void* data, const Visitor& visitor) {
  constexpr bool is_const = std::is_const_v<Void>;
  using Eigen::bfloat16, Eigen::half, std::conditional_t;
  switch (type) {
    case ScalarType::float64:
      return visitor(static_cast<conditional_t<is_const, const double, double>*>(data));
    case ScalarType::float16:
      return visitor(static_cast<conditional_t<is_const, const half, half>*>(data));
    case ScalarType::bfloat16:
      return visitor(static_cast<conditional_t<is_const, const bfloat16, bfloat16>*>(data));
    default:
      return visitor(static_cast<conditional_t<is_const, const float, float>*>(data));
  }
}

template <class T>
double to_double(T value) {
  if constexpr (std::is_floating_point_v<T>) {
    return static_cast<double>(value);
  } else {
    return static_cast<double>(static_cast<float>(value));
  }
}

template <class T>
T from_double(double value) {
  if constexpr (std::is_floating_point_v<T>) {
    return static_cast<T>(value);
  } else {
    return T(static_cast<float>(value));
  }
}

/// Whether `value` rounds to a finite number of a floating-point type.
inline bool can_hold(ScalarType type, double value) {
  if (std::abs(value) <= traits_of(type).largest) return true;
  if (type == ScalarType::q8_0) return false;
  return visit_floating(type, static_cast<void*>(nullptr), [value](auto* typed) {
    return std::isfinite(to_double(from_double<std::remove_pointer_t<decltype(typed)>>(value)));
  });
}

}  // namespace fastrope::FASTROPE_DETAIL

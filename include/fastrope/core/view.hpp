// Non-owning strided views of callers' (batch, head, token, coordinate) buffers.
#pragma once

#include <cstdint>
#include <type_traits>

#include "fastrope/core/errors.hpp"
#include "fastrope/detail/eigen.hpp"
#include "fastrope/detail/scalar_type.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {

/// Extents, in this order whatever the layout in memory.
struct Shape {
  Index batch = 0;
  Index heads = 0;
  Index tokens = 0;
  Index coordinates = 0;
};

/// Steps between neighbours along each axis, in elements. Inputs may have any, zero included.
struct Strides {
  Index batch = 0;
  Index head = 0;
  Index token = 0;
  Index coordinate = 0;
};

/// The two dense layouts: [batch][head][token][coordinate] and [batch][token][head][coordinate].
enum class Layout { heads_first, tokens_first };

}  // namespace FASTROPE_RELEASE

namespace FASTROPE_DETAIL {

/// Wraps rather than overflows: a shape that large is refused when the view is used.
constexpr Index wrapping_product(Index a, Index b) {
  return static_cast<Index>(to_size(a) * to_size(b));
}

constexpr Strides dense_strides(const Shape& shape, Layout layout) {
  const Index head = wrapping_product(shape.tokens, shape.coordinates);
  const Index token = wrapping_product(shape.heads, shape.coordinates);
  const Index batch = wrapping_product(shape.heads, head);
  return layout == Layout::heads_first ? Strides{batch, head, shape.coordinates, 1}
                                       : Strides{batch, shape.coordinates, token, 1};
}

/// What a typed pointer would have guaranteed.
inline ElementType checked_element_type(const void* data, ElementType type) {
  require_between("the view's element type", static_cast<Index>(type), 0,
                  static_cast<Index>(last_scalar_type));
  const Index alignment = type == ElementType::q8_0 ? Index{alignof(Q8Block)} : bytes_of(type);
  const auto excess = reinterpret_cast<std::uintptr_t>(data) & to_size(alignment - 1);
  if (excess != 0) {
    fail("the view's data is at an address of ", excess, " modulo ", alignment,
         "; it must be aligned for ", traits_of(type).name);
  }
  return type;
}

}  // namespace FASTROPE_DETAIL

inline namespace FASTROPE_RELEASE {

/// Use it as ConstTensorView or TensorView. Elements are float, double, Eigen::half,
/// Eigen::bfloat16 or, for a mask, bool. The buffer must outlive the calls that are given the view.
///
/// Keys and values may also be in Q8Blocks. Extents and strides then count numbers, not blocks:
/// the coordinates are adjacent, and their number and the other strides are multiples of 32.
template <class Void>
class BasicTensorView {
 public:
  BasicTensorView() = default;

  template <class T>
  BasicTensorView(T* data, const Shape& shape, const Strides& strides)
      : data_(data), type_(detail::scalar_type_of<T>()), shape_(shape), strides_(strides) {}

  template <class T>
  BasicTensorView(T* data, const Shape& shape, Layout layout)
      : BasicTensorView(data, shape, detail::dense_strides(shape, layout)) {}

  /// For an element type known only at run time. Strides still count elements. Throws
  /// InvalidArgument if `type` is none of ElementType's values or `data` is not aligned for it.
  BasicTensorView(Void* data, ElementType type, const Shape& shape, const Strides& strides)
      : data_(data),
        type_(detail::checked_element_type(data, type)),
        shape_(shape),
        strides_(strides) {}

  BasicTensorView(Void* data, ElementType type, const Shape& shape, Layout layout)
      : BasicTensorView(data, type, shape, detail::dense_strides(shape, layout)) {}

  /// A writable view is also a read-only one.
  template <class Other, class = std::enable_if_t<std::is_convertible_v<Other*, Void*>>>
  BasicTensorView(const BasicTensorView<Other>& other)
      : data_(other.data_), type_(other.type_), shape_(other.shape_), strides_(other.strides_) {}

  Void* data() const { return data_; }
  ElementType element_type() const { return type_; }
  const Shape& shape() const { return shape_; }
  const Strides& strides() const { return strides_; }

 private:
  template <class>
  friend class BasicTensorView;

  Void* data_ = nullptr;
  ElementType type_ = ElementType::float32;
  Shape shape_;
  Strides strides_;
};

using ConstTensorView = BasicTensorView<const void>;
using TensorView = BasicTensorView<void>;

/// An Eigen matrix, map or block as one head of one batch entry, with a token in each row.
/// The view is writable if the matrix is.
template <class Matrix>
auto view_of(Matrix& matrix) {
  using Element = std::remove_pointer_t<decltype(matrix.data())>;
  using View = std::conditional_t<std::is_const_v<Element>, ConstTensorView, TensorView>;
  return View(matrix.data(), Shape{1, 1, matrix.rows(), matrix.cols()},
              Strides{0, 0, matrix.rowStride(), matrix.colStride()});
}

/// A view of a temporary would dangle.
template <class Matrix>
void view_of(const Matrix&&) = delete;

}  // namespace FASTROPE_RELEASE

namespace FASTROPE_DETAIL {

template <class Void>
ScalarType type_of(const BasicTensorView<Void>& view) {
  return view.element_type();
}

}  // namespace FASTROPE_DETAIL
}  // namespace fastrope

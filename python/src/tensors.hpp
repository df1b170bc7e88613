// Reads and makes plain PyTorch tensors through DLPack and their Python attributes, so that one
// build serves every version of PyTorch.
//
// Nothing here words an error. A tensor that is unusual in any way is declined, and then goes to
// _arrays.py, which copies or refuses it.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <optional>
#include <utility>

#include "binding.hpp"
#include "dlpack.hpp"
#include "fastrope/core/checks.hpp"
#include "torch_state.hpp"

namespace fastrope::python {

/// A tensor on the CPU whose entries lie aligned in its own storage.
struct PlainTensor {
  nb::handle object;
  TensorView view;
  Index axes = 0;
  bool requires_grad = false;
};

class Tensors {
 public:
  explicit Tensors(const nb::module_& torch)
      : tensor_(torch.attr("Tensor")),
        parameter_(torch.attr("nn").attr("Parameter")),
        empty_like_(torch.attr("empty_like")),
        storage_(torch.attr("UntypedStorage")),
        describe_(dlpack::describer_of(tensor_)),
        dtypes_{{{torch.attr("float32"), ElementType::float32, nb::dlpack::dtype_code::Float, 4},
                 {torch.attr("bfloat16"), ElementType::bfloat16, nb::dlpack::dtype_code::Bfloat, 2},
                 {torch.attr("float16"), ElementType::float16, nb::dlpack::dtype_code::Float, 2},
                 {torch.attr("float64"), ElementType::float64, nb::dlpack::dtype_code::Float, 8},
                 {torch.attr("bool"), ElementType::boolean, nb::dlpack::dtype_code::Bool, 1}}} {}

  /// Nothing, unless it is plain, is not empty, has from two to four axes, and suits what it
  /// `holds`.
  std::optional<PlainTensor> read(nb::handle tensor, detail::Holds holds) const {
    return read(tensor, holds, holds);
  }

  /// The same, where what it holds depends on whether its dtype is bool.
  std::optional<PlainTensor> read(nb::handle tensor, detail::Holds if_boolean,
                                  detail::Holds otherwise) const {
    if (!tensor.type().is(tensor_) && !tensor.type().is(parameter_)) return {};
    try {
      std::optional<PlainTensor> plain = read_or_throw(tensor);
      if (!plain) return {};
      const bool is_boolean = plain->view.element_type() == ElementType::boolean;
      detail::check_view("a tensor", plain->view, is_boolean ? if_boolean : otherwise);
      return plain;
    } catch (const nb::python_error& error) {
      // Sparse, nested and opaque tensors, and those of torch.func, have no storage or no shape.
      if (!error.matches(PyExc_Exception)) throw;
    } catch (const InvalidArgument&) {
      return {};
    } catch (const LimitExceeded&) {
      return {};
    }
    return {};
  }

  /// Autograd refuses to save such a tensor.
  bool is_from_inference_mode(nb::handle tensor) const { return is_true(is_inference_(tensor)); }

  /// A new tensor with the heads and tokens of `like`, laid out as by empty_heads in _arrays.py.
  std::pair<nb::object, TensorView> empty_heads(const PlainTensor& like, Index coordinates) const {
    const Strides& given = like.view.strides();
    return empty(like, coordinates, like.axes > 2 && given.head < given.token);
  }

  /// The same, laid out as the output of PyTorch's attention is; see _as_in_pytorch in _sdpa.py.
  std::pair<nb::object, TensorView> empty_as_in_pytorch(const PlainTensor& q,
                                                        Index coordinates) const {
    if (coordinates != q.view.shape().coordinates || q.view.strides().coordinate != 1)
      return empty(q, coordinates, false);
    nb::object made = empty_like_(q.object);
    const TensorView view = form_of(made).view();
    return {std::move(made), view};
  }

 private:
  using Axes = std::array<Index, 4>;
  struct Dtype {
    nb::object object;
    ElementType type;
    nb::dlpack::dtype_code code;
    Index bytes;
  };
  /// What a tensor says of itself. `dtype` is null unless it is on the CPU and has a dtype of ours
  /// and from two to four axes.
  struct Form {
    const Dtype* dtype = nullptr;
    void* address = nullptr;
    Index axes = 0;
    Axes extents{1, 1, 1, 1};
    Axes steps{};

    TensorView view() const {
      return {address,
              dtype->type,
              {extents[0], extents[1], extents[2], extents[3]},
              Strides{steps[0], steps[1], steps[2], steps[3]}};
    }
  };

  static Axes as_axes(const Strides& s) { return {s.batch, s.head, s.token, s.coordinate}; }

  static nb::tuple last(const Axes& axes, Index count) {
    if (count == 2) return nb::make_tuple(axes[2], axes[3]);
    if (count == 3) return nb::make_tuple(axes[1], axes[2], axes[3]);
    return nb::make_tuple(axes[0], axes[1], axes[2], axes[3]);
  }

  void* address_of(nb::handle tensor) const { return PyLong_AsVoidPtr(data_ptr_(tensor).ptr()); }

  std::pair<nb::object, TensorView> empty(const PlainTensor& like, Index coordinates,
                                          bool tokens_first) const {
    Shape shape = like.view.shape();
    shape.coordinates = coordinates;
    const Strides strides{shape.heads * shape.tokens * coordinates,
                          tokens_first ? coordinates : shape.tokens * coordinates,
                          tokens_first ? shape.heads * coordinates : coordinates, 1};
    const Axes extents{shape.batch, shape.heads, shape.tokens, coordinates};
    const Axes steps = as_axes(strides);
    const Axes given = as_axes(like.view.strides());
    // Where it gives the same strides, empty_like is the quicker call.
    const bool is_alike = coordinates == like.view.shape().coordinates &&
                          std::equal(steps.end() - like.axes, steps.end(), given.end() - like.axes);
    nb::object made = is_alike ? empty_like_(like.object)
                               : new_empty_strided_(like.object, last(extents, like.axes),
                                                    last(steps, like.axes));
    const TensorView view(address_of(made), like.view.element_type(), shape, strides);
    return {std::move(made), view};
  }

  Form form_of(nb::handle tensor) const {
    return describe_ != nullptr ? form_by_dlpack(tensor) : form_by_attributes(tensor);
  }

  Form form_by_dlpack(nb::handle tensor) const {
    dlpack::Description found;
    if (describe_(tensor.ptr(), &found) != 0) throw nb::python_error();
    Form form{nullptr, static_cast<char*>(found.data) + found.byte_offset, found.ndim};
    if (found.device.device_type != nb::device::cpu::value || found.strides == nullptr) return {};
    if (form.axes < 2 || form.axes > 4 || found.dtype.lanes != 1) return {};
    std::copy_n(found.shape, form.axes, form.extents.end() - form.axes);
    std::copy_n(found.strides, form.axes, form.steps.end() - form.axes);
    for (const Dtype& own : dtypes_) {
      if (found.dtype.code == static_cast<int>(own.code) && found.dtype.bits == 8 * own.bytes)
        form.dtype = &own;
    }
    return form;
  }

  Form form_by_attributes(nb::handle tensor) const {
    const nb::object sizes = tensor.attr(shape_);
    const auto axes = static_cast<Index>(nb::len(sizes));
    if (!is_true(tensor.attr(is_cpu_)) || axes < 2 || axes > 4) return {};
    Form form{nullptr, address_of(tensor), axes, four_axes(sizes, 1),
              four_axes(stride_(tensor), 0)};
    const nb::object dtype = tensor.attr(dtype_);
    for (const Dtype& own : dtypes_) {
      if (own.object.is(dtype)) form.dtype = &own;
    }
    return form;
  }

  std::optional<PlainTensor> read_or_throw(nb::handle tensor) const {
    const nb::object storage = untyped_storage_(tensor);
    const auto start = nb::cast<std::uintptr_t>(storage_start_(storage));
    if (start == 0 || is_true(is_neg_(tensor))) return {};
    const Form form = form_of(tensor);
    const auto& [dtype, address, axes, extents, steps] = form;
    if (dtype == nullptr) return {};
    // FSDP, for one, frees or shrinks a storage and keeps its tensors. No stride is negative, and
    // PyTorch has checked that these sums fit.
    Index entries = 1;
    for (std::size_t at = 0; at < extents.size(); ++at) {
      if (extents[at] == 0) return {};
      entries += (extents[at] - 1) * steps[at];
    }
    const auto first = reinterpret_cast<std::uintptr_t>(address);
    const auto end = start + nb::cast<std::uintptr_t>(storage_bytes_(storage));
    if (first < start || first + static_cast<std::uintptr_t>(entries * dtype->bytes) > end)
      return {};
    return PlainTensor{tensor, form.view(), axes, is_true(tensor.attr(requires_grad_))};
  }

  nb::object tensor_;
  nb::object parameter_;
  nb::object empty_like_;
  nb::object storage_;
  dlpack::Describe describe_;
  std::array<Dtype, 5> dtypes_;
  // Methods are looked up once, as that takes about as long as calling one.
  nb::object data_ptr_ = tensor_.attr("data_ptr");
  nb::object is_inference_ = tensor_.attr("is_inference");
  nb::object is_neg_ = tensor_.attr("is_neg");
  nb::object new_empty_strided_ = tensor_.attr("new_empty_strided");
  nb::object stride_ = tensor_.attr("stride");
  nb::object untyped_storage_ = tensor_.attr("untyped_storage");
  nb::object storage_bytes_ = storage_.attr("nbytes");
  nb::object storage_start_ = storage_.attr("data_ptr");
  nb::object dtype_ = interned("dtype");
  nb::object is_cpu_ = interned("is_cpu");
  nb::object requires_grad_ = interned("requires_grad");
  nb::object shape_ = interned("shape");
};

}  // namespace fastrope::python

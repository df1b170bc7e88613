// What the short path asks of PyTorch and of the package about the present thread.
#pragma once

#include <utility>

#include "binding.hpp"

namespace fastrope::python {

inline bool is_true(const nb::object& flag) {
  return flag.ptr() == Py_True;
}

inline nb::object interned(const char* text) {
  return nb::steal(PyUnicode_InternFromString(text));
}

class TorchState {
 public:
  TorchState(const nb::module_& torch, nb::object is_traced, nb::object recorders)
      : is_traced_(std::move(is_traced)),
        recorders_(std::move(recorders)),
        dispatch_modes_(torch.attr("_C").attr("_len_torch_dispatch_stack")),
        is_jit_tracing_(torch.attr("_C").attr("_is_tracing")),
        is_transformed_(torch.attr("_C").attr("_are_functorch_transforms_active")),
        has_function_mode_(torch.attr("_C").attr("_is_torch_function_mode_enabled")),
        has_any_autocast_(torch.attr("_C").attr("_is_any_autocast_enabled")),
        forward_ad_(torch.attr("autograd").attr("forward_ad")),
        is_grad_enabled_(torch.attr("is_grad_enabled")),
        threads_(torch.attr("get_num_threads")) {}

  /// Whether a tracer, a mode, a transform or forward-mode differentiation has to see an operator.
  /// The front end of torch.compile does not run code, so Python must ask about that one.
  bool is_watched() const {
    if (nb::cast<Index>(dispatch_modes_()) > 0 || is_true(is_jit_tracing_())) return true;
    if (is_true(is_transformed_()) || nb::cast<Index>(forward_ad_.attr(level_)) >= 0) return true;
    return is_true(has_function_mode_()) && is_true(is_traced_());
  }

  bool has_autocast() const { return is_true(has_any_autocast_()); }
  bool is_grad_enabled() const { return is_true(is_grad_enabled_()); }
  /// This also passes PyTorch's count on to OpenMP, if the calling thread is new.
  Index threads() const { return nb::cast<Index>(threads_()); }

  /// Whether a block of record_reports is open.
  bool is_recording() const {
    PyObject* open = nullptr;
    if (PyContextVar_Get(recorders_.ptr(), nullptr, &open) != 0) throw nb::python_error();
    return nb::len(nb::steal(open)) > 0;
  }

 private:
  nb::object is_traced_;
  nb::object recorders_;
  nb::object dispatch_modes_;
  nb::object is_jit_tracing_;
  nb::object is_transformed_;
  nb::object has_function_mode_;
  nb::object has_any_autocast_;
  nb::object forward_ad_;
  nb::object is_grad_enabled_;
  nb::object threads_;
  nb::object level_ = interned("_current_level");
};

}  // namespace fastrope::python

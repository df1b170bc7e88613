// The module fastrope._core: its exceptions, the facts of its build, and its parts.
#include <exception>

#include "binding.hpp"
#include "fastrope/core/errors.hpp"
#include "threads.hpp"

namespace fastrope::python {
namespace {

#ifdef __clang__
constexpr const char* compiler = "Clang " __clang_version__;
#else
constexpr const char* compiler = "GCC " __VERSION__;
#endif

#ifdef FASTROPE_USE_FFTW
constexpr bool has_fftw = true;
#else
constexpr bool has_fftw = false;
#endif

void set_error(const char* class_name, const std::exception& error) {
  const nb::object type = nb::module_::import_("fastrope._errors").attr(class_name);
  PyErr_SetString(type.ptr(), error.what());
}

/// Any other exception goes on to nanobind, which makes MemoryError of std::bad_alloc.
void translate(const std::exception_ptr& thrown, void* /*payload*/) {
  try {
    std::rethrow_exception(thrown);
  } catch (const InvalidArgument& error) {
    set_error("InvalidArgument", error);
  } catch (const MethodUnavailable& error) {
    set_error("MethodUnavailable", error);
  } catch (const LimitExceeded& error) {
    set_error("LimitExceeded", error);
  } catch (const FormatError& error) {
    set_error("FormatError", error);
  } catch (const Cancelled& error) {
    set_error("Cancelled", error);
  }
}

void bind_module(nb::module_& module) {
  // Objects that outlive the interpreter are no fault of the user's, and the library never prints.
  nb::set_leak_warnings(false);
  nb::register_exception_translator(translate);
  module.attr("version") = FASTROPE_VERSION;
  module.attr("compiler") = compiler;
  module.attr("has_fftw") = has_fftw;
  module.def("best_instruction_set", [] { return to_string(best_instruction_set()); });
  module.def("borrow_threads_of", borrow_threads_of);
  bind_weights(module);
  bind_attention(module);
  bind_short_path(module);
  bind_stream(module);
  bind_toeplitz(module);
}

}  // namespace
}  // namespace fastrope::python

NB_MODULE(_core, module) {
  fastrope::python::bind_module(module);
}

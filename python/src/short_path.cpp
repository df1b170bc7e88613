// The short path: attention on plain tensors with simple options, from the Python objects to the
// engine in one call. Each method returns None for anything else, and Python takes the long way.
#include <optional>
#include <string_view>
#include <utility>

#include "binding.hpp"
#include "drowned_rows.hpp"
#include "options.hpp"
#include "problem.hpp"
#include "tensors.hpp"
#include "threads.hpp"
#include "torch_state.hpp"

namespace fastrope::python {
namespace {

using detail::Holds;

bool is_flag(nb::handle value) {
  return PyBool_Check(value.ptr());
}

bool is_integer(nb::handle value) {
  Index number = 0;
  return PyLong_CheckExact(value.ptr()) && nb::try_cast(value, number);
}

bool is_number(nb::handle value) {
  return PyFloat_CheckExact(value.ptr()) || is_integer(value);
}

/// As Tolerances in _options.py. One that is missing here only sends its call the long way.
bool is_tolerance(std::string_view name) {
  return name == "tolerance" || name == "relative_tolerance";
}

/// Whether Python's checks would pass this value on unchanged, as the option `name`.
bool is_simple(std::string_view name, nb::handle value) {
  if (name == "causal" || name == "keys_rotated") return value.is_none() || is_flag(value);
  if (name == "scale" || name == "soft_cap" || is_tolerance(name))
    return value.is_none() || is_number(value);
  if (name == "query_offset" || name == "left_window" || name == "right_window")
    return value.is_none() || is_integer(value);
  return false;
}

/// A call as far as it has been read.
struct Call {
  PlainTensor q, k, v;
  std::optional<PlainTensor> mask, terms;  // boolean, and additive
  Options options;
  Index threads = 0;
  bool has_layout_of_pytorch = false;  // for its output
};

/// Whether PyTorch's function means the same by these tensors as the engine does, which checks
/// their other extents.
bool means_the_same(const Call& call, bool enable_gqa) {
  const ElementType type = call.q.view.element_type();
  const Shape& q = call.q.view.shape();
  for (const PlainTensor* input : {&call.q, &call.k, &call.v}) {
    const Shape& shape = input->view.shape();
    if (input->axes != 4 || input->view.element_type() != type || shape.batch != q.batch)
      return false;
    if (shape.heads != q.heads && !enable_gqa) return false;
  }
  const Shape& k = call.k.view.shape();
  if (k.heads != call.v.view.shape().heads) return false;
  if (call.options.causal && (call.mask || call.terms)) return false;
  if (call.mask) return call.mask->view.shape().coordinates == k.tokens;
  if (!call.terms) return true;
  const TensorView& terms = call.terms->view;
  if (terms.element_type() != type && terms.element_type() != ElementType::float32) return false;
  return terms.shape().coordinates == k.tokens &&
         !has_row_below(terms, type == ElementType::float64 ? drowns_doubles : drowns_floats);
}

class ShortPath {
 public:
  ShortPath(const nb::module_& torch, nb::object is_traced, nb::object recorders)
      : tensors_(torch), state_(torch, std::move(is_traced), std::move(recorders)) {}

  /// The call of rope_attention. Returns as `run` does.
  nb::object attend(nb::handle q, nb::handle k, nb::handle v, nb::handle weights,
                    const nb::dict& options, bool with_reports) const {
    Call call;
    if (!read_inputs(q, k, v, call) || !read_options(options, call)) return nb::none();
    return run(call, weights, with_reports);
  }

  /// The call of scaled_dot_product_attention. It also declines what the engine refuses.
  nb::object stand_in(nb::handle q, nb::handle k, nb::handle v, nb::handle mask, nb::handle dropout,
                      nb::handle is_causal, nb::handle scale, nb::handle enable_gqa,
                      const nb::dict& tolerances) const {
    if (!is_number(dropout) || nb::cast<double>(dropout) != 0) return nb::none();
    if (!is_flag(is_causal) || !is_flag(enable_gqa)) return nb::none();
    if (!scale.is_none() && !is_number(scale)) return nb::none();
    Call call;
    if (!read_inputs(q, k, v, call) || state_.has_autocast()) return nb::none();
    if (!mask.is_none()) {
      const std::optional<PlainTensor> plain =
          tensors_.read(mask, Holds::boolean_mask, Holds::additive_mask);
      if (!plain) return nb::none();
      (plain->view.element_type() == ElementType::boolean ? call.mask : call.terms) = plain;
    }
    call.options.causal = nb::cast<bool>(is_causal);
    call.options.query_offset = 0;
    call.has_layout_of_pytorch = true;
    for (const auto [key, value] : tolerances) {
      const auto name = nb::cast<std::string_view>(key);
      if (!is_tolerance(name) || !is_number(value)) return nb::none();
      set_option(call.options, name, value);
    }
    if (!scale.is_none()) call.options.scale = nb::cast<double>(scale);
    if (!means_the_same(call, nb::cast<bool>(enable_gqa))) return nb::none();
    try {
      return run(call, no_rotation_, false);
    } catch (const InvalidArgument&) {
      return nb::none();
    }
  }

  /// (dq, dk, dv, the rows of the reports if they are recorded). An overflow is passed on.
  nb::object differentiate(nb::handle q, nb::handle k, nb::handle v, nb::handle weights,
                           const nb::dict& options, nb::handle output,
                           const detail::Outcomes& forward, nb::handle d_output) const {
    Call call;
    if (!read_inputs(q, k, v, call) || !read_options(options, call)) return nb::none();
    const std::optional<PlainTensor> out = tensors_.read(output, Holds::numbers);
    const std::optional<PlainTensor> upstream = tensors_.read(d_output, Holds::numbers);
    if (!out || !upstream) return nb::none();
    const auto gradient_of = [&](const PlainTensor& input) {
      return tensors_.empty_heads(input, input.view.shape().coordinates);
    };
    const auto dq = gradient_of(call.q);
    const auto dk = gradient_of(call.k);
    const auto dv = gradient_of(call.v);
    GradientRequest request;
    request.allow_overflow = true;
    Problem problem = to_problem(call, weights);
    problem.tools.gives_reports = state_.is_recording();
    const detail::GradientOutcomes found = problem.differentiate(
        out->view, forward, upstream->view, {dq.second, dk.second, dv.second}, request);
    return nb::make_tuple(dq.first, dk.first, dv.first,
                          rows_if(problem.tools.gives_reports, found.reports));
  }

  /// False if it is certain that an additive mask has no such row as has_row_below finds.
  bool may_have_row_below(nb::handle mask, double limit) const {
    if (state_.is_watched()) return true;
    const std::optional<PlainTensor> plain = tensors_.read(mask, Holds::additive_mask);
    return !plain || has_row_below(plain->view, limit);
  }

 private:
  bool read_inputs(nb::handle q, nb::handle k, nb::handle v, Call& call) const {
    const auto read = [&](nb::handle tensor, Holds holds, PlainTensor& into) {
      const std::optional<PlainTensor> plain = tensors_.read(tensor, holds);
      if (plain) into = *plain;
      return plain.has_value();
    };
    return !state_.is_watched() && read(q, Holds::numbers, call.q) &&
           read(k, Holds::cache, call.k) && read(v, Holds::cache, call.v);
  }

  bool read_options(const nb::dict& given, Call& call) const {
    for (const auto [key, value] : given) {
      const auto name = nb::cast<std::string_view>(key);
      const bool is_boolean = name == "mask";
      if (is_boolean || name == "additive_mask") {
        if (value.is_none()) continue;
        std::optional<PlainTensor>& mask = is_boolean ? call.mask : call.terms;
        mask = tensors_.read(value, is_boolean ? Holds::boolean_mask : Holds::additive_mask);
        if (!mask) return false;
      } else if (name == "threads" && is_integer(value)) {
        call.threads = nb::cast<Index>(value);
      } else if (!is_simple(name, value)) {
        return false;
      } else if (!value.is_none()) {
        set_option(call.options, name, value);
      }
    }
    return true;
  }

  Problem to_problem(Call& call, nb::handle weights) const {
    if (call.mask) call.options.mask = call.mask->view;
    if (call.terms) call.options.additive_mask = call.terms->view;
    const Index followed = state_.threads();
    set_threading(call.options, threading_for(call.threads == 0 ? followed : call.threads, true));
    return {call.q.view, call.k.view, call.v.view, weights, call.options};
  }

  bool can_be_saved(const Call& call) const {
    for (const PlainTensor* input : {&call.q, &call.k, &call.v}) {
      if (tensors_.is_from_inference_mode(input->object)) return false;
    }
    return !(call.mask && tensors_.is_from_inference_mode(call.mask->object)) &&
           !(call.terms && tensors_.is_from_inference_mode(call.terms->object));
  }

  /// The output, if there is no more to do. Else (the output, the Outcomes, whether autograd has
  /// to follow the call), or None.
  nb::object run(Call& call, nb::handle weights, bool with_reports) const {
    if (call.terms && call.terms->requires_grad && state_.is_grad_enabled()) return nb::none();
    const bool is_followed =
        (call.q.requires_grad || call.k.requires_grad || call.v.requires_grad) &&
        state_.is_grad_enabled();
    if (is_followed && !can_be_saved(call)) return nb::none();
    call.options.log_sum_exp = is_followed;
    Problem problem = to_problem(call, weights);
    problem.tools.gives_reports = with_reports || state_.is_recording();
    const Index dv = call.v.view.shape().coordinates;
    auto [output, view] = call.has_layout_of_pytorch ? tensors_.empty_as_in_pytorch(call.q, dv)
                                                     : tensors_.empty_heads(call.q, dv);
    detail::Outcomes outcomes = problem.attend(view, true);
    if (!is_followed && !problem.tools.gives_reports) return output;
    return nb::make_tuple(output, std::move(outcomes), is_followed);
  }

  Tensors tensors_;
  TorchState state_;
  nb::object no_rotation_ = nb::cast(Rotary::none());
};

}  // namespace

void bind_short_path(nb::module_& module) {
  const auto any = nb::arg().none();
  const nb::arg given;
  module.attr("drowns_floats") = drowns_floats;
  module.attr("drowns_doubles") = drowns_doubles;
  nb::class_<ShortPath>(module, "ShortPath")
      .def(nb::init<const nb::module_&, nb::object, nb::object>())
      .def("attend", &ShortPath::attend, any, any, any, given, given, given)
      .def("stand_in", &ShortPath::stand_in, any, any, any, any, any, any, any, any, given)
      .def("differentiate", &ShortPath::differentiate)
      .def("may_have_row_below", &ShortPath::may_have_row_below);
}

}  // namespace fastrope::python

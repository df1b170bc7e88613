"""The short path: an eager call on plain CPU tensors with simple options, with or without autograd.

It is short in its overhead, and takes calls of any length.
The compiled module reads the tensors and makes the results, and what the backward pass needs of the
forward pass stays in C++. It declines whatever is unusual, and the caller then takes the long way,
through `_direct` or the operator. Only that way words errors about types and storage.
"""

from typing import Any

import torch
from torch import Tensor

from . import _autograd, _core, _fallback, _operator, _results
from ._errors import InvalidArgument
from ._pytorch import is_traced, untraced
from ._results import Result
from ._rotary import Rotary
from ._threads import borrow_threads
from ._weights import Weights

NO_ROTATION = Rotary.none()

borrow_threads()
_native = _core.ShortPath(torch, is_traced, _results.recorders)
_is_dynamo_compiling = torch.compiler.is_dynamo_compiling

#: Takes the arguments of `scaled_dot_product_attention`. Returns the output, None, or a tuple for
#: `finish_stand_in`.
stand_in = _native.stand_in


def attend(
    q: Any,
    k: Any,
    v: Any,
    weights: Weights,
    options: Any,
    reports: bool = False,
    stands_in: bool = False,
) -> Any:
    """What `rope_attention` returns, or None. The options need not have been checked.

    If the call `stands_in` for PyTorch's, it gets second derivatives from there.
    """
    if _is_dynamo_compiling() or weights._built is None:
        return None
    found = _native.attend(q, k, v, weights._built, options, reports)
    if type(found) is tuple:
        return _finish(found, q, k, v, weights, options, reports, stands_in)
    return found


def _finish(
    found: tuple[Any, ...],
    q: Tensor,
    k: Tensor,
    v: Tensor,
    weights: Weights,
    options: Any,
    reports: bool,
    stands_in: bool,
) -> Any:
    """Tells autograd and the recorders of a call that the compiled module has made."""
    output, outcomes, is_followed = found
    if is_followed:
        output = _attach(q, k, v, (output, outcomes, weights, options, stands_in))
    if reports or _results.is_recording():
        made = _results.record("forward", outcomes.reports())
        return Result(output, made) if reports else output
    return output


def finish_stand_in(
    found: tuple[Any, ...], q: Tensor, k: Tensor, v: Tensor, mask: Any, options: dict[str, Any]
) -> Any:
    if mask is not None:
        options[option_for(mask)] = mask
    return _finish(found, q, k, v, NO_ROTATION, options, False, True)


def option_for(mask: Tensor) -> str:
    return "mask" if mask.dtype is torch.bool else "additive_mask"


def may_have_row_below(terms: Tensor, limit: float) -> bool:
    """Whether some row of an additive mask may have a finite largest term of at most `limit`."""
    return _is_dynamo_compiling() or _native.may_have_row_below(terms, limit)


class _Attention(torch.autograd.Function):  # type: ignore[misc, unused-ignore]
    """Gives its derivative to an output that has been computed already."""

    @staticmethod
    def forward(ctx: Any, q: Tensor, k: Tensor, v: Tensor, call: tuple[Any, ...]) -> Any:
        output, outcomes, weights, options, stands_in = call
        # Only autograd may hold a tensor, so that it can check it, move it or let it go.
        others = options.copy()
        masks = others.pop("mask", None), others.pop("additive_mask", None)
        ctx.call = outcomes, weights, others, stands_in
        ctx.save_for_backward(output, q, k, v, *masks)
        return output

    @staticmethod
    def backward(ctx: Any, d_output: Tensor) -> tuple[Tensor | None, ...]:
        output, q, k, v, mask, terms = ctx.saved_tensors
        outcomes, weights, options, stands_in = ctx.call
        if mask is not None or terms is not None:
            options = {**options, "mask": mask, "additive_mask": terms}
        if torch.is_grad_enabled():  # as under create_graph=True
            if stands_in:
                return *_differentiable_gradients(q, k, v, options, d_output), None
        elif not _is_dynamo_compiling():
            try:
                found = _native.differentiate(
                    q, k, v, weights._built, options, output, outcomes, d_output
                )
            except InvalidArgument:  # The operator passes on a gradient that is not finite.
                found = None
            if found is not None:
                dq, dk, dv, rows = found
                if rows is not None:
                    _results.record("backward", rows)
                return dq, dk, dv, None
        return *_by_operator(d_output, output, outcomes, q, k, v, weights, options), None


# Function.apply first prepares for the transforms of torch.func, which never come this way.
_attach = super(torch.autograd.Function, _Attention).apply


@untraced
def _by_operator(d_output: Tensor, output: Tensor, outcomes: _core.Outcomes, *call: Any) -> Any:
    earlier = *_operator.results_of(output, outcomes), *_autograd.operator_arguments(*call)
    return _operator.attention_backward(d_output, None, False, False, False, *earlier)[:3]


def _differentiable_gradients(
    q: Tensor, k: Tensor, v: Tensor, options: dict[str, Any], d_output: Tensor
) -> list[Tensor | None]:
    _fallback.note("its gradient is taken with create_graph=True", "backward")
    inputs = [x.view_as(x) for x in (q, k, v)]  # apart, even if all three are one tensor
    given = {name: value for name, value in options.items() if value is not None}
    output = _fallback.attend_by_formula(inputs[0], inputs[1], inputs[2], given)
    wanted = [x for x in inputs if x.requires_grad]
    found = iter(torch.autograd.grad(output, wanted, d_output, create_graph=True))
    return [next(found) if x.requires_grad else None for x in inputs]

"""Registers torch.ops.fastrope.attention and its backward pass with PyTorch.

An operator takes only tensors, numbers and text. So weights and biases come as their recipes,
keys and values in q8_0 as uint8, and each option as an argument of its own, named in ARGUMENTS.
"""

import dataclasses
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _arrays, _direct, _options, _recipe
from ._checks import INSTRUCTION_SETS, METHODS
from ._errors import InvalidArgument, invalid
from ._q8 import Q8Array
from ._results import Gradients, Result, to_report
from ._weights import LagBias

_TYPES = {
    "q": "Tensor",
    "k": "Tensor",
    "v": "Tensor",
    "weights": "str",
    "table": "Tensor?",
    "bias": "str?",
    "bias_table": "Tensor?",
    **dict.fromkeys(_options.VIEWS + _options.LISTS, "Tensor?"),
    **{name: f"{kind}?" for name, (_, kind) in _options.SCALARS.items()},
}
ARGUMENTS = tuple(_TYPES)
_DIFFERENTIABLE = ("q", "k", "v", "table", "sink_logits")
_SCHEMA = ", ".join(f"{kind} {name}" for name, kind in _TYPES.items())

#: The callback of the forward call that is under way, which cannot be an argument.
progress: ContextVar[Callable[[float], object] | None] = ContextVar("progress", default=None)

# Returns the output, the log-sum-exps and their residuals, and each head's two bounds.
torch.library.define(
    "fastrope::attention",
    f"({_SCHEMA}) -> (Tensor, Tensor, Tensor, Tensor)",
    tags=torch.Tag.pt2_compliant_tag,
)
# Returns the gradients of _DIFFERENTIABLE. The last two are empty unless they are asked for.
torch.library.define(
    "fastrope::attention_backward",
    "(Tensor d_output, Tensor output, Tensor log_sum_exp, Tensor residual, Tensor bounds, "
    f"bool of_table, bool of_sink_logits, {_SCHEMA}) -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    tags=torch.Tag.pt2_compliant_tag,
)
attention = torch.ops.fastrope.attention.default
attention_backward = torch.ops.fastrope.attention_backward.default


def _named(arguments: Sequence[Any]) -> dict[str, Any]:
    return dict(zip(ARGUMENTS, arguments, strict=True))


def _cache(tensor: Tensor) -> Any:
    return Q8Array(tensor) if tensor.dtype is torch.uint8 else tensor


def _unpack(arguments: Sequence[Any]) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
    """q, k, v, the weights and the options, as the direct calls take them."""
    options = {name: value for name, value in _named(arguments).items() if value is not None}
    q, k, v = options.pop("q"), _cache(options.pop("k")), _cache(options.pop("v"))
    weights = _recipe.build(options.pop("weights"), options.pop("table", None))
    if "bias" in options:
        table = options.pop("bias_table", None)
        options["lag_bias"] = bias = LagBias.__new__(LagBias)
        bias.__setstate__((options.pop("bias"), None if table is None else table.numpy()))
    for name, names in (("method", METHODS), ("instruction_set", INSTRUCTION_SETS)):
        if name in options:
            options[name] = names[options[name]]
    return q, k, v, weights, options


def _forward(*arguments: Any) -> tuple[Tensor, ...]:
    q, k, v, weights, options = _unpack(arguments)
    options["progress"] = progress.get()
    result = _direct.forward(q, k, v, weights, options, log_sum_exp=True)
    bounds = np.array([(report.error_bound, report.rounding_bound) for report in result.reports])
    as_tensor = torch.from_numpy(bounds.reshape(len(bounds), 2))
    return result.output, result.log_sum_exp, result.log_sum_exp_residual, as_tensor


def _forward_shapes(*arguments: Any) -> tuple[Tensor, ...]:
    given = _named(arguments)
    q, starts = given["q"], given["query_starts"]
    batch, heads = (1, 1, *q.shape[:-2])[-2:]
    sequences = batch if starts is None else starts.shape[0] - 1
    shapes = q.shape[:-1], q.shape[:-1], (sequences * heads, 2)
    output = _arrays.empty_heads(q, _cache(given["v"]).shape[-1])
    return output, *(q.new_empty(shape, dtype=torch.float64) for shape in shapes)


def _past_overflow(
    differentiate: Callable[[Sequence[Tensor], Tensor], Gradients[Tensor]],
    tokens: Sequence[Tensor],
    d_output: Tensor,
) -> Gradients[Tensor]:
    """Gradients that are not finite, where the library refused an overflow. Other errors recur.

    That is how PyTorch's GradScaler learns that its scale is too large.
    """
    if not d_output.isfinite().all():
        found = differentiate(tokens, torch.zeros_like(d_output))
        for gradient in (found.dq, found.dk, found.dv, found.d_table, found.d_sink_logits):
            if gradient is not None:
                gradient.fill_(torch.nan)
        return found
    wide = differentiate([x.float() if x.dtype is torch.float16 else x for x in tokens], d_output)
    dq, dk, dv = (
        _arrays.empty_heads(given, given.shape[-1]).copy_(gradient)
        for given, gradient in zip(tokens, (wide.dq, wide.dk, wide.dv), strict=True)
    )
    return dataclasses.replace(wide, dq=dq, dk=dk, dv=dv)


def _backward(d_output: Tensor, output: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    log_sum_exp, residual, bounds, of_table, of_sink_logits, *arguments = rest
    q, k, v, weights, options = _unpack(arguments)
    # The backward pass reads nothing of the forward call's reports but their bounds.
    reports = [
        to_report(("automatic", "", error, rounding, 0.0, 1.0, 0, 0, 0, 0, "automatic"))
        for error, rounding in bounds.tolist()
    ]
    request = ["table"] * of_table + ["sink_logits"] * of_sink_logits
    earlier = Result(output, reports, log_sum_exp, residual)

    def differentiate(tokens: Sequence[Tensor], upstream: Tensor) -> Gradients[Tensor]:
        q, k, v = tokens
        return _direct.backward(q, k, v, upstream, weights, options, earlier, request)

    try:
        found = differentiate((q, k, v), d_output)
    except InvalidArgument:
        found = _past_overflow(differentiate, (q, k, v), d_output)
    others = [
        q.new_empty(0, dtype=torch.float64) if gradient is None else gradient
        for gradient in (found.d_table, found.d_sink_logits)
    ]
    return found.dq, found.dk, found.dv, *others


def _backward_shapes(d_output: Tensor, output: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    _, _, _, of_table, of_sink_logits, *arguments = rest
    given = _named(arguments)
    tokens = [_arrays.empty_heads(given[name], given[name].shape[-1]) for name in "qkv"]
    others = [
        d_output.new_empty(given[name].shape if wanted else 0, dtype=torch.float64)
        for name, wanted in (("table", of_table), ("sink_logits", of_sink_logits))
    ]
    return *tokens, *others


def _below_autograd(operator: Any, arguments: Sequence[Any]) -> Any:
    with torch._C._AutoDispatchBelowAutograd():
        return operator(*arguments)


class Attention(torch.autograd.Function):  # type: ignore[misc, unused-ignore]
    """torch.library.register_autograd would do, but its time grows as the square of the number of
    arguments, and is about a millisecond for these."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Any:
        for name, wanted in zip(ARGUMENTS, ctx.needs_input_grad, strict=True):
            if wanted and name not in _DIFFERENTIABLE:
                raise _arrays.no_gradient(name)
        results = _below_autograd(attention, arguments)
        tensors = [value if isinstance(value, Tensor) else None for value in arguments]
        ctx.constants = [a if t is None else None for t, a in zip(tensors, arguments, strict=True)]
        ctx.save_for_backward(*results, *tensors)
        ctx.mark_non_differentiable(*results[1:])
        ctx.set_materialize_grads(False)
        return results

    @staticmethod
    def backward(ctx: Any, d_output: Tensor | None, *_: object) -> tuple[Tensor | None, ...]:
        if d_output is None:
            return (None,) * len(ARGUMENTS)
        saved = ctx.saved_tensors
        results, tensors = saved[:4], saved[4:]
        arguments = [c if t is None else t for t, c in zip(tensors, ctx.constants, strict=True)]
        wanted = _named(ctx.needs_input_grad)
        found = attention_backward(
            d_output, *results, wanted["table"], wanted["sink_logits"], *arguments
        )
        gradients = dict(zip(_DIFFERENTIABLE, found, strict=True))
        return tuple(gradients[name] if wanted[name] else None for name in ARGUMENTS)


class AttentionGradients(torch.autograd.Function):  # type: ignore[misc, unused-ignore]
    """Lets create_graph=True through, and refuses only a second derivative that is really taken."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Any:
        return _below_autograd(attention_backward, arguments)

    @staticmethod
    def backward(ctx: Any, *_: object) -> None:
        raise invalid("attention", "was differentiated twice", "it has first derivatives only")


def _register(operator: Any, kernel: Any, shapes: Any, derivative: Any) -> None:
    def with_autograd(*arguments: Any) -> Any:
        if torch.is_grad_enabled() and torch._C._any_requires_grad(*arguments):
            return derivative.apply(*arguments)
        return _below_autograd(operator, arguments)

    torch.library.impl(operator.name(), "cpu", kernel)
    torch.library.impl(operator.name(), "Autograd", with_autograd)
    torch.library.register_fake(operator.name(), shapes)


_register(attention, _forward, _forward_shapes, Attention)
_register(attention_backward, _backward, _backward_shapes, AttentionGradients)

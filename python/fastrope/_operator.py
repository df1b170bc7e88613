"""The operators torch.ops.fastrope.attention and attention_backward.

An operator takes only tensors, numbers and text. So weights and biases come as their recipes,
keys and values in q8_0 as uint8, and each option as an argument of its own, named in ARGUMENTS.
The options have been through `_options.checked`.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _arrays, _core, _direct, _fallback, _options, _recipe, _results
from ._errors import InvalidArgument, invalid
from ._q8 import Q8Array
from ._registration import below_autograd, register, save, saved
from ._results import Gradients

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
    # torch.jit.trace follows a length only as a tensor.
    **{f"{name}_tensor": "Tensor?" for name in _options.LAGS},
    # Whether PyTorch computes a call whose input is not finite. Its gradients are then all NaN.
    "falls_back": "bool?",
}
# Saved programs pass the arguments by position, so a newer option goes to the end.
_TYPES["relative_tolerance"] = _TYPES.pop("relative_tolerance")
ARGUMENTS = tuple(_TYPES)
# A digest is what the backward pass reads of a head's report: its two bounds and its degree.
_RESULTS = ("output", "log_sum_exp", "residual", "digests")
_DIGEST_SIZE = 3
# The arguments that get a gradient on request, each with its name in a request.
_REQUESTED = dict(zip(("table", "sink_logits", "bias_table"), _direct.REQUESTS, strict=True))
_DIFFERENTIABLE = ("q", "k", "v", *_REQUESTED)
_BACKWARD_TYPES = {
    "d_output": "Tensor?",
    "d_log_sum_exp": "Tensor?",
    **{f"of_{name}": "bool" for name in _REQUESTED},
    **dict.fromkeys(_RESULTS, "Tensor"),
    **_TYPES,
}

#: The callback of the forward call that is under way, which cannot be an argument.
progress: ContextVar[Callable[[float], object] | None] = ContextVar("progress", default=None)


def _cache(tensor: Tensor) -> Any:
    return Q8Array(tensor) if tensor.dtype is torch.uint8 else tensor


def _unpack(given: dict[str, Any]) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
    """q, k, v, the weights and the options, as the direct calls take them."""
    options = {name: given[name] for name in ARGUMENTS if given[name] is not None}
    options.pop("falls_back", None)
    q, k, v = options.pop("q"), _cache(options.pop("k")), _cache(options.pop("v"))
    weights = _recipe.build(options.pop("weights"), options.pop("table", None))
    if "bias" in options:
        parts = _recipe.parse(options.pop("bias"))
        options["lag_bias"] = _recipe.make(parts, options.pop("bias_table", None))
    return q, k, v, weights, {name.removesuffix("_tensor"): x for name, x in options.items()}


def results_of(output: Tensor, outcomes: _core.Outcomes) -> tuple[Tensor, ...]:
    """The _RESULTS of a forward call."""
    rows = tuple(output.shape[:-1])
    arrays = outcomes.log_sums().reshape(rows), outcomes.residuals().reshape(rows)
    return output, *map(torch.from_numpy, (*arrays, outcomes.digests().reshape(-1, _DIGEST_SIZE)))


def _forward(given: dict[str, Any]) -> tuple[Tensor, ...]:
    q, k, v, weights, options = _unpack(given)
    if progress.get() is not None:
        options["progress"] = progress.get()
    try:
        output, outcomes = _direct.attend(q, k, v, weights, options, None, True)
    except InvalidArgument:
        if not given["falls_back"] or _fallback.is_finite(q, k, v, options):
            raise
        _fallback.note(_fallback.NOT_FINITE)
        output, *others = _forward_shapes(given)
        output.copy_(_fallback.attend(q, k, v, options))
        return output, *(x.fill_(torch.nan) for x in others)
    if _results.is_recording():
        _results.record("forward", outcomes.reports())
    return results_of(output, outcomes)


def _forward_shapes(given: dict[str, Any]) -> tuple[Tensor, ...]:
    q, starts = given["q"], given["query_starts"]
    batch, heads = (1, 1, *q.shape[:-2])[-2:]
    sequences = batch if starts is None else starts.shape[0] - 1
    shapes = q.shape[:-1], q.shape[:-1], (sequences * heads, _DIGEST_SIZE)
    output = _arrays.empty_heads(q, _cache(given["v"]).shape[-1])
    return output, *(q.new_empty(shape, dtype=torch.float64) for shape in shapes)


def _requested(found: Gradients[Tensor]) -> tuple[Tensor | None, ...]:
    return found.d_table, found.d_sink_logits, found.d_lag_bias


def _past_refusal(
    differentiate: Callable[[Any, Any], Gradients[Tensor]], d_output: Any, d_log_sum_exp: Any
) -> Gradients[Tensor]:
    """The gradients for an upstream gradient that the library refused. Other errors recur.

    One that is not finite gives NaN, which is how PyTorch's GradScaler learns that its scale is too
    large. A double whose square overflows is scaled down, as the gradients are linear in it.
    """
    factor = 2.0**600
    upstream = [
        None if x is None else _arrays.numbers("a gradient", x, x.ndim) / factor
        for x in (d_output, d_log_sum_exp)
    ]
    try:
        found = differentiate(*upstream)
    except InvalidArgument:
        found, factor = differentiate(np.zeros(d_output.shape, np.float32), None), np.nan
    for gradient in (found.dq, found.dk, found.dv, *_requested(found)):
        if gradient is not None:
            # A narrower type can hold neither the scaled gradient nor the true one.
            _arrays.scale_or_spoil(gradient, factor)
    return found


def _backward(given: dict[str, Any]) -> tuple[Tensor, ...]:
    q, k, v, weights, options = _unpack(given)
    output, log_sum_exp, residual, digests = (given[name] for name in _RESULTS)
    if given["falls_back"] and digests.isnan().any():
        return tuple(x.fill_(torch.nan) for x in _backward_shapes(given))
    earlier = output, _arrays.numbers("digests", digests, 2), log_sum_exp, residual
    request = [entry for name, entry in _REQUESTED.items() if given[f"of_{name}"]]

    def differentiate(*upstream: Any) -> Gradients[Tensor]:
        return _direct.backward(
            q, k, v, weights, options, upstream, earlier, request, for_autograd=True
        )

    d_output = given["d_output"]
    if d_output is None:
        d_output = np.broadcast_to(np.float32(0), output.shape)
    try:
        found = differentiate(d_output, given["d_log_sum_exp"])
    except InvalidArgument:
        found = _past_refusal(differentiate, d_output, given["d_log_sum_exp"])
    others = [
        q.new_empty(0, dtype=torch.float64) if gradient is None else gradient
        for gradient in _requested(found)
    ]
    return found.dq, found.dk, found.dv, *others


def _backward_shapes(given: dict[str, Any]) -> tuple[Tensor, ...]:
    tokens = [_arrays.empty_heads(given[name], given[name].shape[-1]) for name in "qkv"]
    others = [
        given["q"].new_empty(given[name].shape if given[f"of_{name}"] else 0, dtype=torch.float64)
        for name in _REQUESTED
    ]
    return *tokens, *others


class Attention(torch.autograd.Function):  # type: ignore[misc, unused-ignore]
    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Any:
        results = below_autograd(attention, arguments)
        save(ctx, *results, *arguments)
        ctx.mark_non_differentiable(*results[2:])
        ctx.set_materialize_grads(False)
        return results

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        if upstream[0] is None and upstream[1] is None:
            return (None,) * len(ARGUMENTS)
        wanted = dict(zip(ARGUMENTS, ctx.needs_input_grad, strict=True))
        request = [wanted[name] for name in _REQUESTED]
        found = attention_backward(*upstream[:2], *request, *saved(ctx))
        gradients = dict(zip(_DIFFERENTIABLE, found, strict=True))
        return tuple(gradients[name] if wanted[name] else None for name in ARGUMENTS)


class AttentionGradients(torch.autograd.Function):  # type: ignore[misc, unused-ignore]
    """Lets create_graph=True through, and refuses only a second derivative that is really taken."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Any:
        return below_autograd(attention_backward, arguments)

    @staticmethod
    def backward(ctx: Any, *_: object) -> None:
        raise invalid("attention", "was differentiated twice", "it has first derivatives only")


attention = register(
    "attention", _TYPES, len(_RESULTS), _forward, _forward_shapes, Attention, _DIFFERENTIABLE
)
# Returns the gradients of _DIFFERENTIABLE. The last three are empty unless they are asked for.
attention_backward = register(
    "attention_backward",
    _BACKWARD_TYPES,
    len(_DIFFERENTIABLE),
    _backward,
    _backward_shapes,
    AttentionGradients,
    _BACKWARD_TYPES,
)

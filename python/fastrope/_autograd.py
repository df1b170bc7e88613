"""Sends a call on tensors through the operator, if autograd or a tracer has to see it.

torch.compile traces this file. The operator takes longer than a short step of decoding, so other
calls go without it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _arrays, _operator, _options
from ._arrays import Array
from ._errors import invalid
from ._pytorch import untraced
from ._q8 import Q8Array
from ._results import Result, record_reports
from ._weights import Weights

_PLAIN = (Tensor, torch.nn.Parameter)


def needs_operator(
    q: Tensor, k: Array, v: Array, weights: Weights, options: Mapping[str, Any]
) -> bool:
    if (
        torch.compiler.is_compiling()
        or torch._C._is_tracing()
        or torch._C._len_torch_dispatch_stack() > 0
        or torch._C._are_functorch_transforms_active()
    ):
        return True
    with_grad = torch.is_grad_enabled()
    for value in (q, k, v, weights._table, options.get("sink_logits")):
        if isinstance(value, Tensor) and (
            type(value) not in _PLAIN or (with_grad and value.requires_grad)
        ):
            return True
    return False


def _as_tensor(name: str, value: Any) -> Tensor:
    if isinstance(value, Tensor):
        _arrays.check_placement(name, value)
        _arrays.check_no_tangent(name, value)
        return value
    if torch.compiler.is_compiling():
        dtype = torch.float64 if name == "sink_logits" else None
        return torch.as_tensor(value, dtype=dtype, device="cpu")
    if name == "sink_logits":
        return torch.from_numpy(_arrays.numbers(name, value, 1))
    if name in _options.LISTS:
        return torch.from_numpy(_arrays.integers(name, value, 1, 3).copy())
    # A tensor can have neither negative strides nor read-only memory.
    _arrays.view(name, value, 1)
    if _arrays.dtype_name(value) == "bfloat16":
        return torch.from_numpy(np.array(value, np.float32)).bfloat16()
    return torch.from_numpy(np.array(value, value.dtype.newbyteorder("=")))


def _tokens(name: str, value: Any) -> Tensor:
    if isinstance(value, Q8Array) and name != "q":
        blocks = value.blocks
        return blocks if isinstance(blocks, Tensor) else torch.tensor(blocks, device="cpu")
    tensor = _as_tensor(name, value)
    _arrays.check_axes(name, tensor)
    if tensor.dtype is torch.uint8:  # which the operator would take for q8_0
        raise _arrays.wrong_dtype(name, tensor)
    return tensor


def operator_arguments(
    q: Tensor, k: Array, v: Array, weights: Weights, options: Mapping[str, Any]
) -> list[Any]:
    given: dict[str, Any] = {"q": _tokens("q", q), "k": _tokens("k", k), "v": _tokens("v", v)}
    given["weights"] = weights._recipe
    if weights._table is not None:
        given["table"] = _as_tensor("table", weights._table)
    for name, value in options.items():
        if name in _options.SCALARS:
            if value is not None:
                given[name] = _options.SCALARS[name][0](name, value)
        elif name in _options.VIEWS or name in _options.LISTS:
            if value is not None:
                given[name] = _as_tensor(name, value)
        else:
            _options.check_other(name, value)
    bias = options.get("lag_bias")
    if bias is not None:
        given["bias"] = bias._recipe
        if bias._table is not None:
            given["bias_table"] = _as_tensor("lag_bias", bias._table)
    return [given.get(name) for name in _operator.ARGUMENTS]


def _refuse_functional_gradients() -> None:
    functorch = torch._C._functorch
    for transform in functorch.get_interpreter_stack() or ():
        if transform.key() == functorch.TransformType.Grad:
            raise invalid("attention", "is under torch.func.grad or vjp", "use torch.autograd")


def attend(
    q: Tensor,
    k: Array,
    v: Array,
    weights: Weights,
    options: Mapping[str, Any],
    reports: bool,
    log_sum_exp: bool,
) -> Any:
    if not torch.compiler.is_compiling():
        _refuse_functional_gradients()
    arguments = operator_arguments(q, k, v, weights, options)
    progress = options.get("progress")
    if not reports and not log_sum_exp and progress is None:
        return _operator.attention(*arguments)[0]
    result = _attend_and_watch(arguments, progress)
    if log_sum_exp:
        return result
    return Result(result.output, result.reports) if reports else result.output


@untraced
def _attend_and_watch(arguments: list[Any], progress: Any) -> Result[Any]:
    token = _operator.progress.set(progress)
    try:
        with record_reports() as calls:
            output, log_sum_exp, residual, _ = _operator.attention(*arguments)
    finally:
        _operator.progress.reset(token)
    # Fake tensors make no call, and so no reports.
    return Result(output, calls[0].reports if calls else [], log_sum_exp, residual)

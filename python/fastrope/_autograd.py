"""Sends a call on tensors through its operator, if autograd or a tracer has to see it.

torch.compile traces this file. An operator takes longer than a short step of decoding, so other
calls go without one.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _arrays, _direct, _operator, _operator_merge, _operator_turn, _options
from ._arrays import Array
from ._checks import integer
from ._errors import invalid
from ._pytorch import in_dynamo, is_traced, untraced
from ._q8 import Q8Array
from ._registration import savable_in_graph
from ._results import Result, record_reports
from ._rotary import Rotary
from ._tensors import check_placement, is_causal_bias, tensors_in
from ._weights import Weights

_PLAIN = (Tensor, torch.nn.Parameter)


def needs_operator(*arguments: Any) -> bool:
    if is_traced() or torch._C._len_torch_dispatch_stack() > 0:
        return True
    if torch._C._are_functorch_transforms_active():
        _refuse_functional_gradients()
        return True
    with_grad = torch.is_grad_enabled()
    for value in arguments:
        if type(value) in _PLAIN:
            if with_grad and value.requires_grad:
                return True
        elif isinstance(value, Tensor) and not is_causal_bias(value):
            return True  # A subclass may answer the operator with the tensors that it wraps.
    return False


def _refuse_functional_gradients() -> None:
    functorch = torch._C._functorch
    for transform in functorch.get_interpreter_stack() or ():
        if transform.key() == functorch.TransformType.Grad:
            raise invalid("the call", "is under torch.func.grad or vjp", "use torch.autograd")
        if transform.key() == functorch.TransformType.Jvp:
            raise invalid("the call", "has a tangent", "fastrope has no forward-mode derivatives")


def _stacked(values: Any, dtype: torch.dtype) -> Tensor:
    """A list that holds tensors or symbolic numbers, as a tensor that a tracer can follow."""
    if isinstance(values, (list, tuple)):
        return torch.stack([_stacked(value, dtype) for value in values])
    if isinstance(values, Tensor):
        return values
    kind = torch.float64 if isinstance(values, float) else dtype
    return torch.scalar_tensor(values, dtype=kind, device="cpu")


def _as_tensor(name: str, value: Any, listed: torch.dtype | None = None) -> Tensor:
    """If it may be a list, `listed` is the type of its entries."""
    if isinstance(value, Tensor):
        check_placement(name, value)
        return value
    if listed is not None and is_traced() and tensors_in(value):
        return _stacked(value, listed)
    if in_dynamo():
        # Unlike as_tensor, torch.tensor keeps the numbers of a list symbolic.
        convert = torch.tensor if isinstance(value, (list, tuple)) else torch.as_tensor
        return convert(value, dtype=listed if listed is torch.float64 else None, device="cpu")
    if listed is torch.float64:
        return torch.from_numpy(_arrays.numbers(name, value, np.ndim(value)))
    if listed is torch.int64:
        return torch.from_numpy(_arrays.integers(name, value, 1, 3).copy())
    # A tensor can have neither negative strides nor read-only memory. What is broadcast stays so.
    _arrays.view(
        name, value, 1, holds=_arrays.BOOLEAN_MASK if name == "mask" else _arrays.LONG_ROWS
    )
    distinct = value[tuple(slice(1) if stride == 0 else slice(None) for stride in value.strides)]
    copy = np.array(distinct, value.dtype.newbyteorder("="))
    if _arrays.dtype_name(value) == "bfloat16":
        tensor = torch.from_numpy(copy.view(np.int16)).view(torch.bfloat16)
    else:
        tensor = torch.from_numpy(copy)
    return tensor.expand(value.shape)


def _tokens(name: str, value: Any) -> Tensor:
    if isinstance(value, Q8Array) and name in ("k", "v"):
        blocks = value.blocks
        return (
            blocks if isinstance(blocks, Tensor) else torch.as_tensor(blocks.copy(), device="cpu")
        )
    tensor = _as_tensor(name, value)
    _arrays.check_axes(name, tensor)
    if tensor.dtype is torch.uint8:  # which the operator would take for q8_0
        raise _arrays.wrong_dtype(name, tensor)
    return tensor


def operator_arguments(
    q: Tensor,
    k: Array,
    v: Array,
    weights: Weights,
    options: Mapping[str, Any],
    falls_back: bool = False,
) -> list[Any]:
    given: dict[str, Any] = {"q": _tokens("q", q), "k": _tokens("k", k), "v": _tokens("v", v)}
    given["weights"], given["falls_back"] = weights._recipe, falls_back or None
    if weights._table is not None:
        given["table"] = _as_tensor("table", weights._table)
    for name, value in _options.checked(options).items():
        if name in _options.VIEWS:
            given[name] = _as_tensor(name, value)
        elif name in _options.LISTS:
            kind = torch.float64 if name == "sink_logits" else torch.int64
            given[name] = _as_tensor(name, value, kind)
        elif name in _options.LAGS and isinstance(value, (Tensor, np.ndarray)):
            given[f"{name}_tensor"] = _as_tensor(name, value)
        elif name == "lag_bias":
            given["bias"] = value._recipe
            if value._table is not None:
                given["bias_table"] = _as_tensor(name, value._table)
        else:
            given[name] = value
    return [given.get(name) for name in _operator.ARGUMENTS]


def attend(
    q: Tensor,
    k: Array,
    v: Array,
    weights: Weights,
    options: Mapping[str, Any],
    reports: bool,
    log_sum_exp: bool,
) -> Any:
    arguments = operator_arguments(q, k, v, weights, options)
    progress = options.get("progress")
    if not reports and not log_sum_exp and progress is None:
        return _operator.attention(*savable_in_graph(arguments))[0]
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


def turn(call: str, x: Tensor, rope: Rotary, amount: Any, threads: object) -> Any:
    name, is_list = _direct.AMOUNTS[call]
    amounts = None
    if is_list or isinstance(amount, (Tensor, np.ndarray)):
        amount, amounts = 0, _as_tensor(name, amount, torch.int64)
    count = 0 if threads is None else integer("threads", threads)
    arguments = _tokens("x", x), call, rope._recipe, amount, amounts, count, 0
    return _operator_turn.turn(*savable_in_graph(arguments))


def merge(first: Result[Any], second: Result[Any]) -> Result[Any]:
    arguments: list[Tensor | None] = []
    for name, part in (("first", first), ("second", second)):
        arguments.append(_tokens(f"{name}.output", part.output))
        for member in ("log_sum_exp", "log_sum_exp_residual"):
            rows = getattr(part, member)
            wanted = rows is not None
            arguments.append(
                _as_tensor(f"{name}.{member}", rows, torch.float64) if wanted else None
            )
    reports = {"first": first.reports, "second": second.reports}
    token = _operator_merge.reports.set(reports)
    try:
        output, log_sum_exp, residual = _operator_merge.merge(*arguments)
    finally:
        _operator_merge.reports.reset(token)
    return Result(output, reports.get("merged", []), log_sum_exp, residual)

"""Attention where fastrope stands in for PyTorch's: in the drop-in, and in transformers.

A model must run there as it would with PyTorch, so a call that `rope_attention` would refuse goes
to PyTorch. torch.compile traces this file.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor
from torch._subclasses.functional_tensor import FunctionalTensor

from . import _autograd, _direct, _fallback, _operator, _options, _short_path
from ._errors import InvalidArgument, LimitExceeded
from ._pytorch import is_traced
from ._registration import savable_in_graph
from ._short_path import NO_ROTATION
from ._tensors import has_tangent

# The last two are what tracers put in the place of the first two.
_TENSORS = (Tensor, torch.nn.Parameter, FakeTensor, FunctionalTensor)
_FLOATS = (torch.float32, torch.bfloat16, torch.float16, torch.float64)


def obstacle(inputs: Sequence[Any], masks: Sequence[Any], dropout: float) -> str | None:
    """Why fastrope cannot compute a call on these tensors, if it cannot. A mask may be None."""
    if dropout:
        return "dropout is not 0"
    if torch._C._are_functorch_transforms_active():
        return "the call is under a transform of torch.func"
    masks = [mask for mask in masks if mask is not None]
    for x in (*inputs, *masks):
        if type(x) not in _TENSORS:
            return f"an input is a {type(x).__name__}"
        if not x.is_cpu:
            return f"an input is on the device {x.device.type}"
        if x.layout is not torch.strided or x.is_nested:
            return "an input is sparse, nested or opaque"
        if has_tangent(x):
            return "an input has a forward-mode tangent"
    if any(x.dtype not in _FLOATS for x in inputs):
        return "an input is not float16, bfloat16, float32 or float64"
    if torch.is_grad_enabled() and any(mask.requires_grad for mask in masks):
        return "a mask or a position bias needs a gradient"
    return None


def attend_or_raise(q: Tensor, k: Tensor, v: Tensor, options: dict[str, Any]) -> Tensor:
    """fastrope's attention. It refuses NaN and infinity, unless a graph is being recorded.

    A graph cannot catch that refusal, so there the operator turns to PyTorch by itself.
    """
    output = _short_path.attend(q, k, v, NO_ROTATION, options, stands_in=True)
    return _attend_the_long_way(q, k, v, options) if output is None else output


def _attend_the_long_way(q: Tensor, k: Tensor, v: Tensor, options: dict[str, Any]) -> Tensor:
    if not _autograd.needs_operator(q, k, v, *options.values()):
        return _direct.forward(q, k, v, NO_ROTATION._native(), _options.checked(options))
    arguments = _autograd.operator_arguments(q, k, v, NO_ROTATION, options, is_traced())
    return _operator.attention(*savable_in_graph(arguments))[0]


def attend(q: Tensor, k: Tensor, v: Tensor, options: dict[str, Any], dropout: float) -> Tensor:
    """By fastrope or else by PyTorch, for the options that `_fallback.attend` takes."""
    try:
        # The short path declines every tensor that is an obstacle.
        if not dropout:
            output = _short_path.attend(q, k, v, NO_ROTATION, options, stands_in=True)
            if output is not None:
                return output
        reason = obstacle((q, k, v), (options.get("mask"), options.get("additive_mask")), dropout)
        if reason is None:
            return _attend_the_long_way(q, k, v, options)
    except InvalidArgument:
        if is_traced() or _fallback.is_finite(q, k, v, options):
            raise
        reason = _fallback.NOT_FINITE
    except LimitExceeded:
        reason = "a size is past fastrope's limits"
    _fallback.note(reason)
    return _fallback.attend(q, k, v, options, dropout)


def without_drowned_queries(q: Tensor, terms: Tensor, limit: float) -> Tensor:
    """Zeros each query whose additive terms are all at most `limit`, as a padding token's are.

    fastrope adds any finite term exactly, whereas PyTorch's sum loses the logit to rounding, which
    makes a row of equal terms a plain average of the values.
    """
    if not _short_path.may_have_row_below(terms, limit):
        return q
    return q.masked_fill(terms.amax(-1, keepdim=True) <= limit, 0)

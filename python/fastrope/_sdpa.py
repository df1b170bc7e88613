"""Turns the arguments of PyTorch's scaled_dot_product_attention into a call of fastrope's.

Nothing here words an error: arguments that do not fit go to PyTorch, which has its own.
torch.compile traces this file.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from . import _core, _fallback, _stand_in
from ._checks import real
from ._errors import InvalidArgument, LimitExceeded
from ._pytorch import is_traced
from ._short_path import option_for
from ._tensors import is_causal_bias

_NOT_TAKEN = "fastrope does not take these arguments"


def attend(
    q: Any, k: Any, v: Any, mask: Any, dropout: float, enable_gqa: bool, options: dict[str, Any]
) -> Any:
    """`options` has the other arguments, under fastrope's names."""
    arguments = q, k, v, mask, dropout, options["causal"]
    keywords = {"scale": options["scale"], "enable_gqa": enable_gqa}
    try:
        found = _attend_by_fastrope(q, k, v, mask, dropout, enable_gqa, options)
        if not isinstance(found, str):
            return found
        reason: str | None = found
    except (InvalidArgument, LimitExceeded):
        reason = None  # It is worked out only if PyTorch takes the call.

    public = torch.nn.functional.scaled_dot_product_attention
    if public is not _fallback.PYTORCH_ATTENTION and is_causal_bias(mask):
        # A CausalBias answers only to the function that has the public name just now.
        return mask.__torch_function__(public, (type(mask),), arguments, keywords)
    output = _fallback.call_pytorch(*arguments, **keywords)
    if reason is None:
        is_finite = is_traced() or _fallback.is_finite(q, k, v, options)
        reason = _NOT_TAKEN if is_finite else _fallback.NOT_FINITE
    _fallback.note(reason)
    return output


def _attend_by_fastrope(
    q: Any, k: Any, v: Any, mask: Any, dropout: float, enable_gqa: bool, options: dict[str, Any]
) -> Tensor | str:
    """The output, or the reason why PyTorch has to compute it."""
    bias, mask = (mask, None) if is_causal_bias(mask) else (None, mask)
    reason = _stand_in.obstacle((q, k, v), (mask,), dropout)
    if reason is not None:
        return reason
    if torch.jit.is_tracing():  # which would fix the shapes that are worked out below
        return "the call is under torch.jit.trace"
    are_flags = isinstance(options["causal"], bool) and isinstance(enable_gqa, bool)
    if not are_flags or dropout is None or isinstance(options["scale"], Tensor):
        return _NOT_TAKEN
    if options["causal"] and mask is not None:
        return "it has both is_causal and attn_mask"  # Only some of PyTorch's kernels allow that.
    if options["scale"] is not None:
        options["scale"] = real("scale", options["scale"])
    if torch.is_autocast_enabled("cpu"):
        q, k, v, mask = (_autocast(x) for x in (q, k, v, mask))
    leading = _leading_axes(q, k, v, mask, enable_gqa)
    if leading is None or (bias is not None and not _take_bias(bias, q, k, options)):
        return _NOT_TAKEN
    if q.numel() == 0 or k.numel() == 0 or v.numel() == 0:
        return _fallback.EMPTY

    *batch, heads = leading or [1]
    key_heads = max(_heads(k), _heads(v))
    queries = _four_axes(q, batch, heads)
    if mask is not None:
        is_shared = all(extent == 1 for extent in mask.shape[:-3])
        mask = mask.reshape(1, -1) if mask.ndim < 2 else mask
        mask = _four_axes(mask, [1] * len(batch) if is_shared else batch, _heads(mask))
        options[option_for(mask)] = mask = mask.expand(-1, -1, -1, k.shape[-2])
        if mask.dtype is not torch.bool:
            limit = _core.drowns_doubles if q.dtype is torch.float64 else _core.drowns_floats
            queries = _stand_in.without_drowned_queries(queries, mask, limit)
    keys, values = _four_axes(k, batch, key_heads), _four_axes(v, batch, key_heads)
    output = _stand_in.attend_or_raise(queries, keys, values, options)
    return _as_in_pytorch(output, q, k, v, leading, enable_gqa)


def _as_in_pytorch(
    output: Tensor, q: Tensor, k: Tensor, v: Tensor, leading: list[int], enable_gqa: bool
) -> Tensor:
    """Gives the output the shape and the strides of PyTorch's, which a model's `view` may need.

    PyTorch's fused kernel stores it as q is stored. Its other kernels make it contiguous.
    """
    axes = 1 if enable_gqa else 2
    is_fused = (
        q.ndim == k.ndim == v.ndim == 4 and q.shape[:axes] == k.shape[:axes] == v.shape[:axes]
    )
    if not is_fused or output.shape != q.shape or q.stride(-1) != 1:
        return output.contiguous().view(*leading, *output.shape[-2:])
    like = torch.empty_like(q)
    return output if like.stride() == output.stride() else like.copy_(output)


def _autocast(x: Tensor | None) -> Any:
    if x is None or not x.is_floating_point() or x.dtype is torch.float64:
        return x
    return x.to(torch.get_autocast_dtype("cpu"))


def _take_bias(bias: Any, q: Tensor, k: Tensor, options: dict[str, Any]) -> bool:
    """Translates a CausalBias into options, and returns whether it fits the call."""
    if options["causal"] or not hasattr(bias, "variant"):
        return False
    options["causal"] = True
    if bias.variant.name == "UPPER_LEFT" or bias.seq_len_q == bias.seq_len_kv:
        return True  # PyTorch takes this for is_causal, whatever its size.
    del options["query_offset"]  # The last query is then aligned with the last key.
    return bool(bias.seq_len_q == q.shape[-2] and bias.seq_len_kv == k.shape[-2])


def _heads(x: Tensor) -> Any:
    return x.shape[-3] if x.ndim > 2 else 1


def _broadcast(first: Sequence[int], second: Sequence[int]) -> list[int] | None:
    """As torch.broadcast_shapes, which is slow, and whose exception a graph cannot catch."""
    axes = max(len(first), len(second))
    pairs = list(zip(*([1] * (axes - len(x)) + list(x) for x in (first, second)), strict=True))
    if any(a != b and a != 1 and b != 1 for a, b in pairs):
        return None
    return [b if a == 1 else a for a, b in pairs]


def _leading_axes(
    q: Tensor, k: Tensor, v: Tensor, mask: Tensor | None, enable_gqa: bool
) -> list[int] | None:
    """The output's shape before its tokens, or None if the shapes or dtypes do not fit."""
    if min(q.ndim, k.ndim, v.ndim) < (3 if enable_gqa else 2) or not q.dtype == k.dtype == v.dtype:
        return None
    if q.shape[-1] != k.shape[-1] or k.shape[-2] != v.shape[-2]:
        return None
    of_keys, of_values = list(k.shape[:-2]), list(v.shape[:-2])
    if enable_gqa:
        groups = _broadcast([_heads(k)], [_heads(v)])
        if groups is None or groups[0] == 0 or _heads(q) % groups[0] != 0:
            return None
        of_keys[-1] = of_values[-1] = 1
    of_logits = _broadcast(q.shape[:-2], of_keys)
    if of_logits is None:
        return None
    if mask is not None:
        logits = [*of_logits, q.shape[-2], k.shape[-2]]
        if mask.dtype not in (torch.bool, torch.float32, q.dtype):
            return None
        if _broadcast(logits, mask.shape) != logits:
            return None
    return _broadcast(of_logits, of_values)


def _four_axes(x: Tensor, batch: list[int], heads: int) -> Tensor:
    """Broadcasts x, and joins the axes before its heads. Only the joining may need a copy."""
    shape = [*batch, heads, *x.shape[-2:]]
    if list(x.shape) != shape:
        x = x.expand(shape)
    return x if len(batch) == 1 else x.reshape(math.prod(batch), *shape[-3:])

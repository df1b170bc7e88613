"""Attention by PyTorch, for the calls that the drop-in and transformers do not give to fastrope."""

import warnings
from collections.abc import Mapping
from contextvars import ContextVar
from typing import Any, Literal

import torch
from torch import Tensor

from ._errors import FallbackWarning
from ._pytorch import in_dynamo
from ._results import record_fallback

# A program may have put our function in the public name's place before this module is imported.
PYTORCH_ATTENTION = torch._C._nn.scaled_dot_product_attention

NOT_FINITE = "an input is NaN or infinite"
EMPTY = "an input is empty"
# A program need not change for these, so they get no warning. Loss scaling causes the first.
_told = {NOT_FINITE, EMPTY}

#: True while a call is PyTorch's, so that `replace_pytorch_attention` does not take it back.
is_under_way = ContextVar("fastrope.fallback", default=False)


def note(reason: str, kind: Literal["forward", "backward"] = "forward") -> None:
    """Records a fallback, and warns of the first for each reason.

    In compiled code, that happens while it is compiled and not when it runs.
    """
    if in_dynamo():
        import fastrope._constants as constants  # It imports the compiler.

        constants.note_fallback(reason)
        return
    record_fallback(kind, reason)
    if reason not in _told:
        message = f"fastrope: PyTorch computes this attention, because {reason}"
        warnings.warn(message, FallbackWarning, stacklevel=2)
        _told.add(reason)  # only now, so that a filter that raises does so every time


def call_pytorch(*arguments: Any, **keywords: Any) -> Tensor:
    if in_dynamo():
        return PYTORCH_ATTENTION(*arguments, **keywords)
    token = is_under_way.set(True)
    try:
        return PYTORCH_ATTENTION(*arguments, **keywords)
    finally:
        is_under_way.reset(token)


def is_finite(q: Tensor, k: Tensor, v: Tensor, options: Mapping[str, Any]) -> bool:
    """Whether the tensors are finite, but for the -inf that hides a key or a sink."""
    terms = [options.get(name) for name in ("additive_mask", "sink_logits")]
    flags = [x.isfinite() for x in (q, k, v)] + [x < torch.inf for x in terms if x is not None]
    return all(flag.all() for flag in flags)


def _terms(q: Tensor, k: Tensor, options: Mapping[str, Any]) -> Tensor | None:
    """The windows and masks as one additive mask."""
    m, n = q.shape[-2], k.shape[-2]
    seen, terms = options.get("mask"), options.get("additive_mask")
    left, right = options.get("left_window"), options.get("right_window")
    if options.get("causal"):
        right = 0
    if left is not None or right is not None:
        offset = options.get("query_offset", n - m)
        band = torch.ones(m, n, dtype=torch.bool, device=q.device)
        band = band if left is None else band.triu(offset - left)
        band = band if right is None else band.tril(offset + right)
        seen = band if seen is None else seen & band
    if terms is not None and terms.dtype != torch.float32:
        terms = terms.to(q.dtype)
    if seen is None:
        return terms
    return torch.where(seen, q.new_zeros(()) if terms is None else terms, -torch.inf)


def attend(
    q: Tensor, k: Tensor, v: Tensor, options: Mapping[str, Any], dropout: float = 0.0
) -> Tensor:
    """`rope_attention` without rotation, for masks, windows, a scale, a soft cap and sinks."""
    if options.get("soft_cap") or options.get("sink_logits") is not None:
        return attend_by_formula(q, k, v, options, dropout)
    others = ("mask", "additive_mask", "left_window")
    is_causal = False
    if options.get("causal") and all(options.get(name) is None for name in others):
        is_causal = bool(options.get("query_offset", k.shape[-2] - q.shape[-2]) == 0)
    terms = None if is_causal else _terms(q, k, options)
    shared = {"scale": options.get("scale"), "enable_gqa": bool(q.shape[-3] != k.shape[-3])}
    return call_pytorch(q, k.to(q.dtype), v.to(q.dtype), terms, dropout, is_causal, **shared)


def attend_by_formula(
    q: Tensor, k: Tensor, v: Tensor, options: Mapping[str, Any], dropout: float = 0.0
) -> Tensor:
    """The same with every logit in memory. It has derivatives of any order."""
    wide = torch.promote_types(q.dtype, torch.float32)
    keys, values = (x.to(wide).repeat_interleave(q.shape[-3] // x.shape[-3], -3) for x in (k, v))
    scale, cap, sinks = (options.get(name) for name in ("scale", "soft_cap", "sink_logits"))
    logits = q.to(wide) @ keys.mT * (q.shape[-1] ** -0.5 if scale is None else scale)
    if cap:
        logits = cap * torch.tanh(logits / cap)
    if (terms := _terms(q, k, options)) is not None:
        logits = logits + terms
    if sinks is not None:
        column = sinks.to(logits.dtype)[:, None, None].expand(*logits.shape[:-1], 1)
        logits = torch.cat([logits, column], -1)
    is_blind = logits.isneginf().all(-1, keepdim=True)
    weights = logits.masked_fill(is_blind, 0).softmax(-1).masked_fill(is_blind, 0)
    weights = torch.nn.functional.dropout(weights[..., : k.shape[-2]], dropout)
    return (weights @ values).to(q.dtype)

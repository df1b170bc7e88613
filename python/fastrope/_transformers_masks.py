"""Turns the masks that transformers asks for into fastrope's options."""

import sys
from collections.abc import Callable
from types import FunctionType
from typing import Any

import torch
from torch.utils._pytree import tree_map_only
from transformers import masking_utils

from ._errors import invalid
from ._options import Options


class DescribedMask(torch.Tensor):  # type: ignore[misc]
    """A (batch, 1, m, n) mask that has no entries, but the options that say the same.

    It is a tensor because models pass masks on only if they are. A few also compute with theirs:
    they get the entries of `eager`'s mask, which is what they expect of an unknown attention.
    """

    options: Options
    request: dict[str, Any]

    @classmethod
    def of(cls, request: dict[str, Any], options: Options) -> "DescribedMask":
        shape = (request["batch_size"], 1, request["q_length"], request["kv_length"])
        mask: DescribedMask = cls._make_wrapper_subclass(
            cls, shape, dtype=request.get("dtype"), device=request.get("device")
        )
        mask.options, mask.request = options, request
        return mask

    @classmethod
    def __torch_dispatch__(
        cls, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if torch.Tag.inplace in operator.tags and isinstance(args[0], cls):
            raise invalid("the mask", f"is changed in place by {operator}", "it is read-only")
        args, kwargs = tree_map_only(cls, cls.entries, (args, kwargs or {}))
        return operator(*args, **kwargs)

    def entries(self) -> torch.Tensor:
        request = self.request | {"allow_is_bidirectional_skip": False}
        return masking_utils.eager_mask(**request).contiguous()


def is_same_rule(first: object, second: object) -> bool:
    """Whether two mask functions have the same code, and have captured the same values."""
    if isinstance(first, FunctionType) and isinstance(second, FunctionType):
        captured = (tuple(x.cell_contents for x in f.__closure__ or ()) for f in (first, second))
        return first.__code__ is second.__code__ and is_same_rule(*captured)
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(is_same_rule, first, second))
    return isinstance(first, int) and isinstance(second, int) and first == second


def band_of(rule: Callable[..., Any], size: int | None) -> Options | None:
    """The options for a rule that looks only at the lag, or None for any other.

    `size` alone does not tell: it is also set for chunks, and for a window with an overlay.
    """
    if rule is masking_utils.causal_mask_function:
        return {"causal": True}
    if rule is masking_utils.bidirectional_mask_function:
        return {}
    if size is None:
        return None
    if is_same_rule(rule, masking_utils.sliding_window_causal_mask_function(size)):
        return {"causal": True, "left_window": size - 1}
    if is_same_rule(rule, masking_utils.sliding_window_bidirectional_mask_function(size)):
        return {"left_window": size, "right_window": size}
    return None


def check_model(config: object) -> None:
    """transformers accepts any attention's name for an older model, which then runs its own."""
    module = sys.modules.get(type(config).__module__.replace(".configuration_", ".modeling_"))
    if module is None or not hasattr(module, "PreTrainedModel"):
        return
    if hasattr(module, "ALL_ATTENTION_FUNCTIONS") or hasattr(module, "AttentionInterface"):
        return
    for name, member in vars(module).items():
        if name.endswith("Attention") and getattr(member, "__module__", None) == module.__name__:
            raise invalid(name, "does not use AttentionInterface", 'load the model as "eager"')


def make_mask(**request: Any) -> torch.Tensor | None:
    """The mask function of `AttentionMaskInterface`, with the arguments of `sdpa_mask`."""
    if torch.compiler.is_compiling():
        return masking_utils.sdpa_mask(**request)
    check_model(request.get("config"))
    m, n = request["q_length"], request["kv_length"]
    first_query, first_key = request.get("q_offset", 0), request.get("kv_offset", 0)
    band = band_of(request["mask_function"], request.get("local_size"))
    # A static cache has a tensor for an offset, or slots beyond the newest query. Its mask is made
    # ahead of a forward pass that may be compiled, so it must be a plain tensor.
    if isinstance(first_query, torch.Tensor) or (
        band and band.get("causal") and first_key + n > first_query + m
    ):
        return masking_utils.sdpa_mask(**request)
    if band is None:
        never_skip = {"allow_is_causal_skip": False, "allow_is_bidirectional_skip": False}
        return DescribedMask.of(request, {"mask": masking_utils.sdpa_mask(**request | never_skip)})

    padding = masking_utils.prepare_padding_mask(request.get("attention_mask"), n, first_key)
    if padding is not None:
        row = padding[:, None, None, first_key : first_key + n]
        if not row.all():
            band["mask"] = row
    if not band and request.get("allow_is_bidirectional_skip"):
        return None
    band["query_offset"] = first_query - first_key
    return DescribedMask.of(request, band)


def mask_options(mask: torch.Tensor | None, m: int, n: int, is_causal: bool) -> Options:
    """The options for a layer's mask. `is_causal` counts only where there is none, as in `sdpa`."""
    if mask is None:
        return {"causal": True, "query_offset": 0} if is_causal and m > 1 else {}
    if isinstance(mask, DescribedMask):
        if mask.shape[2:] == (m, n):
            return mask.options.copy()
        mask = mask.entries()
    if mask.shape[-1] == 1:
        mask = mask.expand(*mask.shape[:-1], n)
    return {"mask": mask} if mask.dtype == torch.bool else {"additive_mask": mask}


def check_packing(starts: torch.Tensor, options: Options, batch: int, m: int) -> None:
    """Refuses `cu_seq_lens_q` if the queries on both sides of a sequence's start share a key.

    transformers masks packed sequences only if their position_ids restart and there is no cache.
    """
    inner = starts[1:-1].long().clamp(0, batch * m - 1)
    entry, row = inner // m, inner % m
    # A model may pass on starts that count other tokens, such as a text's to an image's layers.
    leaks = (row > 0) & (starts[-1] == batch * m)
    mask: Any = options.get("mask", options.get("additive_mask"))
    if mask is not None and mask.ndim == 4:
        mask = mask.expand(batch, -1, m, -1)
        rows = torch.stack([mask[entry, :, row - 1], mask[entry, :, row]])
        visible = rows if rows.dtype == torch.bool else rows.float().exp() > 0
        leaks &= visible.all(0).flatten(1).any(1)
    fact = "has sequences that the mask does not separate"
    rule = "give position_ids that restart, use_cache=False and no attention_mask"
    if torch.compiler.is_compiling():
        torch._assert_async(~leaks.any(), f"fastrope: cu_seq_lens_q {fact}; {rule}")
    elif leaks.any():
        raise invalid("cu_seq_lens_q", fact, rule)

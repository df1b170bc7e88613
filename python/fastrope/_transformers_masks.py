"""Makes the masks that transformers asks for, and turns a layer's mask into fastrope's options.

A model treats an attention that it does not know as it treats `eager`. So every mask that we hand
out has the entries of eager's, and says all that there is to say. We never hand out None, as `sdpa`
does: that would leave causality to a layer's `is_causal`, which some models set wrongly, and would
not survive a model's dropping some of its queries.
"""

import inspect
import sys
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

import torch
import transformers
from torch.utils.weak import WeakIdKeyDictionary

from ._core import drowns_floats
from ._errors import invalid
from ._options import Options
from ._pytorch import is_traced
from ._stand_in import without_drowned_queries
from ._transformers_lazy import LazyMask
from ._transformers_pattern import Pattern

if tuple(map(int, transformers.__version__.split(".")[:2])) < (4, 57):
    raise ImportError(
        f"fastrope: transformers is version {transformers.__version__}; it must be 4.57 or later"
    )

from transformers import masking_utils  # noqa: E402  Older versions may lack it.

# Older versions of transformers have no such rules, and their masks may be longer than the keys.
_BIDIRECTIONAL = getattr(masking_utils, "bidirectional_mask_function", None)
_TWO_SIDED_WINDOW = getattr(masking_utils, "sliding_window_bidirectional_mask_function", None)
_CUTS_MASKS = "q_length" not in inspect.signature(masking_utils.sdpa_mask).parameters

_NEVER_SKIP = {"allow_is_causal_skip": False, "allow_is_bidirectional_skip": False}

# The pattern of each mask that was made for a tracer, and the count of writes to it at that time.
_traced_masks = WeakIdKeyDictionary()


def _is_same_rule(first: object, second: object) -> bool:
    """Whether two mask functions have the same code, and have captured the same values."""
    if isinstance(first, FunctionType) and isinstance(second, FunctionType):
        captured = (tuple(x.cell_contents for x in f.__closure__ or ()) for f in (first, second))
        return first.__code__ is second.__code__ and _is_same_rule(*captured)
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(_is_same_rule, first, second))
    return isinstance(first, int) and isinstance(second, int) and first == second


def _limits(rule: Callable[..., Any], size: int | None) -> tuple[int | None, int | None] | None:
    """A Pattern's `left` and `right` for a rule that looks only at the lag, or None for any other.

    `size` alone does not tell: it is also set for chunks, and for a window with an overlay.
    """
    if rule is masking_utils.causal_mask_function:
        return None, 0
    if rule is _BIDIRECTIONAL:
        return None, None
    if size is None or torch.compiler.is_dynamo_compiling():  # which cannot look into a closure
        return None
    if _is_same_rule(rule, masking_utils.sliding_window_causal_mask_function(size)):
        return size - 1, 0
    if _TWO_SIDED_WINDOW and _is_same_rule(rule, _TWO_SIDED_WINDOW(size)):
        return size, size
    return None


@cache
def _check_model(config_file: str) -> None:
    """transformers accepts any attention's name for an older model, which then runs its own."""
    module = sys.modules.get(config_file.replace(".configuration_", ".modeling_"))
    if module is None or not hasattr(module, "PreTrainedModel"):
        return
    if hasattr(module, "ALL_ATTENTION_FUNCTIONS") or hasattr(module, "AttentionInterface"):
        return
    for name, member in vars(module).items():
        if name.endswith("Attention") and getattr(member, "__module__", None) == module.__name__:
            raise invalid(name, "does not use AttentionInterface", 'load the model as "eager"')


@cache
def _is_eager_only(file: str) -> bool:
    """Whether a file of transformers' models has none that supports `sdpa`."""
    members = vars(sys.modules[file]).values() if file.startswith("transformers.models.") else ()
    own = [x for x in members if isinstance(x, type) and x.__module__ == file]
    return bool(own) and not any(getattr(x, "_supports_sdpa", False) for x in own)


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def means_its_is_causal(file: str) -> bool:
    """Whether the layers of a file set `is_causal` for an attention that reads it.

    `eager` does not read it. So where nothing else runs, it may be wrong, and in BridgeTower is.
    """
    return not _is_eager_only(file)


def _is_symbolic() -> bool:
    """Whether tensors may be without values, or their values must not steer the program."""
    return is_traced() or type(torch.empty(0)) is not torch.Tensor  # as under FakeTensorMode


def _first_query(request: dict[str, Any], traced: bool) -> int | None:
    """The position of the first query, or None if it cannot be read or the rest do not follow."""
    if "q_length" in request:
        first: Any = request.get("q_offset", 0)
        if isinstance(first, torch.Tensor):
            first = None if traced or first.numel() != 1 else int(first)
        return first  # type: ignore[no-any-return]
    if traced:
        return None
    positions: list[int] = request["cache_position"].tolist()
    first = positions[0] if positions else 0
    return first if positions == list(range(first, first + len(positions))) else None


def _padding(request: dict[str, Any], traced: bool) -> torch.Tensor | None:
    """A new (batch, 1, 1, n) tensor that is true for the keys that are no padding, or None."""
    given = request.get("attention_mask")
    if given is None:
        return None
    first, n = request.get("kv_offset", 0), request["kv_length"]
    row = given[: request["batch_size"], None, None, first : first + n]
    if not traced and row.shape[3] == n and row.all():
        return None
    # The slots of a static cache that lie beyond the given mask are empty.
    return torch.nn.functional.pad(row.bool(), (0, n - row.shape[3]))


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def _traced_mask(*fields: Any) -> torch.Tensor:
    """A plain tensor, whose pattern `mask_options` can look up. A compiler drops it if unread."""
    pattern = Pattern(*fields)
    mask = pattern.entries()
    if not mask.is_inference():  # Writes to such a tensor are not counted.
        _traced_masks[mask] = pattern, mask._version
    return mask


def make_mask(**request: Any) -> torch.Tensor:
    """The mask function of `AttentionMaskInterface`, with the arguments of `sdpa_mask`."""
    if not torch.compiler.is_dynamo_compiling():
        _check_model(type(request.get("config")).__module__)
    positions = request.get("cache_position")
    m = request["q_length"] if "q_length" in request else request["cache_position"].shape[0]
    device = request.get("device", "cpu") if positions is None else positions.device
    shape = (request["batch_size"], m, request["kv_length"], request.get("dtype", torch.float32))
    # A step with a static cache forbids the skipping of its mask. That one row is made ahead of a
    # forward pass that may be compiled, once for all steps, so it must be a plain tensor.
    skips = request.get("allow_is_causal_skip", True) or request.get("allow_is_bidirectional_skip")
    if torch.device(device).type != "cpu" or (not skips and m == 1):
        return masking_utils.eager_mask(**{**request, **_NEVER_SKIP})

    traced = _is_symbolic()
    limits = _limits(request["mask_function"], request.get("local_size"))
    first_query = _first_query(request, traced)
    fields: tuple[Any, ...]
    # jit.trace would fix an offset at its present value.
    if limits is None or first_query is None or torch.jit.is_tracing():
        fields = (*shape, 0, None, None, masking_utils.sdpa_mask(**{**request, **_NEVER_SKIP}))
    else:
        offset = first_query - request.get("kv_offset", 0)
        fields = (*shape, offset, *limits, _padding(request, traced))
    return _traced_mask(*fields) if traced else LazyMask.of(Pattern(*fields))


def without_laziness(mask: torch.Tensor | None, m: int, n: int) -> tuple[Any, Options]:
    """Splits a layer's mask into a plain tensor and options, of which at most one says anything."""
    if isinstance(mask, LazyMask):
        pattern = mask.contents.true_pattern()
        options = None if pattern is None else pattern.options(m, n)
        return (mask.contents.entries(), {}) if options is None else (None, options)
    return mask, {}


def mask_options(mask: torch.Tensor, m: int, n: int) -> Options:
    """The options for a mask that is a plain tensor."""
    pattern, writes = _traced_masks.get(mask, (None, 0))
    if pattern is not None and mask._version == writes:
        options: Options | None = pattern.options(m, n)
        if options is not None:
            return options
    if mask.shape[-1] == 1:
        mask = mask.expand(*mask.shape[:-1], n)
    elif _CUTS_MASKS and mask.ndim == 4:
        mask = mask[..., :n]
    return {"mask": mask} if mask.dtype == torch.bool else {"additive_mask": mask}


def as_in_pytorch(query: torch.Tensor, terms: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """A query and an additive mask on which the lowest number acts as it does in PyTorch."""
    extents = zip(terms.shape[-2::-1], query.shape[-2::-1], strict=False)
    fits = 2 <= terms.ndim <= 4 and all(ours == 1 or ours == theirs for ours, theirs in extents)
    if not (fits and terms.is_floating_point() and terms.numel()):
        return query, terms  # The attention says what is wrong, if anything is.
    lowest = torch.finfo(terms.dtype).min
    query = without_drowned_queries(query, terms, max(lowest, drowns_floats))
    # Beside a larger term, such a key has no weight. Under -inf it is not even read, which spares
    # the empty slots of a static cache. A mask of many rows is not worth copying for that.
    if terms.shape[-2] == 1:
        terms = terms.masked_fill(terms < terms.amax(-1, keepdim=True) + lowest / 2, -torch.inf)
    return query, terms


def check_packing(starts: torch.Tensor, mask: Any, batch: int, m: int) -> None:
    """Refuses `cu_seq_lens_q` if the queries on both sides of a sequence's start share a key.

    transformers masks packed sequences only if their position_ids restart and there is no cache.
    """
    inner = starts[1:-1].long().clamp(0, batch * m - 1)
    entry, row = inner // m, inner % m
    # A model may pass on starts that count other tokens, such as a text's to an image's layers.
    leaks = (row > 0) & (starts[-1] == batch * m)
    if mask is not None and mask.ndim == 4:
        mask = mask.expand(batch, -1, m, -1)
        rows = torch.stack([mask[entry, :, row - 1], mask[entry, :, row]])
        visible = rows if rows.dtype == torch.bool else rows.float().exp() > 0
        leaks &= visible.all(0).flatten(1).any(1)
    fact = "has sequences that the mask does not separate"
    rule = "give position_ids that restart, use_cache=False and no attention_mask"
    if _is_symbolic():
        torch._assert_async(~leaks.any(), f"fastrope: cu_seq_lens_q {fact}; {rule}")
    elif leaks.any():
        raise invalid("cu_seq_lens_q", fact, rule)

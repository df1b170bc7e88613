"""The keywords of the attention calls, and their way to the compiled module."""

import difflib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict

from . import _arrays, _core
from ._arrays import Array, integers
from ._checks import (
    INSTRUCTION_SETS,
    METHODS,
    InstructionSet,
    Method,
    byte_count,
    choice,
    flag,
    integer,
    real,
)
from ._errors import invalid, wrong_type
from ._pytorch import thread_count
from ._rotary import axes_of
from ._weights import LagBias


class Options(TypedDict, total=False):
    """The keywords of `rope_attention`, `plan_attention` and `rope_attention_backward`.

    Query i and key j are at the lag t = i + query_offset - j. Their logit is scaled, then
    soft-capped, then biased and masked. None stands for the default.

    causal: Keeps t >= 0.
    tolerance: The largest absolute error in any output entry. The default, 0, asks for exact.
    method: Forces "naive", "tiled", "fft", "low_rank" or "sparse".
    scale: By default 1 / sqrt(d).
    query_offset: By default n - m: the queries are the newest tokens.
    threads: By default PyTorch's count if it is loaded, else OMP_NUM_THREADS, else all cores.
    left_window: Keeps t <= left_window.
    right_window: Keeps t >= -right_window.
    mask: bool, (batch, heads, m, n), True where visible. The first three extents may be 1.
    additive_mask: The same shape, added to the logits. -inf hides a key.
    lag_bias: Added to the logits by head and lag.
    soft_cap: A logit x becomes soft_cap * tanh(x / soft_cap). 0 is no cap.
    sink_logits: One for each query head, which joins each row's sum and has no value.
    query_positions, key_positions: (tokens) or (batch, tokens). For a rope with several axes,
        (axes, tokens) or (axes, batch, tokens). They change the rotation, not the lags.
    keys_rotated: k has been through `rotate`, and q has not.
    key_lengths, query_lengths: One for each sequence. Later tokens are padding.
    query_starts, key_starts: Where each sequence of a packed batch starts, and the last one ends.
    page_table: (sequences, pages). k and v are then (pages, heads, tokens of a page, coordinates).
    value_bound: A promise that no entry of v is larger, which lets decoding drop faint keys.
    value_bounds: The same for each value, as `bound_values` gives it.
    memory_limit: The bytes that an expansion may take for a head. By default 4 GiB.
    progress: Called with the share done. If it returns False, the call raises Cancelled.
    instruction_set: Forces "portable", "avx2" or "avx512".
    """

    causal: bool | None
    tolerance: float | None
    method: Method | None
    scale: float | None
    query_offset: int | None
    threads: int | None
    left_window: int | None
    right_window: int | None
    mask: Array | None
    additive_mask: Array | None
    lag_bias: LagBias | None
    soft_cap: float | None
    sink_logits: Sequence[float] | Array | None
    query_positions: Sequence[int] | Array | None
    key_positions: Sequence[int] | Array | None
    keys_rotated: bool | None
    key_lengths: Sequence[int] | Array | None
    query_lengths: Sequence[int] | Array | None
    query_starts: Sequence[int] | Array | None
    key_starts: Sequence[int] | Array | None
    page_table: Sequence[Sequence[int]] | Array | None
    value_bound: float | None
    value_bounds: Array | None
    memory_limit: int | None
    progress: Callable[[float], bool | None] | None
    instruction_set: InstructionSet | None


Check = Callable[[str, Any], Any]

#: The options that are single numbers, each with its check and its type in an operator's schema.
SCALARS: dict[str, tuple[Check, str]] = {
    "causal": (flag, "bool"),
    "tolerance": (real, "float"),
    "method": (lambda name, value: choice(name, value, METHODS), "int"),
    "scale": (real, "float"),
    "query_offset": (integer, "SymInt"),
    "threads": (integer, "int"),
    "left_window": (integer, "SymInt"),
    "right_window": (integer, "SymInt"),
    "soft_cap": (real, "float"),
    "keys_rotated": (flag, "bool"),
    "value_bound": (real, "float"),
    "memory_limit": (byte_count, "int"),
    "instruction_set": (lambda name, value: choice(name, value, INSTRUCTION_SETS), "int"),
}
#: The options that are read in place, and those that are copied into a flat list.
VIEWS = ("mask", "additive_mask", "value_bounds")
LISTS = (
    "sink_logits",
    "query_positions",
    "key_positions",
    "key_lengths",
    "query_lengths",
    "query_starts",
    "key_starts",
    "page_table",
)


def check_other(name: str, value: Any) -> None:
    """For a keyword that is neither a number nor an array."""
    if name == "lag_bias":
        if value is not None and not isinstance(value, LagBias):
            raise wrong_type(name, value, "a LagBias")
    elif name == "progress":
        if value is not None and not callable(value):
            raise wrong_type(name, value, "a function of the share done")
    else:
        close = difflib.get_close_matches(name, Options.__annotations__, 1)
        hint = f"did you mean {close[0]!r}?" if close else "fastrope.Options lists them"
        raise TypeError(f"fastrope: there is no option {name!r}; {hint}")


def _flat_list(name: str, given: Mapping[str, Any], m: int, n: int, weights: Any) -> Any:
    value = given[name]
    if name == "sink_logits":
        return _arrays.numbers(name, value, 1).tolist()
    if name in ("query_positions", "key_positions"):
        keys = n if given.get("page_table") is None else None
        axes = axes_of(weights) if isinstance(weights, _core.Rotary) else 1
        return _arrays.per_token(name, value, m if name == "query_positions" else keys, axes)
    if name != "page_table":
        return integers(name, value)
    table = integers(name, value, 2, 2)
    lengths = given.get("key_lengths")
    if lengths is not None and len(table) != len(integers("key_lengths", lengths)):
        rule = f"it needs one for each of the {len(lengths)} key_lengths"
        raise invalid(name, f"has {len(table)} rows", rule)
    return table.ravel()


def to_native(
    given: Mapping[str, Any], q: Sequence[int], k: Sequence[int], weights: Any
) -> dict[str, Any]:
    """The dictionary that the compiled module takes, for these shapes and its own `weights`."""
    native: dict[str, Any] = {}
    for name, value in given.items():
        if name in SCALARS:
            if value is not None:
                native[name] = SCALARS[name][0](name, value)
        elif name in VIEWS:
            if value is not None:
                native[name] = _arrays.view(name, value, 1)
        elif name in LISTS:
            if value is not None:
                native[name] = _flat_list(name, given, q[-2], k[-2], weights)
                # To the C++ library, an empty list is one that was not given.
                if len(native[name]) == 0 and 0 not in q and 0 not in k:
                    raise invalid(name, "is empty", "it must have entries, or be None")
        else:
            check_other(name, value)
            if value is not None:
                native[name] = value._built if name == "lag_bias" else value
    native["threads"] = thread_count(native.get("threads"))
    return native

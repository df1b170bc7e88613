"""The keywords of the attention calls, and their way to the compiled module."""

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
    non_negative,
    real,
    traced_integer,
)
from ._errors import invalid, wrong_type
from ._hints import unknown_option
from ._tensors import causal_mask, is_causal_bias
from ._threads import threads_for
from ._weights import LagBias


class Tolerances(TypedDict, total=False):
    """The options that say how accurate a call must be. PyTorch's stand-ins take only these."""

    tolerance: float | None
    relative_tolerance: float | None


class Options(Tolerances, total=False):
    """The keywords of `rope_attention`, `plan_attention` and `rope_attention_backward`.

    Query i and key j are at the lag t = i + query_offset - j. Their logit is scaled, then
    soft-capped, then biased and masked. None stands for the default.

    causal: Keeps t >= 0.
    tolerance: The largest absolute error in any output entry. The default, 0, asks for exact.
    relative_tolerance: Adds this share of a head's largest |v| to the tolerance. 0.01 suits
        pretrained models.
    method: Forces "naive", "tiled", "fft", "low_rank", "sparse" or "quantized".
    scale: By default 1 / sqrt(d).
    query_offset: By default n - m: the queries are the newest tokens.
    threads: By default PyTorch's count if it is loaded, else OMP_NUM_THREADS, else all cores.
    left_window: Keeps t <= left_window.
    right_window: Keeps t >= -right_window.
    mask: bool, (batch, heads, m, n), True where visible. The first three extents may be 1.
    additive_mask: The same shape, added to the logits. -inf hides a key. Either mask may be
        PyTorch's CausalBias.
    lag_bias: Added to the logits by head and lag.
    soft_cap: A logit x becomes soft_cap * tanh(x / soft_cap). 0 is no cap.
    sink_logits: One for each query head, which joins each row's sum and has no value.
    query_positions, key_positions: (tokens) or (batch, tokens). For a rope with several axes,
        (axes, tokens) or (axes, batch, tokens). They change the rotation, not the lags.
    keys_rotated: k has been through `rotate`, and q has not.
    key_lengths, query_lengths: One for each sequence. Later tokens are padding. The queries are the
        newest of the keys that are left, so a right-padded batch needs both.
    query_starts, key_starts: Where each sequence of a packed batch starts, and the last one ends.
    page_table: (sequences, pages). k and v are then (pages, heads, tokens of a page, coordinates).
    value_bound: A promise that no entry of v is larger, which lets decoding drop faint keys.
    value_bounds: The same for each value, as `bound_values` gives it.
    memory_limit: The bytes that an expansion may take for a head. By default 4 GiB.
    progress: Called with the share done. If it returns False, the call raises Cancelled.
    instruction_set: Forces "portable", "avx2" or "avx512".
    """

    causal: bool | None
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
    "query_offset": (traced_integer, "SymInt"),
    "threads": (integer, "int"),
    "left_window": (traced_integer, "SymInt"),
    "right_window": (traced_integer, "SymInt"),
    "soft_cap": (real, "float"),
    "keys_rotated": (flag, "bool"),
    "value_bound": (real, "float"),
    "memory_limit": (byte_count, "int"),
    "instruction_set": (lambda name, value: choice(name, value, INSTRUCTION_SETS), "int"),
    "relative_tolerance": (real, "float"),
}
#: The numbers that may follow the lengths of a traced call.
LAGS = tuple(name for name, (_, kind) in SCALARS.items() if kind == "SymInt")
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
_TOLERANCES = tuple(Tolerances.__annotations__)
_NAMES = {*SCALARS, *VIEWS, *LISTS, "lag_bias", "progress"}
_MASKS = {"mask": _arrays.BOOLEAN_MASK, "additive_mask": _arrays.LONG_ROWS}


def checked(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that are not None, with all checks that need no look into an array.

    Every call makes these once, whether it then goes through the operator or not.
    """
    options: dict[str, Any] = {}
    for name, value in given.items():
        if name not in _NAMES:
            raise unknown_option(name, _NAMES)
        if value is None:
            continue
        if name in SCALARS:
            value = SCALARS[name][0](name, value)
        elif name in _MASKS and is_causal_bias(value):
            value = causal_mask(name, value)
        elif name == "lag_bias" and not isinstance(value, LagBias):
            raise wrong_type(name, value, "a LagBias")
        elif name == "progress" and not callable(value):
            raise wrong_type(name, value, "a function of the share done")
        options[name] = value
    return options


def checked_tolerances(given: Mapping[str, Any]) -> dict[str, float]:
    """With their ranges too, as a call that goes to PyTorch never reaches the library's checks."""
    for name in given:
        if name not in _TOLERANCES:
            known = " and ".join(map(repr, _TOLERANCES))
            raise TypeError(
                f"fastrope: there is no keyword {name!r} here; fastrope adds only {known}"
            )
    return {name: non_negative(name, value) for name, value in given.items() if value is not None}


def _flat_list(name: str, given: Mapping[str, Any], m: int, n: int, weights: Any) -> Any:
    value = given[name]
    if name == "sink_logits":
        return _arrays.numbers(name, value, 1).tolist()
    if name in ("query_positions", "key_positions"):
        keys = n if given.get("page_table") is None else None
        axes = weights.axes() if isinstance(weights, _core.Rotary) else 1
        return _arrays.per_token(name, value, m if name == "query_positions" else keys, axes)
    if name != "page_table":
        return integers(name, value)
    table = integers(name, value, 2, 2)
    lengths = given.get("key_lengths")
    if lengths is not None and len(table) != len(integers("key_lengths", lengths)):
        rule = f"it needs one for each of the {len(lengths)} key_lengths"
        raise invalid(name, f"has {len(table)} rows", rule)
    return table.ravel()


def to_native(options: Mapping[str, Any], q: Array, k: Array, weights: Any) -> dict[str, Any]:
    """What the compiled module takes for `checked` options, beside its own `weights`."""
    native = dict(options)
    for name, value in options.items():
        if name in VIEWS:
            native[name] = _arrays.view(name, value, 1, holds=_MASKS.get(name, _arrays.NUMBERS))
        elif name in LISTS:
            native[name] = _flat_list(name, options, q.shape[-2], k.shape[-2], weights)
            # To the C++ library, an empty list is one that was not given.
            if len(native[name]) == 0 and 0 not in q.shape and 0 not in k.shape:
                raise invalid(name, "is empty", "it must have entries, or be None")
        elif name in LAGS:
            native[name] = integer(name, value)
        elif isinstance(value, LagBias):
            native[name] = value._native()
    native["threads"] = threads_for(q, options.get("threads"))
    return native

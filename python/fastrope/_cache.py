"""Rotation alone, and the upkeep of a cache of keys and values. None of it has gradients."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import _arrays, _core
from ._arrays import Array, ArrayT, View
from ._checks import integer
from ._errors import invalid
from ._pytorch import thread_count, untraced
from ._q8 import Q8Array, cache_view, storage
from ._rotary import Rotary, axes_of, unwrap


def _turn(
    call: Callable[[View, View, _core.Rotary, Any, int], None],
    x: Any,
    rope: Rotary,
    amount: object,
    out: Any,
    threads: int,
) -> Any:
    source = cache_view("x", x)
    if out is None:
        out = _arrays.empty_heads(storage(x), storage(x).shape[-1])
        if isinstance(x, Q8Array):
            out = Q8Array(out)
    call(source, cache_view("out", out, written=True), unwrap(rope), amount, thread_count(threads))
    return out


def _for_each_token(name: str, values: Any, x_name: str, x: Any, rope: Rotary | None) -> Any:
    _, _, shape, _, _ = cache_view(x_name, x)
    return _arrays.per_token(name, values, shape[-2], 1 if rope is None else axes_of(unwrap(rope)))


@untraced
def rotate(
    x: ArrayT, rope: Rotary, first_position: int = 0, *, out: ArrayT | None = None, threads: int = 0
) -> ArrayT:
    """Turns token j of `x` to the position first_position + j, times the attention factor.

    `x` is (batch, heads, tokens, d), or lacks leading axes. `out` may be `x`, or of another dtype,
    and either may be a Q8Array. Attend to keys that have been turned with keys_rotated=True.
    """
    first = integer("first_position", first_position)
    turned: ArrayT = _turn(_core.rotate, x, rope, first, out, threads)
    return turned


@untraced
def rotate_at(
    x: ArrayT,
    rope: Rotary,
    positions: Sequence[int] | Array,
    *,
    out: ArrayT | None = None,
    threads: int = 0,
) -> ArrayT:
    """As `rotate`, at positions that are shaped as the option `key_positions` is."""
    listed = _for_each_token("positions", positions, "x", x, rope)
    turned: ArrayT = _turn(_core.rotate_at, x, rope, listed, out, threads)
    return turned


@untraced
def shift_rotated(
    x: ArrayT,
    rope: Rotary,
    distance: int | Sequence[int] | Array,
    *,
    out: ArrayT | None = None,
    threads: int = 0,
) -> ArrayT:
    """Moves tokens that `rope` has turned already, without a second attention factor.

    `distance` is one number for all, or is shaped as the positions of `rotate_at`.
    """
    moved: ArrayT
    if isinstance(distance, Sequence) or getattr(distance, "ndim", 0) > 0:
        listed = _for_each_token("distance", distance, "x", x, rope)
        moved = _turn(_core.shift_each, x, rope, listed, out, threads)
    else:
        moved = _turn(_core.shift_all, x, rope, integer("distance", distance), out, threads)
    return moved


@untraced
def write_to_cache(
    k: Array,
    v: Array | None,
    key_cache: Array | Q8Array,
    value_cache: Array | Q8Array | None,
    slots: Sequence[int] | Array,
    rope: Rotary,
    positions: Sequence[int] | Array | None = None,
    *,
    threads: int = 0,
) -> None:
    """Turns new keys, converts them and their values, and writes both to their slots.

    Args:
        k, v: (batch, heads, tokens, d or dv). Where the values are a part of the keys, pass None
            as `v` and as `value_cache`.
        key_cache, value_cache: (pages, heads, tokens of a page, d or dv). In a cache without
            pages, a batch entry counts as one page.
        slots: For each new token, page * tokens of a page + its place in the page. -1 skips it.
        positions: As for `rotate_at`. They may be left out if nothing rotates.

    If it raises, both caches are untouched.
    """
    if (v is None) != (value_cache is None):
        missing, other = ("v", "value_cache") if v is None else ("value_cache", "v")
        raise invalid(missing, "is None", f"{other} must then be None too")
    listed = np.zeros(0, np.int64)
    if positions is not None:
        listed = _for_each_token("positions", positions, "k", k, rope)
    _core.write_to_cache(
        cache_view("k", k),
        None if v is None else cache_view("v", v),
        cache_view("key_cache", key_cache, written=True),
        None if value_cache is None else cache_view("value_cache", value_cache, written=True),
        _for_each_token("slots", slots, "k", k, None),
        unwrap(rope),
        listed,
        thread_count(threads),
    )


@untraced
def bound_values(v: Array | Q8Array, *, out: Array | None = None) -> Array:
    """The largest magnitude in each value, rounded up, which the option `value_bounds` takes.

    For `v` of the shape (..., tokens, dv) it is (..., tokens, 1), in float32, or in float64 if `v`
    is. Call it on the new values of each step, and keep the results beside the cache.
    """
    values = cache_view("v", v)
    if out is None:
        dtype = "float64" if values[1] == _arrays.FLOAT64 else "float32"
        out = _arrays.empty(storage(v), (*v.shape[:-1], 1), dtype)
    _core.bound_values(values, _arrays.view("out", out, written=True))
    return out

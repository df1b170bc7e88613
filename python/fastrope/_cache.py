"""Rotation alone, and the upkeep of a cache of keys and values."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from . import _arrays, _core, _direct
from ._arrays import Array, ArrayT
from ._checks import traced_integer
from ._errors import invalid
from ._pytorch import is_tensor, untraced
from ._q8 import Q8Array, cache_view, storage
from ._rotary import Rotary, check_rope, unwrap
from ._threads import threads_for


def _turn(call: str, x: Any, rope: Rotary, amount: object, out: Any, threads: int) -> Any:
    """`call` is a key of `_direct.AMOUNTS`."""
    check_rope(rope)
    if out is None and is_tensor(x):
        import fastrope._autograd as autograd  # It imports torch.

        if autograd.needs_operator(x, amount):
            return autograd.turn(call, x, rope, amount, threads)
    return _turn_directly(call, x, rope, amount, out, threads)


@untraced
def _turn_directly(call: str, x: Any, rope: Rotary, *rest: Any) -> Any:
    return _direct.turn(call, x, rope._native(), *rest)


def rotate(
    x: ArrayT, rope: Rotary, first_position: int = 0, *, out: ArrayT | None = None, threads: int = 0
) -> ArrayT:
    """Turns token j of `x` to the position first_position + j, times the attention factor.

    `x` is (batch, heads, tokens, d), or lacks leading axes. `out` may be `x`, or of another dtype,
    and either may be a Q8Array. Attend to keys that have been turned with keys_rotated=True.
    Autograd reaches `x`, unless there is an `out`.
    """
    first = traced_integer("first_position", first_position)
    turned: ArrayT = _turn("rotate", x, rope, first, out, threads)
    return turned


def rotate_at(
    x: ArrayT,
    rope: Rotary,
    positions: Sequence[int] | Array,
    *,
    out: ArrayT | None = None,
    threads: int = 0,
) -> ArrayT:
    """As `rotate`, at positions that are shaped as the option `key_positions` is."""
    turned: ArrayT = _turn("rotate_at", x, rope, positions, out, threads)
    return turned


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
    dimensions = 0 if isinstance(distance, int) else getattr(distance, "ndim", 0)
    if isinstance(distance, Sequence) or dimensions > 0:
        moved = _turn("shift_each", x, rope, distance, out, threads)
    else:
        moved = _turn("shift_all", x, rope, traced_integer("distance", distance), out, threads)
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
    keys, built = cache_view("k", k), unwrap(rope)
    listed = np.zeros(0, np.int64)
    if positions is not None:
        listed = _arrays.per_token("positions", positions, k.shape[-2], built.axes())
    _core.write_to_cache(
        keys,
        None if v is None else cache_view("v", v),
        cache_view("key_cache", key_cache, written=True),
        None if value_cache is None else cache_view("value_cache", value_cache, written=True),
        _arrays.per_token("slots", slots, k.shape[-2]),
        built,
        listed,
        threads_for(storage(k), threads),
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
    _core.bound_values(values, _arrays.view("out", out, written=True, holds=_arrays.CACHE))
    return out

"""The operator torch.ops.fastrope.turn, which is behind rotate, rotate_at and shift_rotated."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _arrays, _core, _direct, _recipe
from ._errors import InvalidArgument
from ._registration import below_autograd, register, save, saved

_TYPES = {
    "x": "Tensor",
    "call": "str",  # a key of _direct.AMOUNTS
    "rope": "str",
    "amount": "SymInt",
    "amounts": "Tensor?",  # takes the place of `amount`
    "threads": "int",
    "order": "int",  # of the derivative, which is 0 for the rotation itself
}


@functools.lru_cache(maxsize=64)
def _transposed(recipe: str) -> _core.Rotary:
    """The rope that turns the other way, with the same attention factor."""
    maker, pairing, _, frequencies, *rest = _recipe.parse(recipe)
    built: _core.Rotary = _recipe.make((maker, pairing, 0, [-f for f in frequencies], *rest))
    return built


def _kernel(given: dict[str, Any]) -> Any:
    x, order = given["x"], given["order"]
    rope = _transposed(given["rope"]) if order % 2 else _recipe.build(given["rope"], None)
    amount = given["amount"] if given["amounts"] is None else given["amounts"]

    def turned(tokens: Any) -> Any:
        return _direct.turn(given["call"], tokens, rope, amount, None, given["threads"])

    try:
        return turned(x)
    except InvalidArgument:
        if order == 0:
            raise
    # A gradient passes an overflow on, as a loss scaler expects. Scaled down, none can overflow.
    factor = 2.0**600 if x.dtype is torch.float64 else 1.0
    wide = _arrays.numbers("x", x, x.ndim) / factor
    spoilt = ~np.isfinite(wide).all(-1)
    wide[spoilt] = 0
    wide = turned(wide)
    wide[spoilt] = np.nan
    return _shapes(given).copy_(torch.from_numpy(wide) * factor)


def _shapes(given: dict[str, Any]) -> Any:
    return _arrays.empty_heads(given["x"], given["x"].shape[-1])


class Turn(torch.autograd.Function):  # type: ignore[misc, unused-ignore]
    """A rotation is linear, so its derivative is its transpose."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, *rest: Any) -> Any:
        save(ctx, *rest)
        return below_autograd(turn, (x, *rest))

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        *same, order = saved(ctx)
        return turn(upstream, *same, order + 1), *(None,) * (len(_TYPES) - 1)


turn = register("turn", _TYPES, 1, _kernel, _shapes, Turn, ["x"])

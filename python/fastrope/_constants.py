"""Lets compiled code make ropes, weights and biases, by computing their numbers while it is traced.

torch.compile runs the marked functions once, and keeps their results as constants. A fallback to
PyTorch is noted in that way too, as a graph cannot hold a warning.
"""

import math
import operator
from typing import Any

import torch

from . import _fallback, _recipe, _rotary
from ._errors import Error


def fixed(value: Any) -> Any:
    """Has torch.compile fix every number in nested lists, and compile again if one changes."""
    if isinstance(value, (list, tuple)):
        parts = [fixed(part) for part in value]
        return parts if isinstance(value, list) else tuple(parts)
    if isinstance(value, float):
        return math.ldexp(value, 0)  # The same number, by a function that takes no symbol.
    if isinstance(value, int) and not isinstance(value, bool):
        return operator.index(value)
    return value


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator, unused-ignore]
def recipe_of(parts: tuple[Any, ...]) -> str:
    return repr(parts)


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator, unused-ignore]
def rope_fields(maker: str, source: str | None, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """Empty if the arguments are refused, as torch.compile would call that an error of its own."""
    built = None if source is None else _recipe.build(source, None)
    try:
        return _rotary.run_maker(maker, built, arguments).fields()
    except Error:
        return ()


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator, unused-ignore]
def note_fallback(reason: str) -> bool:
    _fallback.note(reason)
    return True

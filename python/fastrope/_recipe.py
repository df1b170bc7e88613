"""Weights and biases as a line of text and at most one array, from which they can be built again.

That is what they pickle as, and how they pass through a PyTorch operator, which takes no objects.
Pickles outlive releases, so a recipe that was once written must keep its meaning.
"""

import ast
import functools
from typing import Any

from . import _arrays, _core
from ._arrays import Array
from ._pytorch import in_dynamo, is_tensor


def _rotary(
    pairing: int,
    base: float,
    frequencies: list[float],
    attention_factor: float,
    first_coordinate: int,
    axes: int,
    pair_axes: list[int],
) -> _core.Rotary:
    if base > 0:
        rope = _core.rotary(2 * len(frequencies), pairing, base)
    else:
        rope = _core.from_frequencies(frequencies, pairing, attention_factor)
    rope = rope.starting_at(first_coordinate)
    return rope.with_axes(axes, pair_axes) if axes > 1 else rope


_MAKERS: dict[str, Any] = {
    "rotary": _rotary,
    "relative_weights": _core.relative_weights,
    "rotary_weights": _core.rotary_weights,
    "rerope_weights": _core.rerope_weights,
    "leaky_rerope_weights": _core.leaky_rerope_weights,
    "xpos_weights": _core.xpos_weights,
    "lag_bias": _core.lag_bias,
    "on_grid": _core.on_grid,
    "alibi": _core.alibi,
    "alibi_with_slopes": _core.alibi_with_slopes,
    "t5": _core.t5,
}


def _written(parts: tuple[Any, ...]) -> str:
    if not in_dynamo():
        return repr(parts)
    import fastrope._constants as constants  # It imports torch.

    recipe: str = constants.recipe_of(constants.fixed(parts))
    return recipe


@functools.lru_cache(maxsize=64)
def parse(recipe: str) -> tuple[Any, ...]:
    """A recipe is the repr of (maker, *arguments). An argument that is text is a recipe itself."""
    return tuple(ast.literal_eval(recipe))


def make(parts: tuple[Any, ...], table: Array | None = None) -> Any:
    maker, *given = parts
    arguments = [build(part, None) if isinstance(part, str) else part for part in given]
    if table is not None:
        arguments.append(_arrays.numbers("table", table, 2))
    return _MAKERS[maker](*arguments)


_recent_ropes = functools.lru_cache(maxsize=64)(lambda recipe: make(parse(recipe)))
# Few, since each may have built a table as long as the context.
_recent_ready_made = functools.lru_cache(maxsize=2)(lambda recipe: make(parse(recipe)))


def build(recipe: str, table: Array | None) -> Any:
    """The compiled module's object."""
    parts = parse(recipe)
    if table is not None:
        return make(parts, table)
    return _recent_ropes(recipe) if parts[0] == "rotary" else _recent_ready_made(recipe)


class FromRecipe:
    """The base of Rotary, RelativeWeights and LagBias."""

    _recipe: str
    _table: Array | None
    # None if the table is a tensor, which may change between calls, or if this was made in compiled
    # code, which cannot hold the compiled module's objects.
    _built: Any

    def _set(self, parts: tuple[Any, ...], table: Array | None = None, built: Any = None) -> None:
        if built is None and not is_tensor(table) and not in_dynamo():
            built = make(parts, table)
        self._recipe, self._table, self._built = _written(parts), table, built

    def _native(self) -> Any:
        return build(self._recipe, self._table) if self._built is None else self._built

    def __getstate__(self) -> tuple[str, Array | None]:
        return self._recipe, self._table

    def __setstate__(self, state: tuple[str, Array | None]) -> None:
        self._set(parse(state[0]), state[1])

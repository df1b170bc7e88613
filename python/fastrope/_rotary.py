"""Rotary position embedding: which coordinates pair up, and how fast each pair turns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from . import _core
from ._arrays import Array, listed
from ._checks import PAIRINGS, Pairing, choice, integer, real
from ._errors import wrong_type
from ._pytorch import in_dynamo, untraced
from ._recipe import FromRecipe

#: The pairing, base, frequencies, attention factor, first coordinate, axes and each pair's axis.
_Fields = tuple[int, float, list[float], float, int, int, list[int]]


class Rotary(FromRecipe):
    """Turns pair p of the token at position s by s * frequencies[p].

    The first `size` coordinates rotate, pair p with the frequency base ** (-2p / size), and the
    others pass through. Pair p is (2p, 2p + 1) if `pairing` is "interleaved", and
    (p, p + size / 2) if it is "half_split", as in transformers.

    A Rotary is immutable. Making one fills tables, so keep it between calls.
    """

    def __init__(self, size: int, pairing: Pairing, base: float = 10000.0) -> None:
        pairs = choice("pairing", pairing, PAIRINGS)
        arguments = integer("size", size), pairs, real("base", base)
        self._adopt(*_fields_and_built("rotary", None, *arguments))

    @staticmethod
    def from_frequencies(
        frequencies: Sequence[float] | Array, pairing: Pairing, attention_factor: float = 1.0
    ) -> Rotary:
        """One frequency for each pair, in radians per position.

        `attention_factor` multiplies the rotating coordinates of queries and of keys.
        """
        given = listed("frequencies", frequencies, real)
        pairs = choice("pairing", pairing, PAIRINGS)
        factor = real("attention_factor", attention_factor)
        return make_rope("from_frequencies", None, given, pairs, factor)

    @staticmethod
    def none() -> Rotary:
        """Plain attention: no coordinate rotates."""
        return _NO_ROTATION

    def starting_at(self, first: int) -> Rotary:
        """The same rope on the coordinates from `first` on, as in DeepSeek's latent attention."""
        return make_rope("starting_at", self, integer("first", first))

    def with_axes(self, count: int, axis_of_pair: Sequence[int] | Array) -> Rotary:
        """The same rope for tokens with a position on each of `count` axes."""
        axes = listed("axis_of_pair", axis_of_pair, integer)
        return make_rope("with_axes", self, integer("count", count), axes)

    @property
    def size(self) -> int:
        """How many coordinates rotate."""
        return 2 * len(self._frequencies)

    @property
    def pairing(self) -> Pairing:
        """Which coordinates make a pair."""
        return PAIRINGS[self._pairing]

    @property
    def base(self) -> float:
        """The base of the frequencies, or 0 if they were supplied or scaled."""
        return self._base

    @property
    def frequencies(self) -> tuple[float, ...]:
        """Of each pair, in radians per position."""
        return tuple(self._frequencies)

    @property
    def attention_factor(self) -> float:
        """Multiplies the rotating coordinates of queries and of keys."""
        return self._factor

    @property
    def first_coordinate(self) -> int:
        """The first that rotates."""
        return self._first

    @property
    def axes(self) -> int:
        """How many positions a token has."""
        return self._axes

    @property
    def pair_axes(self) -> tuple[int, ...]:
        """The axis of each pair."""
        return tuple(self._pair_axes)

    def __eq__(self, other: object) -> bool:
        return self._recipe == other._recipe if isinstance(other, Rotary) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._recipe)

    def __repr__(self) -> str:
        if self.base > 0:
            text = f"Rotary({self.size}, {self.pairing!r}, base={self.base})"
        else:
            text = f"Rotary.from_frequencies({self._frequencies}, {self.pairing!r}, {self._factor})"
        if self.first_coordinate > 0:
            text += f".starting_at({self.first_coordinate})"
        if self.axes > 1:
            text += f".with_axes({self.axes}, {self._pair_axes})"
        return text

    def __setstate__(self, state: tuple[str, Any]) -> None:
        super().__setstate__(state)
        self._adopt(self._built.fields(), self._built)

    def _adopt(self, fields: _Fields, built: _core.Rotary | None) -> None:
        self._set(("rotary", *fields), built=built)
        self._pairing, self._base, self._frequencies, self._factor = fields[:4]
        self._first, self._axes, self._pair_axes = fields[4:]


def run_maker(maker: str, source: _core.Rotary | None, arguments: Sequence[Any]) -> _core.Rotary:
    """`maker` names a function of the compiled module, or a method of its Rotary."""
    function = getattr(_core, maker, None) or getattr(_core.Rotary, maker)
    built: _core.Rotary = function(*arguments) if source is None else function(source, *arguments)
    return built


def _fields_and_built(maker: str, source: Rotary | None, *arguments: Any) -> tuple[Any, Any]:
    if in_dynamo():
        import fastrope._constants as constants  # It imports torch.

        recipe = None if source is None else source._recipe
        fields = constants.rope_fields(maker, recipe, constants.fixed(arguments))
        if len(fields) > 0:
            return fields, None
    return _build(maker, source, arguments)


@untraced
def _build(maker: str, source: Rotary | None, arguments: Sequence[Any]) -> tuple[Any, Any]:
    built = run_maker(maker, None if source is None else source._native(), arguments)
    return built.fields(), built


def make_rope(maker: str, source: Rotary | None, *arguments: Any) -> Rotary:
    """The rope that `maker` makes of `source`, if it takes one, and of some checked numbers."""
    rope = object.__new__(Rotary)
    rope._adopt(*_fields_and_built(maker, source, *arguments))
    return rope


def check_rope(rope: Rotary) -> Rotary:
    if not isinstance(rope, Rotary):
        raise wrong_type("rope", rope, "a Rotary")
    return rope


def unwrap(rope: Rotary) -> _core.Rotary:
    built: _core.Rotary = check_rope(rope)._native()
    return built


def with_sections(rope: Rotary, sections: Sequence[int]) -> Rotary:
    """Qwen2-VL's M-RoPE: the first sections[0] pairs take axis 0, the next ones axis 1, etc."""
    return make_rope("with_sections", check_rope(rope), listed("sections", sections, integer))


def with_interleaved_sections(rope: Rotary, sections: Sequence[int]) -> Rotary:
    """Qwen3-VL's M-RoPE: the axes take pairs in turn, and axis 0 takes what is left."""
    sizes = listed("sections", sections, integer)
    return make_rope("with_interleaved_sections", check_rope(rope), sizes)


def axial_rotary(size: int, pairing: Pairing, axes: int, base: float = 10000.0) -> Rotary:
    """RoPE for images, video or point clouds: an equal section of the pairs for each axis."""
    pairs = choice("pairing", pairing, PAIRINGS)
    arguments = integer("size", size), pairs, integer("axes", axes), real("base", base)
    return make_rope("axial_rotary", None, *arguments)


_NO_ROTATION = Rotary.from_frequencies([], "half_split")

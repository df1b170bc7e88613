"""Rotary position embedding: which coordinates pair up, and how fast each pair turns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from . import _core
from ._arrays import Array, integers, numbers
from ._checks import PAIRINGS, Pairing, choice, integer, real
from ._errors import wrong_type
from ._recipe import FromRecipe


class Rotary(FromRecipe):
    """Turns pair p of the token at position s by s * frequencies[p].

    The first `size` coordinates rotate, pair p with the frequency base ** (-2p / size), and the
    others pass through. Pair p is (2p, 2p + 1) if `pairing` is "interleaved", and
    (p, p + size / 2) if it is "half_split", as in transformers.

    A Rotary is immutable. Making one fills tables, so keep it between calls.
    """

    def __init__(self, size: int, pairing: Pairing, base: float = 10000.0) -> None:
        pairs = choice("pairing", pairing, PAIRINGS)
        self._adopt(_core.rotary(integer("size", size), pairs, real("base", base)))

    @staticmethod
    def from_frequencies(
        frequencies: Sequence[float] | Array, pairing: Pairing, attention_factor: float = 1.0
    ) -> Rotary:
        """One frequency for each pair, in radians per position.

        `attention_factor` multiplies the rotating coordinates of queries and of keys.
        """
        listed = numbers("frequencies", frequencies, 1).tolist()
        pairs = choice("pairing", pairing, PAIRINGS)
        factor = real("attention_factor", attention_factor)
        return wrap(_core.from_frequencies(listed, pairs, factor))

    @staticmethod
    def none() -> Rotary:
        """Plain attention: no coordinate rotates."""
        return Rotary.from_frequencies([], "half_split")

    def starting_at(self, first: int) -> Rotary:
        """The same rope on the coordinates from `first` on, as in DeepSeek's latent attention."""
        return wrap(self._built.starting_at(integer("first", first)))

    def with_axes(self, count: int, axis_of_pair: Sequence[int] | Array) -> Rotary:
        """The same rope for tokens with a position on each of `count` axes."""
        listed = integers("axis_of_pair", axis_of_pair).tolist()
        return wrap(self._built.with_axes(integer("count", count), listed))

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
        self._adopt(self._built)

    def _adopt(self, built: _core.Rotary) -> None:
        fields = built.fields()
        self._set(("rotary", *fields), built=built)
        self._pairing, self._base, self._frequencies, self._factor = fields[:4]
        self._first, self._axes, self._pair_axes = fields[4:]


def wrap(built: _core.Rotary) -> Rotary:
    rope = Rotary.__new__(Rotary)
    rope._adopt(built)
    return rope


def axes_of(rope: _core.Rotary) -> int:
    axes: int = rope.fields()[-2]
    return axes


def unwrap(rope: Rotary) -> _core.Rotary:
    if not isinstance(rope, Rotary):
        raise wrong_type("rope", rope, "a Rotary")
    built: _core.Rotary = rope._built
    return built


def with_sections(rope: Rotary, sections: Sequence[int]) -> Rotary:
    """Qwen2-VL's M-RoPE: the first sections[0] pairs take axis 0, the next ones axis 1, etc."""
    return wrap(unwrap(rope).with_sections(integers("sections", sections).tolist()))


def with_interleaved_sections(rope: Rotary, sections: Sequence[int]) -> Rotary:
    """Qwen3-VL's M-RoPE: the axes take pairs in turn, and axis 0 takes what is left."""
    return wrap(unwrap(rope).with_interleaved_sections(integers("sections", sections).tolist()))


def axial_rotary(size: int, pairing: Pairing, axes: int, base: float = 10000.0) -> Rotary:
    """RoPE for images, video or point clouds: an equal section of the pairs for each axis."""
    pairs = choice("pairing", pairing, PAIRINGS)
    return wrap(
        _core.axial_rotary(integer("size", size), pairs, integer("axes", axes), real("base", base))
    )

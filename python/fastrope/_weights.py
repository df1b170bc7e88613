"""What depends on the lag between a query and a key: general weights, and biases on the logits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

from . import _arrays, _recipe
from ._arrays import Array, integers, listed, numbers
from ._checks import flag, integer, real
from ._errors import invalid, wrong_type
from ._pytorch import is_tensor, is_traced, no_grad, untraced
from ._recipe import FromRecipe
from ._rotary import Rotary, check_rope
from ._tensors import is_causal_bias

_Made = TypeVar("_Made", bound=FromRecipe)


def _made(kind: type[_Made], parts: tuple[Any, ...], table: Array | None = None) -> _Made:
    made = object.__new__(kind)
    made._set(parts, table)
    return made


@untraced
def _copied(name: str, table: Array) -> Array:
    return numbers(name, table, 2)


class RelativeWeights(FromRecipe):
    """One sparse d x d matrix W_t for each lag t, which gives the logit scale * q @ W_t @ k.

    table[r, s] is the entry support[s] = (query coordinate, key coordinate) of the matrix at the
    lag first_lag + r. A lag that a call needs and the table lacks is an error.

    A table that is a tensor is kept, not copied. Each call reads and checks its present values, and
    autograd gives it a gradient, so it may be a module's parameter. Any other table is copied.
    """

    def __init__(
        self, d: int, support: Sequence[tuple[int, int]] | Array, first_lag: int, table: Array
    ) -> None:
        places = _pairs(support)
        if is_tensor(table):
            _arrays.check_axes("table", table, 2, 2)
        else:
            table = _copied("table", table)
        parts = ("relative_weights", integer("d", d), places, integer("first_lag", first_lag))
        self._set(parts, table)

    @property
    def dimension(self) -> int:
        """The number of coordinates, d."""
        return int(self._parts()[1 if self._table is not None else 2])

    @property
    def support(self) -> list[tuple[int, int]]:
        """The places where W_t may be non-zero."""
        return list(self._parts()[2] if self._table is not None else self._native().support())

    @property
    def first_lag(self) -> int:
        """That of the table's first row."""
        return int(self._parts()[3])

    @property
    def last_lag(self) -> int:
        """That of the table's last row."""
        if self._table is None:
            return int(self._parts()[4])
        return self.first_lag + len(self._table) - 1

    @property
    def table(self) -> Array:
        """The tensor that was given, or else a read-only float64 array.

        Ready-made weights build theirs when it is first asked for.
        """
        if is_tensor(self._table):
            return self._table
        table = self._native().table()
        table.flags.writeable = False
        return table

    def __repr__(self) -> str:
        return f"<RelativeWeights d={self.dimension}, lags {self.first_lag} to {self.last_lag}>"

    def _parts(self) -> tuple[Any, ...]:
        return _recipe.parse(self._recipe)


def _pairs(support: Any) -> list[tuple[int, int]]:
    # Lists go without NumPy, so that torch.compile can trace them.
    if not isinstance(support, (list, tuple)):
        support = _read_support(support)
    for at, place in enumerate(support):
        if not hasattr(place, "__len__") or len(place) != 2:
            raise invalid(f"support[{at}]", f"is {place!r}", "it must be a pair of coordinates")
    return [(integer("support", a), integer("support", b)) for a, b in support]


@untraced
def _read_support(support: Any) -> Any:
    return integers("support", support, 2, 2).tolist()


def _ready_made(
    maker: str, rope: Rotary, d: int, first_lag: int, last_lag: int, *parameters: float
) -> RelativeWeights:
    check_rope(rope)
    sizes = integer("d", d), integer("first_lag", first_lag), integer("last_lag", last_lag)
    return _made(RelativeWeights, (maker, rope._recipe, *sizes, *parameters))


def rotary_weights(rope: Rotary, d: int, first_lag: int, last_lag: int) -> RelativeWeights:
    """Plain RoPE as a table, for heads of d coordinates."""
    return _ready_made("rotary_weights", rope, d, first_lag, last_lag)


def rerope_weights(
    rope: Rotary, d: int, first_lag: int, last_lag: int, window: int
) -> RelativeWeights:
    """ReRoPE: RoPE at the lag clamped to [-window, window]."""
    return _ready_made("rerope_weights", rope, d, first_lag, last_lag, integer("window", window))


def leaky_rerope_weights(
    rope: Rotary, d: int, first_lag: int, last_lag: int, window: int, factor: float
) -> RelativeWeights:
    """Leaky ReRoPE: beyond the window, the lag grows `factor` times slower."""
    parameters = integer("window", window), real("factor", factor)
    return _ready_made("leaky_rerope_weights", rope, d, first_lag, last_lag, *parameters)


def xpos_weights(
    rope: Rotary,
    d: int,
    first_lag: int,
    last_lag: int,
    scale_base: float = 512.0,
    gamma: float = 0.4,
) -> RelativeWeights:
    """xPos: RoPE whose pairs shrink with the lag. It is meant for causal attention."""
    parameters = real("scale_base", scale_base), real("gamma", gamma)
    return _ready_made("xpos_weights", rope, d, first_lag, last_lag, *parameters)


Weights = Rotary | RelativeWeights


def check_weights(weights: object) -> None:
    if not isinstance(weights, (Rotary, RelativeWeights)):
        wanted = "a Rotary or a RelativeWeights; Rotary.none() is plain attention"
        raise wrong_type("weights", weights, wanted)


def _bias_table(table: Array) -> Array:
    # A CausalBias is refused when it is copied. In PyTorch 2.6 it has no `requires_grad` to ask.
    if not is_tensor(table) or is_causal_bias(table) or not (table.requires_grad or is_traced()):
        return _copied("table", table)
    _arrays.check_axes("table", table, 2, 2)
    return table if table.requires_grad else table.clone()  # A tracer can follow this copy.


class LagBias(FromRecipe):
    """A bias on the logits: table[r, h] is that of head h at the lag first_lag + r.

    A bias with one head serves every head.

    Here and in `on_grid`, a table that is a tensor and requires a gradient is kept, not copied.
    Each call reads and checks its present values, and autograd gives it a gradient, so it may be a
    module's parameter or be computed from some. Any other table is copied.
    """

    def __init__(self, first_lag: int, table: Array) -> None:
        self._set(("lag_bias", integer("first_lag", first_lag)), _bias_table(table))

    @staticmethod
    def on_grid(extents: Sequence[int] | Array, table: Array) -> LagBias:
        """A bias for queries and keys that are both the cells of a grid, in row-major order.

        Args:
            extents: The number of cells on each of one to three axes.
            table: A column for each head, and a row for each offset, query minus key. The offsets
                are in row-major order too, and run from 1 - extent to extent - 1 on each axis.
                That is the layout of Swin's `relative_position_bias_table`.
        """
        return _made(LagBias, ("on_grid", listed("extents", extents, integer)), _bias_table(table))

    @staticmethod
    def alibi(heads: int) -> LagBias:
        """ALiBi with the slopes of its paper, as BLOOM has them."""
        return _made(LagBias, ("alibi", integer("heads", heads)))

    @staticmethod
    def alibi_with_slopes(slopes: Sequence[float] | Array) -> LagBias:
        """ALiBi: -slopes[h] * abs(lag)."""
        return _made(LagBias, ("alibi_with_slopes", listed("slopes", slopes, real)))

    @staticmethod
    def t5(buckets: Array, bidirectional: bool, max_distance: int = 128) -> LagBias:
        """T5's: buckets[b, h] is the bias of bucket b and head h."""
        parts = ("t5", flag("bidirectional", bidirectional), integer("max_distance", max_distance))
        return _made(LagBias, parts, _copied("buckets", buckets))

    @untraced
    def __call__(self, head: int, lag: int) -> float:
        """The bias of a head at a lag. On a grid, a lag is a row of the table less its middle."""
        with no_grad():
            return float(self._native().at(integer("head", head), integer("lag", lag)))

"""PyTorch attention layers whose logits are bounded, so that the expansions can compute them."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from fastrope import LagBias, Rotary, rope_attention
from fastrope._checks import flag, integer, non_negative, real
from fastrope._errors import invalid, wrong_type
from fastrope._pytorch import check_version

check_version()

__all__ = ["BoundedAttention", "GridAttention"]

_LARGEST_LOGIT_BOUND = 16  # No expansion covers more.
_MOST_AXES = 3
_OFFSETS_AT_ONCE = 2**14  # Limits the memory of the bias network's hidden units on a large grid.


class _BoundedHeads(torch.nn.Module):  # type: ignore[misc, unused-ignore]
    """What the layers share: the projections, and attention on bounded queries, keys and values."""

    def __init__(
        self,
        width: int,
        heads: int,
        head_size: int,
        value_size: int,
        logit_bound: float,
        tolerance: float,
    ) -> None:
        super().__init__()
        _check_sizes(width=width, heads=heads, head_size=head_size, value_size=value_size)
        non_negative("tolerance", tolerance)
        if not 0 < real("logit_bound", logit_bound) <= _LARGEST_LOGIT_BOUND:
            raise invalid(
                "logit_bound", f"is {logit_bound}", f"it must be in (0, {_LARGEST_LOGIT_BOUND}]"
            )
        self.heads = heads
        self.logit_bound = logit_bound
        self.tolerance = tolerance
        self.query = torch.nn.Linear(width, heads * head_size, bias=False)
        self.key = torch.nn.Linear(width, heads * head_size, bias=False)
        self.value = torch.nn.Linear(width, heads * value_size, bias=False)
        self.output = torch.nn.Linear(heads * value_size, width, bias=False)

    def _split_heads(self, x: torch.Tensor) -> tuple[torch.Tensor, ...]:
        """The queries, keys and values of x, each as (..., heads, tokens, coordinates)."""
        return tuple(
            projection(x).unflatten(-1, (self.heads, -1)).transpose(-3, -2)
            for projection in (self.query, self.key, self.value)
        )

    def _attend_bounded(
        self, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, rope: Rotary, **options: Any
    ) -> torch.Tensor:
        return rope_attention(
            _unit_length(q),
            _unit_length(k),
            v.tanh(),
            rope,
            scale=self.logit_bound,
            tolerance=self.tolerance,
            **options,
        )

    def _join_heads(self, y: torch.Tensor) -> torch.Tensor:
        return self.output(y.transpose(-3, -2).flatten(-2))

    def extra_repr(self) -> str:
        return f"heads={self.heads}, logit_bound={self.logit_bound}, tolerance={self.tolerance}"


class BoundedAttention(_BoundedHeads):
    """Multi-head self-attention that takes almost linear time on long sequences.

    Queries and keys are scaled to length 1, so that a logit is `logit_bound` times a cosine, and
    values pass through tanh. Whatever the weights, `head_size`, `logit_bound` and `tolerance` then
    limit the size of the expansion that is needed. Sequences on which it would cost more than
    exact attention are computed exactly; docs/training.md has a table of the sizes that pay. The
    price is that no key can weigh more than exp(2 * logit_bound) times another.

    Args:
        width: Coordinates of a token in the input and the output.
        heads: The number of heads.
        rope: How queries and keys turn. `Rotary.none()` leaves positions out.
        head_size: Coordinates of a head's queries and keys. The cost grows steeply with it.
        value_size: Coordinates of a head's values. The cost grows linearly with it.
        logit_bound: No logit is larger than this in size.
        tolerance: The largest error in a head's output, whose entries lie in [-1, 1]. 0 asks for
            exact attention. The attribute may be changed between calls.
        causal: Whether a token sees no later one.

    Raises:
        InvalidArgument: If an argument breaks its rule.
    """

    def __init__(
        self,
        width: int,
        heads: int,
        rope: Rotary,
        *,
        head_size: int = 8,
        value_size: int = 8,
        logit_bound: float = 2.0,
        tolerance: float = 1e-2,
        causal: bool = True,
    ) -> None:
        super().__init__(width, heads, head_size, value_size, logit_bound, tolerance)
        _check_rope(rope, head_size)
        flag("causal", causal)
        self.rope = rope
        self.causal = causal

    def forward(self, x: torch.Tensor, *, mask: torch.Tensor | None = None) -> torch.Tensor:
        """Maps (batch, tokens, width) or (tokens, width) to the same shape.

        `mask` is boolean, has the shape of x without its last axis, and is False at padding,
        which no token then sees.
        """
        width = self.query.in_features
        if not isinstance(x, torch.Tensor):
            raise wrong_type("x", x, "a tensor")
        if x.dim() not in (2, 3) or x.shape[-1] != width:
            rule = f"it must be (batch, tokens, {width}) or (tokens, {width})"
            raise invalid("x", f"has the shape {tuple(x.shape)}", rule)
        if mask is not None:
            if not isinstance(mask, torch.Tensor):
                raise wrong_type("mask", mask, "a tensor")
            if mask.shape != x.shape[:-1]:
                rule = f"it must be {tuple(x.shape[:-1])}"
                raise invalid("mask", f"has the shape {tuple(mask.shape)}", rule)
            mask = mask[..., None, None, :]
        q, k, v = self._split_heads(x)
        return self._join_heads(self.attend(q, k, v, mask))

    def attend(
        self, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, mask: torch.Tensor | None = None
    ) -> torch.Tensor:
        """The step between the projections, on the tensors and mask of `rope_attention`."""
        return self._attend_bounded(q, k, v, self.rope, causal=self.causal, mask=mask)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, causal={self.causal}"


class GridAttention(_BoundedHeads):
    """Self-attention among all the cells of a grid, which takes almost linear time on large grids.

    The heads are bounded as those of `BoundedAttention` are. Each also adds to its logits a bias
    that is a learned function of the offset t from the key's cell to the query's:

        bias(t) = bias_network(t, |t|) - exp(log_slopes) * |t|

    The bias is not bounded, so a head can be as local as it likes. The offset is a length, not a
    number of cells, so a layer that was trained on a coarse grid runs on a fine one. Large grids
    take the method `fft`, and small ones are computed exactly.

    Args:
        width: Coordinates of a cell in the input and the output.
        heads: The number of heads.
        axes: The number of the grid's axes: 1, 2 or 3.
        head_size: Coordinates of a head's queries and keys. The cost grows steeply with it.
        value_size: Coordinates of a head's values. The cost grows linearly with it.
        logit_bound: No logit is larger than this in size, before the bias is added.
        tolerance: The largest error in a head's output, whose entries lie in [-1, 1]. 0 asks for
            exact attention. The attribute may be changed between calls.
        bias_width: Hidden units of the bias network.

    Raises:
        InvalidArgument: If an argument breaks its rule.
    """

    def __init__(
        self,
        width: int,
        heads: int,
        axes: int,
        *,
        head_size: int = 4,
        value_size: int = 8,
        logit_bound: float = 2.0,
        tolerance: float = 1e-2,
        bias_width: int = 32,
    ) -> None:
        super().__init__(width, heads, head_size, value_size, logit_bound, tolerance)
        _check_sizes(bias_width=bias_width)
        if not 1 <= integer("axes", axes) <= _MOST_AXES:
            raise invalid("axes", f"is {axes}", f"it must be in [1, {_MOST_AXES}]")
        self.axes = axes
        self.bias_network = torch.nn.Sequential(
            torch.nn.Linear(axes + 1, bias_width),
            torch.nn.ReLU(),
            torch.nn.Linear(bias_width, heads, bias=False),  # Softmax ignores a constant.
        )
        # Most units then bend at short offsets, where the heads put most of their weight.
        torch.nn.init.normal_(self.bias_network[0].weight, std=4.0)
        # At first, a head's weights fall by a factor of e over a distance between 1/2 and 1/16.
        self.log_slopes = torch.nn.Parameter(torch.linspace(math.log(2), math.log(16), heads))

    def forward(self, x: torch.Tensor, *, spacing: Sequence[float] | None = None) -> torch.Tensor:
        """Maps (batch, *extents, width) or (*extents, width) to the same shape.

        `spacing` has the distance between neighbouring cells on each axis. By default it is
        1 / extent, so that the grid covers a box with sides of length 1. Choose a unit in which the
        grid's sides are about that long.
        """
        width = self.query.in_features
        if not isinstance(x, torch.Tensor):
            raise wrong_type("x", x, "a tensor")
        if x.dim() - self.axes not in (1, 2) or x.shape[-1] != width:
            rule = f"it must be an optional batch, the grid's {self.axes} extents, and {width}"
            raise invalid("x", f"has the shape {tuple(x.shape)}", rule)
        extents = tuple(x.shape[-1 - self.axes : -1])
        table = self.bias_table(extents, spacing=spacing)
        q, k, v = self._split_heads(x.flatten(-1 - self.axes, -2))
        return self._join_heads(self.attend(q, k, v, extents, table)).unflatten(-2, extents)

    def attend(
        self,
        q: torch.Tensor,
        k: torch.Tensor,
        v: torch.Tensor,
        extents: Sequence[int],
        table: torch.Tensor,
    ) -> torch.Tensor:
        """The step between the projections, on the tensors of `rope_attention` and a bias table."""
        bias = LagBias.on_grid(extents, table)
        return self._attend_bounded(q, k, v, Rotary.none(), lag_bias=bias)

    def bias_table(
        self, extents: Sequence[int], *, spacing: Sequence[float] | None = None
    ) -> torch.Tensor:
        """Each head's bias at each offset of a grid, laid out as `LagBias.on_grid` takes it."""
        _check_one_for_each_axis("extents", extents, self.axes)
        _check_sizes(**{f"extents[{axis}]": extent for axis, extent in enumerate(extents)})
        if spacing is None:
            spacing = [1 / extent for extent in extents]
        _check_spacing(spacing, self.axes)
        along_axes = [
            torch.arange(1 - extent, extent, device=self.log_slopes.device).double() * step
            for extent, step in zip(extents, spacing, strict=True)
        ]
        along_axes = [along.to(self.log_slopes.dtype) for along in along_axes]
        offsets = torch.stack(torch.meshgrid(*along_axes, indexing="ij"), -1).flatten(0, -2)
        return torch.cat([self._bias(some) for some in offsets.split(_OFFSETS_AT_ONCE)])

    def _bias(self, offsets: torch.Tensor) -> torch.Tensor:
        distances = torch.linalg.vector_norm(offsets, dim=-1, keepdim=True)
        learned = self.bias_network(torch.cat([offsets, distances], -1))
        return learned - self.log_slopes.exp() * distances

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, axes={self.axes}"


def _unit_length(x: torch.Tensor) -> torch.Tensor:
    # PyTorch's own floor under the length is 0 in float16, where a zero token would give NaN.
    return torch.nn.functional.normalize(x, dim=-1, eps=max(torch.finfo(x.dtype).tiny, 1e-12))


def _check_sizes(**sizes: int) -> None:
    for name, size in sizes.items():
        if integer(name, size) < 1:
            raise invalid(name, f"is {size}", "it must be >= 1")


def _check_one_for_each_axis(name: str, values: Sequence[object], axes: int) -> None:
    if not isinstance(values, (list, tuple)):
        raise wrong_type(name, values, "a list or a tuple")
    if len(values) != axes:
        raise invalid(name, f"is {values}", f"it must have an entry for each of the {axes} axes")


def _check_spacing(spacing: Sequence[float], axes: int) -> None:
    _check_one_for_each_axis("spacing", spacing, axes)
    for axis, step in enumerate(spacing):
        if not 0 < real(f"spacing[{axis}]", step) < math.inf:
            raise invalid(f"spacing[{axis}]", f"is {step}", "it must be finite and above 0")


def _check_rope(rope: Rotary, head_size: int) -> None:
    if not isinstance(rope, Rotary):
        raise wrong_type("rope", rope, "a Rotary")
    end = rope.first_coordinate + rope.size
    if end > head_size:
        raise invalid("rope", f"needs {end} coordinates", f"head_size is only {head_size}")
    if rope.attention_factor != 1:
        rule = "it must be 1, or the logits would not keep to logit_bound"
        raise invalid("rope.attention_factor", f"is {rope.attention_factor}", rule)

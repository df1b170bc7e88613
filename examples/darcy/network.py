"""The neural operator, which maps a field of permeability to its pressure on a grid of any size.

examples/support/darcy_model.hpp computes the same in C++.
"""

from collections.abc import Callable

import torch
from fastrope.layers import GridAttention
from torch import Tensor
from torch.nn import Linear, Module, functional

LAYERS = 4
WIDTH = 48
HEADS = 4
HIDDEN = 64
TOLERANCE = 0.1  # A tighter one makes large grids slower, and their predictions hardly better.
INPUTS = 3  # A cell's sign and its two coordinates.


def grid_attention() -> Module:
    return GridAttention(WIDTH, HEADS, 2, tolerance=TOLERANCE)


def _normalised(x: Tensor) -> Tensor:
    return functional.layer_norm(x, x.shape[-1:])


class Layer(Module):  # type: ignore[misc, unused-ignore]
    """Mixes the cells, and then takes each cell through a gated feed-forward network."""

    def __init__(self, attention: Module) -> None:
        super().__init__()
        self.attention = attention
        self.gate = Linear(WIDTH, HIDDEN)
        self.up = Linear(WIDTH, HIDDEN)
        self.down = Linear(HIDDEN, WIDTH, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        x = x + self.attention(_normalised(x))
        y = _normalised(x)
        return x + self.down(functional.silu(self.gate(y)) * self.up(y))


class Transformer(Module):  # type: ignore[misc, unused-ignore]
    """Maps (fields, rows, columns, INPUTS) to (fields, rows, columns)."""

    def __init__(self, attention: Callable[[], Module] = grid_attention) -> None:
        super().__init__()
        self.lift = Linear(INPUTS, WIDTH)
        self.layers = torch.nn.Sequential(*(Layer(attention()) for _ in range(LAYERS)))
        self.project = Linear(WIDTH, 1)
        torch.nn.init.zeros_(self.project.weight)

    def forward(self, cells: Tensor) -> Tensor:
        return self.project(self.layers(self.lift(cells)))[..., 0]


def predict(network: Module, signs: Tensor, inset: float) -> Tensor:
    """The pressures of fields, in their unit. The arguments are those of `data.Samples`.

    The network sees coordinates in [-1, 1]. Its output is multiplied by a function that is 0 on the
    boundary, as the pressure is, since a fine grid has cells nearer to it than any in training.
    """
    axes = [2 * (torch.arange(extent) + inset) / extent - 1 for extent in signs.shape[-2:]]
    down, across = torch.meshgrid(*axes, indexing="ij")
    cells = torch.stack(torch.broadcast_tensors(signs, down, across), -1)
    return network(cells) * (1 - down**2) * (1 - across**2)

"""The models that the study compares. All but the FNO differ only in how a head weighs cells."""

import math
from collections.abc import Callable, Sequence

import fastrope
import torch
from fastrope.layers import GridAttention
from network import HEADS, INPUTS, LAYERS, WIDTH, Transformer
from torch import Tensor
from torch.nn import Module


class _Unbounded(GridAttention):
    """Ordinary softmax attention with the bias: heads of size 8 with RoPE on both axes, exact."""

    def __init__(self) -> None:
        super().__init__(WIDTH, HEADS, 2, head_size=8)

    def attend(
        self, q: Tensor, k: Tensor, v: Tensor, extents: Sequence[int], table: Tensor
    ) -> Tensor:
        bias = fastrope.LagBias.on_grid(extents, table)
        q, k = _rotated(q, extents), _rotated(k, extents)
        return fastrope.rope_attention(q, k, v.tanh(), fastrope.Rotary.none(), lag_bias=bias)


def _rotated(x: Tensor, extents: Sequence[int]) -> Tensor:
    """On each axis, one pair turns by half a circle across the square, and one by a whole one."""
    places = torch.cartesian_prod(*(torch.arange(extent) / extent for extent in extents))
    angles = torch.cat([math.pi * places, math.tau * places], -1)
    first, second = x.chunk(2, -1)
    cos, sin = angles.cos(), angles.sin()
    return torch.cat([first * cos - second * sin, first * sin + second * cos], -1)


class _WithoutBias(GridAttention):
    def __init__(self, head_size: int) -> None:
        super().__init__(WIDTH, HEADS, 2, head_size=head_size)
        del self.bias_network, self.log_slopes

    def bias_table(
        self, extents: Sequence[int], *, spacing: Sequence[float] | None = None
    ) -> Tensor:
        return torch.empty(0)


class _UnboundedWithoutBias(_WithoutBias):
    def __init__(self) -> None:
        super().__init__(head_size=8)

    def attend(
        self, q: Tensor, k: Tensor, v: Tensor, extents: Sequence[int], table: Tensor
    ) -> Tensor:
        q, k = _rotated(q, extents), _rotated(k, extents)
        return fastrope.rope_attention(q, k, v.tanh(), fastrope.Rotary.none())


class _Averaging(_WithoutBias):
    def __init__(self) -> None:
        super().__init__(head_size=1)

    def attend(
        self, q: Tensor, k: Tensor, v: Tensor, extents: Sequence[int], table: Tensor
    ) -> Tensor:
        return v.tanh().mean(-2, keepdim=True).expand_as(v)


class _BiasAlone(GridAttention):
    """Without logits, a head is a convolution with exp(bias), divided by that of a field of 1."""

    def __init__(self) -> None:
        super().__init__(WIDTH, HEADS, 2, head_size=1)

    def attend(
        self, q: Tensor, k: Tensor, v: Tensor, extents: Sequence[int], table: Tensor
    ) -> Tensor:
        rows, columns = extents
        padded = (2 * rows, 2 * columns)
        kernels = (table - table.detach().amax(0)).exp().T.unflatten(1, (2 * rows - 1, -1))
        spectra = torch.fft.rfft2(kernels, padded)[:, None]

        def convolved(x: Tensor) -> Tensor:
            whole = torch.fft.irfft2(torch.fft.rfft2(x, padded) * spectra, padded)
            return whole[..., rows - 1 : -1, columns - 1 : -1]

        sums = convolved(v.tanh().mT.unflatten(-1, (rows, columns)))
        return (sums / convolved(torch.ones(rows, columns))).flatten(-2).mT


class _Fno(Module):  # type: ignore[misc, unused-ignore]
    """The Fourier neural operator of the package neuraloperator, on the others' inputs."""

    def __init__(self) -> None:
        super().__init__()
        from neuralop.models import FNO  # Only the study needs the package.

        # The flow is not periodic, and padding lowers the error.
        self.fno = FNO(
            (12, 12), INPUTS, 1, 32, LAYERS, positional_embedding=None, domain_padding=0.25
        )

    def forward(self, cells: Tensor) -> Tensor:
        return self.fno(cells.permute(0, 3, 1, 2))[:, 0]


MODELS: dict[str, Callable[[], Module]] = {
    "bounded+bias": Transformer,
    "bias": lambda: Transformer(_BiasAlone),
    "softmax+bias": lambda: Transformer(_Unbounded),
    "softmax": lambda: Transformer(_UnboundedWithoutBias),
    "averaging": lambda: Transformer(_Averaging),
    "fno": _Fno,
}

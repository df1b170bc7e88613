"""A byte-level language model. examples/support/byte_model.hpp is the same model in C++."""

import math
from dataclasses import dataclass

import torch
from fastrope import Rotary, rope_attention
from fastrope.layers import BoundedAttention
from torch.nn.functional import (
    cross_entropy,
    normalize,
    relu,
    rms_norm,
    scaled_dot_product_attention,
)

BYTE_VALUES = 256


@dataclass(frozen=True)
class Config:
    layers: int = 3
    width: int = 64
    hidden: int = 256
    window: int = 64  # the bytes that an ordinary head sees, its own included
    window_heads: int = 4
    global_heads: int = 2
    head_size: int = 8  # this and what follows are of the global heads
    value_size: int = 8
    logit_bound: float = 2.0
    # Two pairs turn, in 8,192 and 1,024 bytes, so that a head can prefer recent text. The other
    # coordinates do not, and so mean the same at any distance.
    frequencies: tuple[float, ...] = (math.tau / 8192, math.tau / 1024)


class WindowAttention(torch.nn.Module):  # type: ignore[misc, unused-ignore]
    """Ordinary heads, computed exactly."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.config = config
        self.rope = Rotary(config.width // config.window_heads, "half_split", base=100)
        self.qkv = torch.nn.Linear(config.width, 3 * config.width, bias=False)
        self.output = torch.nn.Linear(config.width, config.width, bias=False)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        q, k, v = self.qkv(x).unflatten(-1, (3, self.config.window_heads, -1)).unbind(-3)
        q, k, v = (part.transpose(1, 2) for part in (q, k, v))
        heads = rope_attention(q, k, v, self.rope, causal=True, left_window=self.config.window - 1)
        y: torch.Tensor = self.output(heads.transpose(1, 2).flatten(2))
        return y


class Averaging(BoundedAttention):
    """A baseline: every byte so far has the same weight."""

    def attend(
        self, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, mask: torch.Tensor | None = None
    ) -> torch.Tensor:
        return v.tanh().cumsum(-2) / torch.arange(1, v.shape[-2] + 1)[:, None]


class Unbounded(BoundedAttention):
    """A baseline: queries and keys keep their length, so attention takes quadratic time."""

    def attend(
        self, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, mask: torch.Tensor | None = None
    ) -> torch.Tensor:
        return rope_attention(q, k, v.tanh(), self.rope, causal=True)


class PyTorchAttention(BoundedAttention):
    """A baseline for speed: the same heads, causal and half_split, by PyTorch's attention."""

    def attend(
        self, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, mask: torch.Tensor | None = None
    ) -> torch.Tensor:
        q, k = (self.rotated(normalize(x, dim=-1)) for x in (q, k))
        return scaled_dot_product_attention(q, k, v.tanh(), is_causal=True, scale=self.logit_bound)

    def rotated(self, x: torch.Tensor) -> torch.Tensor:
        frequencies = torch.tensor(self.rope.frequencies, dtype=x.dtype)
        angles = torch.arange(x.shape[-2])[:, None] * frequencies
        cos, sin = angles.cos(), angles.sin()
        a, b, rest = x.tensor_split((len(frequencies), self.rope.size), dim=-1)
        return torch.cat((a * cos - b * sin, a * sin + b * cos, rest), dim=-1)


# All have the same parameters, so one seed gives them the same start.
GLOBAL_HEADS = {"bounded": BoundedAttention, "averaging": Averaging, "unbounded": Unbounded}


def normalised(x: torch.Tensor) -> torch.Tensor:
    return rms_norm(x, x.shape[-1:], eps=1e-5)


class Layer(torch.nn.Module):  # type: ignore[misc, unused-ignore]
    def __init__(self, config: Config, global_heads: type[BoundedAttention]) -> None:
        super().__init__()
        self.near = WindowAttention(config)
        self.far = global_heads(
            config.width,
            config.global_heads,
            Rotary.from_frequencies(config.frequencies, "half_split"),
            head_size=config.head_size,
            value_size=config.value_size,
            logit_bound=config.logit_bound,
        )
        self.up = torch.nn.Linear(config.width, config.hidden, bias=False)
        self.down = torch.nn.Linear(config.hidden, config.width, bias=False)
        for last in (self.near.output, self.far.output, self.down):
            torch.nn.init.zeros_(last.weight)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        seen = normalised(x)
        x = x + self.near(seen) + self.far(seen)
        y: torch.Tensor = x + self.down(relu(self.up(normalised(x))).square())
        return y


class ByteModel(torch.nn.Module):  # type: ignore[misc, unused-ignore]
    """A checkpoint holds the parameters in the order in which they are made here."""

    def __init__(
        self, config: Config, global_heads: type[BoundedAttention] = BoundedAttention
    ) -> None:
        super().__init__()
        self.config = config
        self.embedding = torch.nn.Embedding(BYTE_VALUES, config.width)
        self.layers = torch.nn.Sequential(
            *(Layer(config, global_heads) for _ in range(config.layers))
        )
        self.classifier = torch.nn.Linear(config.width, BYTE_VALUES, bias=False)
        torch.nn.init.zeros_(self.classifier.weight)

    def forward(self, texts: torch.Tensor) -> torch.Tensor:
        """The bits that each byte of (batch, bytes) costs. A line feed stands before each text."""
        texts = texts.long()
        before = torch.nn.functional.pad(texts[:, :-1], (1, 0), value=ord("\n"))
        logits = self.classifier(normalised(self.layers(self.embedding(before))))
        nats = cross_entropy(logits.flatten(0, 1), texts.flatten(), reduction="none")
        return nats.view_as(texts) / math.log(2)

    def set_tolerance(self, tolerance: float) -> None:
        for module in self.modules():
            if isinstance(module, BoundedAttention):
                module.tolerance = tolerance

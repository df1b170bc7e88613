"""Writes the files in data/ that test_reference_gradients.cpp checks the backward pass against.

Every gradient is from PyTorch's autograd, in double. The loss is half the squared distance of the
output from a target, so dO depends on the input. To regenerate: pip install torch, then run this.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

DATA = Path(__file__).parent / "data"
BATCH, HEADS, KEY_HEADS, M, N, D, DV = 2, 4, 2, 9, 14, 8, 3
SUPPORT = ((0, 0), (0, 1), (1, 0), (2, 5), (3, 3), (7, 4), (6, 6))
LAGS = torch.arange(N - M, N)[:, None] - torch.arange(N)
RANDOM = np.random.default_rng(0)


def stored(name: str, *shape: int) -> Any:
    """A normal input, rounded to float16 to keep its file short."""
    array = RANDOM.standard_normal(shape).astype(np.float16)
    np.save(DATA / f"gradient_{name}.npy", array)
    return torch.from_numpy(array).double().requires_grad_()


def rotated(tokens: Any, first: int, size: int = D, interleaved: bool = False) -> Any:
    """The first `size` coordinates turn, as complex numbers."""
    positions = torch.arange(first, first + tokens.shape[-2], dtype=torch.float64)
    angles = positions[:, None] * 10000 ** -(torch.arange(0, size, 2, dtype=torch.float64) / size)
    turning, rest = tokens[..., :size], tokens[..., size:]
    parts = (turning[..., 0::2], turning[..., 1::2]) if interleaved else turning.chunk(2, dim=-1)
    turned = torch.complex(*parts) * torch.polar(torch.ones_like(angles), angles)
    pairs = torch.stack([turned.real, turned.imag], dim=-1 if interleaved else -2)
    return torch.cat([pairs.flatten(-2), rest], dim=-1)


def fused(q: Any, k: Any, v: Any, mask: Any = None) -> Any:
    return torch.nn.functional.scaled_dot_product_attention(q, k, v, mask, enable_gqa=True)


def for_each_query_head(tokens: Any) -> Any:
    return tokens.repeat_interleave(HEADS // KEY_HEADS, dim=1)


def capped_with_sinks(q: Any, k: Any, v: Any, sinks: Any) -> Any:
    """A soft cap of 2, then ALiBi, in a causal window of 6 earlier keys."""
    logits = rotated(q, N - M) @ for_each_query_head(rotated(k, 0)).mT / D**0.5
    slopes = 2 ** (-8 * torch.arange(1, HEADS + 1, dtype=torch.float64) / HEADS)
    logits = 2 * torch.tanh(logits / 2) - slopes[:, None, None] * LAGS
    logits = logits.masked_fill((LAGS < 0) | (LAGS > 6), -torch.inf)
    with_sinks = torch.cat([logits, sinks[:, None, None].expand(BATCH, HEADS, M, 1)], dim=-1)
    return with_sinks.softmax(dim=-1)[..., :-1] @ for_each_query_head(v)


def general(q: Any, k: Any, v: Any, table: Any) -> Any:
    """Row r of the table is the lag 1 - M + r."""
    keys = for_each_query_head(k)
    logits = sum(
        q[..., :, None, a] * table[LAGS + M - 1, entry] * keys[..., None, :, b]
        for entry, (a, b) in enumerate(SUPPORT)
    )
    return torch.softmax(logits / D**0.5, dim=-1) @ for_each_query_head(v)


def save(name: str, output: Any, target: Any, inputs: Sequence[Any]) -> None:
    """The gradients by the inputs, one after another."""
    gradients = torch.autograd.grad((output - target).square().sum() / 2, inputs)
    flat = torch.cat([gradient.flatten() for gradient in gradients])
    np.save(DATA / f"gradients_{name}.npy", flat.float().numpy())


def main() -> None:
    q = stored("q", BATCH, HEADS, M, D)
    k = stored("k", BATCH, KEY_HEADS, N, D)
    v = stored("v", BATCH, KEY_HEADS, N, DV)
    target = stored("target", BATCH, HEADS, M, DV)
    sinks = stored("sinks", HEADS)
    table = stored("table", M + N - 1, len(SUPPORT))
    additive = stored("additive_mask", 1, HEADS, M, N).detach()

    save("causal", fused(rotated(q, N - M), rotated(k, 0), v, LAGS >= 0), target, (q, k, v))
    partial = fused(rotated(q, N - M, 4, True), rotated(k, 0, 4, True), v, additive)
    save("partial_masked", partial, target, (q, k, v))
    save("capped_sinks", capped_with_sinks(q, k, v, sinks), target, (q, k, v, sinks))
    save("general", general(q, k, v, table), target, (q, k, v, table))
    (DATA / "gradients_version.txt").write_text(f"torch {torch.__version__}\n")


if __name__ == "__main__":
    main()

"""Times the exact forward and backward pass against PyTorch's, rotation included.

Needs fastrope and PyTorch. Prints the table in docs/gradients.md.
"""

import argparse
import itertools
from collections.abc import Callable
from typing import Any

import fastrope
import numpy as np
import torch

from problem import Array, turns
from sizes import THREADS
from timing import Contender, alternate


def step(inputs: list[Array], attend: Callable[[Any, Any, Any], Any]) -> Contender:
    """A forward and a backward pass through autograd. `inputs` are Q, K, V and dO."""
    q, k, v = (torch.from_numpy(x)[None].requires_grad_() for x in inputs[:3])
    upstream = torch.from_numpy(inputs[3])[None]
    gradients: list[Any] = []

    def run() -> None:
        gradients.clear()
        gradients.extend(torch.autograd.grad(attend(q, k, v), (q, k, v), upstream))

    return Contender(run, lambda: np.concatenate([x[0].numpy() for x in gradients]))


def by_fastrope(inputs: list[Array], causal: bool) -> Contender:
    rope = fastrope.Rotary(inputs[0].shape[2], "interleaved")
    return step(inputs, lambda q, k, v: fastrope.rope_attention(q, k, v, rope, causal=causal))


def by_pytorch(inputs: list[Array], causal: bool) -> Contender:
    """The fused kernel, after one complex product with a ready table: its fastest rotation."""
    _, tokens, d = inputs[0].shape
    table = torch.from_numpy(turns(np.arange(tokens), d, 10000))

    def rotate(tokens: Any) -> Any:
        pairs = torch.view_as_complex(tokens.unflatten(-1, (-1, 2)))
        return torch.view_as_real(pairs * table).flatten(-2)

    def attend(q: Any, k: Any, v: Any) -> Any:
        return torch.nn.functional.scaled_dot_product_attention(
            rotate(q), rotate(k), v, is_causal=causal, enable_gqa=q.shape[1] != k.shape[1]
        )

    return step(inputs, attend)


def compare(arguments: argparse.Namespace) -> None:
    random = np.random.default_rng(0)
    print("| Heads, key heads | d | Mask | fastrope | PyTorch | Ratio | Largest difference |")
    print("|---|---|---|---|---|---|---|")
    for heads, d, causal in itertools.product(arguments.heads, (64, 128), (False, True)):
        queries, keys = map(int, heads.split("/"))
        inputs = [
            random.standard_normal((count, arguments.tokens, d), dtype=np.float32)
            for count in (queries, keys, keys, queries)
        ]
        ours, theirs = by_fastrope(inputs, causal), by_pytorch(inputs, causal)
        best, _ = alternate({"ours": ours, "theirs": theirs}, arguments.seconds)
        difference = np.abs(ours.output() - theirs.output()).max()
        own, other = best["ours"].seconds, best["theirs"].seconds
        print(
            f"| {queries}, {keys} | {d} | {'causal' if causal else 'none'} | {1e3 * own:.0f} ms"
            f" | {1e3 * other:.0f} ms | {other / own:.2f}× | {difference:.0e} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tokens", type=int, default=4096)
    parser.add_argument("--heads", nargs="+", default=["1/1", "2/2"], help="query heads/key heads")
    parser.add_argument("--seconds", type=float, default=4, help="for each row of the table")
    arguments = parser.parse_args()
    torch.set_num_threads(THREADS)
    compare(arguments)


if __name__ == "__main__":
    main()

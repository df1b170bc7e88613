"""Times the exact forward and backward pass against PyTorch's, rotation included.

Needs NumPy, PyTorch, pkg-config and a C++ compiler, with which it builds backward_shim.cpp.
Prints the table in docs/gradients.md.
"""

import argparse
import ctypes
import itertools
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from problem import Array, turns
from sizes import THREADS
from timing import Contender, alternate

HERE = Path(__file__).parent


class Step(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("q", "k", "v", "upstream")),
        *((name, ctypes.c_void_p) for name in ("output", "dq", "dk", "dv")),
        *((name, ctypes.c_int64) for name in ("heads", "key_heads", "tokens", "d")),
        *((name, ctypes.c_int64) for name in ("causal", "threads")),
    )


def build_shim(folder: Path) -> Path:
    shim = folder / "backward-shim.so"
    eigen = subprocess.check_output(["pkg-config", "--cflags", "eigen3"], text=True).split()
    flags = ["-std=c++17", "-O2", "-fopenmp", "-fPIC", "-shared", f"-I{HERE.parents[1]}/include"]
    source = str(HERE / "backward_shim.cpp")
    subprocess.check_call([os.environ.get("CXX", "c++"), *flags, *eigen, source, "-o", str(shim)])
    return shim


def fastrope(shim: ctypes.CDLL, inputs: list[Array], causal: bool) -> Contender:
    """`inputs` are Q, K, V and dO."""
    q, k, v, _ = inputs
    results = [np.zeros_like(x) for x in (q, q, k, v)]
    addresses = (x.ctypes.data for x in (*inputs, *results))
    step = Step(*addresses, len(q), len(k), *q.shape[1:], causal, THREADS)

    def run() -> None:
        if shim.compare_training_step(ctypes.byref(step)) != 0:
            raise RuntimeError("fastrope refused the call")

    return Contender(run, lambda: np.concatenate(results[1:]))


def pytorch(inputs: list[Array], causal: bool) -> Contender:
    """The fused kernel, after one complex product with a ready table: its fastest rotation."""
    q, k, v = (torch.from_numpy(x)[None].requires_grad_() for x in inputs[:3])
    upstream = torch.from_numpy(inputs[3])[None]
    table = torch.from_numpy(turns(np.arange(q.shape[2]), q.shape[3], 10000))
    gradients: list[Any] = []

    def rotate(tokens: Any) -> Any:
        pairs = torch.view_as_complex(tokens.unflatten(-1, (-1, 2)))
        return torch.view_as_real(pairs * table).flatten(-2)

    def run() -> None:
        gradients.clear()
        output = torch.nn.functional.scaled_dot_product_attention(
            rotate(q), rotate(k), v, is_causal=causal, enable_gqa=q.shape[1] != k.shape[1]
        )
        gradients.extend(torch.autograd.grad(output, (q, k, v), upstream))

    return Contender(run, lambda: np.concatenate([x[0].numpy() for x in gradients]))


def compare(shim: ctypes.CDLL, arguments: argparse.Namespace) -> None:
    random = np.random.default_rng(0)
    print("| Heads, key heads | d | Mask | fastrope | PyTorch | Ratio | Largest difference |")
    print("|---|---|---|---|---|---|---|")
    for heads, d, causal in itertools.product(arguments.heads, (64, 128), (False, True)):
        queries, keys = map(int, heads.split("/"))
        inputs = [
            random.standard_normal((count, arguments.tokens, d), dtype=np.float32)
            for count in (queries, keys, keys, queries)
        ]
        ours, theirs = fastrope(shim, inputs, causal), pytorch(inputs, causal)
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
    parser.add_argument("--shim", type=Path, help="backward_shim.cpp, built already")
    arguments = parser.parse_args()
    torch.set_num_threads(THREADS)
    with tempfile.TemporaryDirectory() as folder:
        compare(ctypes.CDLL(str(arguments.shim or build_shim(Path(folder)))), arguments)


if __name__ == "__main__":
    main()

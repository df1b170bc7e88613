"""The ways to run rotary attention in PyTorch, and two baselines that are written in it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from problem import Array, Problem, turns
from sizes import THREADS
from timing import Contender, Form

torch.set_num_threads(THREADS)
torch.set_grad_enabled(False)


def rotation(tokens: Array, positions: Array, base: float) -> tuple[Callable[[], None], Any]:
    """One complex product with a ready table into a ready buffer, and that buffer."""
    table = torch.from_numpy(turns(positions, tokens.shape[-1], base))
    source = torch.from_numpy(tokens)[None]
    target = torch.zeros_like(source)

    def rotate() -> None:
        if tokens.dtype == np.float32:
            torch.mul(source.view(torch.complex64), table, out=target.view(torch.complex64))
        else:
            target.copy_((source.float().view(torch.complex64) * table).view(torch.float32))

    return rotate, target


def mask_of(problem: Problem) -> Any:
    return None if problem.additive_mask is None else torch.from_numpy(problem.additive_mask)


def fused(problem: Problem, q: Any, k: Any, v: Any) -> Any:
    causal = problem.causal and problem.m == problem.n
    return torch.nn.functional.scaled_dot_product_attention(
        q, k, v, mask_of(problem), is_causal=causal, enable_gqa=len(problem.q) != len(problem.k)
    )


def products(problem: Problem, q: Any, k: Any, v: Any) -> Any:
    logits = (q * problem.d**-0.5) @ k.mT
    if problem.additive_mask is not None:
        logits += mask_of(problem)
    return torch.softmax(logits, dim=-1) @ v


def build(attention: Callable[[Problem, Any, Any, Any], Any], problem: Problem) -> Contender:
    rotate_q, q = rotation(problem.q, problem.query_positions, problem.base)
    steps = [rotate_q]
    k, v = torch.from_numpy(problem.k)[None], torch.from_numpy(problem.v)[None]
    if not problem.keys_rotated:
        rotate_k, k = rotation(problem.k, np.arange(problem.n), problem.base)
        steps.append(rotate_k)
    result: list[Any] = []
    mask_of(problem)  # Built once, outside the timing.

    def rotate() -> None:
        for step in steps:
            step()

    def attend() -> None:
        result.clear()
        result.append(attention(problem, q, k, v))

    return Contender(attend, lambda: np.asarray(result[0][0].numpy()), rotate)


def in_bfloat16(problem: Problem) -> Contender:
    """SDPA as a model in bfloat16 runs it. Only the rotation and the output are in float."""
    rotate_q, q = rotation(problem.q, problem.query_positions, problem.base)
    rotate_k, k = rotation(problem.k, np.arange(problem.n), problem.base)
    narrow_q, narrow_k = q.bfloat16(), torch.from_numpy(problem.k)[None].bfloat16()
    v = torch.from_numpy(problem.v)[None].bfloat16()
    causal = problem.causal and problem.m == problem.n and not problem.window
    mask = None
    if problem.causal and not causal:
        lags = torch.from_numpy(problem.query_positions)[:, None] - torch.arange(problem.n)
        mask = (lags >= 0) & (lags < (problem.window or problem.n))
    result: list[Any] = []

    def rotate() -> None:
        rotate_q()
        narrow_q.copy_(q)
        if not problem.keys_rotated:
            rotate_k()
            narrow_k.copy_(k)

    def attend() -> None:
        sdpa = torch.nn.functional.scaled_dot_product_attention
        grouped = len(problem.q) != len(problem.k)
        result[:] = [sdpa(narrow_q, narrow_k, v, mask, is_causal=causal, enable_gqa=grouped)]

    return Contender(attend, lambda: np.asarray(result[0][0].float().numpy()), rotate)


def naive(problem: Problem) -> Contender:
    """softmax(QKᵀ)V as it is written, with every logit in memory."""
    if problem.causal:
        mask = np.tri(problem.m, problem.n, problem.n - problem.m, dtype=bool)
        problem = replace(problem, causal=False, mask=mask)
    return build(products, problem)


def readers(size: int) -> dict[str, Contender]:
    """Ways to read a buffer of `size` bytes once. Which is fastest depends on the processor."""
    buffer = torch.ones(size // 4)
    reads = {"sum": buffer.sum, "a word of each line": buffer.view(torch.int64)[::8].sum}
    for width in 1024, 16384:
        reads[f"rows of {width}"] = partial(torch.mv, buffer.view(-1, width), torch.ones(width))
    return {name: Contender(read, buffer.numpy) for name, read in reads.items()}


FORMS = [
    Form("SDPA", partial(build, fused)),
    Form("matmul", partial(build, products), stores_logits=lambda _: True, only_folded=True),
]

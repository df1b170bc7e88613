"""The measurements of the section on short calls."""

from collections.abc import Callable
from functools import partial
from timeit import timeit
from typing import Any, NamedTuple

import fastrope.transformers
import torch
import transformers

from page import Row
from sizes import THREADS
from timing import interleave

TURN_SECONDS = 0.003
LAYERS = 6


class Shape(NamedTuple):
    batch: int
    heads: int
    key_heads: int
    m: int
    n: int
    d: int
    causal: bool = False


SHAPES = (
    # Steps of decoding
    Shape(1, 9, 3, 1, 24, 64),
    Shape(1, 32, 8, 1, 80, 128),
    Shape(1, 12, 12, 1, 200, 64),
    Shape(48, 8, 8, 1, 30, 64),
    Shape(4, 14, 2, 1, 300, 64),
    Shape(1, 12, 12, 1, 16, 64),
    Shape(1, 16, 16, 1, 450, 64),
    Shape(16, 12, 12, 1, 200, 64),
    Shape(8, 16, 16, 3, 100, 80),
    # Many small heads, windows of an image, and encoders
    Shape(600, 4, 4, 6, 6, 16),
    Shape(128, 8, 8, 12, 12, 32),
    Shape(32, 12, 12, 20, 20, 64),
    Shape(16, 6, 6, 49, 49, 32),
    Shape(2, 8, 8, 100, 77, 40),
    Shape(1, 1, 1, 128, 128, 64),
    Shape(4, 12, 12, 197, 197, 64),
    Shape(2, 8, 8, 300, 300, 64),
    # Short prompts
    Shape(1, 9, 3, 16, 16, 64, causal=True),
    Shape(1, 32, 8, 40, 40, 128, causal=True),
    Shape(8, 8, 8, 64, 64, 64, causal=True),
    Shape(1, 12, 12, 256, 256, 64, causal=True),
)
#: Each model's width, the width of its MLP, its heads and its key heads.
MODELS = {"Narrow": (64, 128, 4, 2), "Wide": (576, 1536, 9, 3)}
PROMPTS = ((1, 8), (1, 64), (4, 24))


def race(ours: Callable[[], object], theirs: Callable[[], object], seconds: float) -> Row:
    """The time of one call of each. A turn repeats a short call, so that the clock resolves it."""
    once = min(timeit(run, number=1) for run in (ours, theirs) * 3)
    count = max(1, round(TURN_SECONDS / once))
    runs = {"ours": ours, "theirs": theirs}
    times, _ = interleave(
        {x: partial(timeit, run, number=count) for x, run in runs.items()}, seconds
    )
    return {name: time / count for name, time in times.items()}


def check_agreement(what: object, ours: list[Any], theirs: list[Any]) -> float:
    difference = max(float((a - b).detach().abs().max()) for a, b in zip(ours, theirs, strict=True))
    if not difference < 1e-3:
        raise RuntimeError(f"on {what}, fastrope and PyTorch differ by {difference}")
    return difference


def time_shape(shape: Shape, seconds: float) -> Row:
    torch.manual_seed(0)
    q, upstream = torch.randn(2, shape.batch, shape.heads, shape.m, shape.d)
    k = torch.randn(shape.batch, shape.key_heads, shape.n, shape.d)
    v = k.sign()
    leaves = [x.clone().requires_grad_() for x in (q, k, v)]
    keywords = {"is_causal": shape.causal, "enable_gqa": shape.heads != shape.key_heads}
    ours, theirs = (
        partial(library.scaled_dot_product_attention, **keywords)
        for library in (fastrope, torch.nn.functional)
    )

    def train(attend: Callable[..., Any]) -> list[Any]:
        output = attend(*leaves)
        return [output, *torch.autograd.grad(output, leaves, upstream)]

    with fastrope.record_reports() as calls:
        difference = check_agreement(shape, train(ours), train(theirs))
    if any(call.fallback for call in calls):
        raise RuntimeError(f"on {shape}, fastrope left the call to PyTorch")
    return {
        "shape": list(shape),
        "difference": difference,
        "averaging_error": float((theirs(0 * q, k, v) - theirs(q, k, v)).abs().max()),
        "forward": race(partial(ours, q, k, v), partial(theirs, q, k, v), seconds),
        "training": race(partial(train, ours), partial(train, theirs), seconds),
    }


def time_prompt(name: str, batch: int, tokens: int, seconds: float) -> Row:
    torch.manual_seed(0)
    names = "hidden_size", "intermediate_size", "num_attention_heads", "num_key_value_heads"
    sizes = dict(zip(names, MODELS[name], strict=True), num_hidden_layers=LAYERS, vocab_size=256)
    ours, theirs = (
        transformers.AutoModel.from_config(
            transformers.LlamaConfig(**sizes), attn_implementation=attention
        ).eval()
        for attention in ("fastrope", "sdpa")
    )
    theirs.load_state_dict(ours.state_dict(), assign=True)  # Both read the same memory.
    ids = torch.randint(256, (batch, tokens))
    mask = torch.ones_like(ids)
    mask[1:, -tokens // 4 :] = 0
    label = f"{name}, {batch} × {tokens}" + (", padded" if batch > 1 else "")
    first, second = (partial(model, ids, attention_mask=mask) for model in (ours, theirs))
    with torch.no_grad():
        check_agreement(label, [first()[0]], [second()[0]])
        return {"name": label} | race(first, second, 3 * seconds)


def time_ways(keys: int, seconds: float) -> dict[str, float]:
    """The time of one step of decoding, in each way of calling it."""
    torch.set_num_threads(THREADS)
    q, (k, v) = torch.randn(1, 9, 1, 64), torch.randn(2, 1, 3, keys, 64)
    arrays, leaf = [x.numpy() for x in (q, k, v)], q.clone().requires_grad_()
    attend = partial(
        fastrope.rope_attention, weights=fastrope.Rotary(64, "half_split"), keys_rotated=True
    )

    def ours() -> Any:
        return fastrope.scaled_dot_product_attention(q, k, v, enable_gqa=True)

    def theirs() -> Any:
        return torch.nn.functional.scaled_dot_product_attention(q, k, v, enable_gqa=True)

    ways: dict[str, Callable[[], object]] = {
        "`fastrope.scaled_dot_product_attention`": ours,
        "`rope_attention` on tensors, with `keys_rotated`": partial(attend, q, k, v),
        "With `reports=True`": partial(attend, q, k, v, reports=True),
        "With autograd, forward only": partial(attend, leaf, k, v),
        "On NumPy's arrays, with one thread": partial(attend, *arrays, threads=1),
        "With a list among the options": partial(attend, q, k, v, key_lengths=[keys]),
        "The first row under `torch.compile`": torch.compile(ours, backend="aot_eager"),
        "PyTorch's `scaled_dot_product_attention`": theirs,
        "That under `torch.compile`": torch.compile(theirs, backend="aot_eager"),
    }
    for run in ways.values():
        run()
    count = 20
    turns = {name: partial(timeit, run, number=count) for name, run in ways.items()}
    return {name: time / count for name, time in interleave(turns, seconds)[0].items()}


def measure(seconds: float, once: Callable[..., Any]) -> Row:
    """`once` is as in Pieces."""
    torch.set_num_threads(THREADS)
    with torch.enable_grad():  # The sections on trained models turn it off.
        calls = [once(f"shape-{at}", time_shape, x, seconds) for at, x in enumerate(SHAPES)]
    return {
        "calls": calls,
        "layers": LAYERS,
        "prompts": [
            once(f"{name}-{batch}-{tokens}", time_prompt, name, batch, tokens, seconds)
            for name in MODELS
            for batch, tokens in PROMPTS
        ],
    }

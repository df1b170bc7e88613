"""Two measurements of speed: a training step against the context, and the layer's sizes."""

import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from fastrope import Rotary, record_reports, rope_attention
from fastrope.layers import BoundedAttention
from matplotlib.figure import Figure
from model import ByteModel, Config, PyTorchAttention
from torch.nn.functional import normalize
from training import Optimiser

SLOWEST_STEP = 8.0  # seconds; a longer context is not tried after a step this slow
LOGIT_BOUNDS = {4: (2, 4, 6), 8: (1, 2, 3, 4), 16: (0.5, 1, 2), 32: (0.5, 1), 64: (0.5,)}
TIMED_QUERIES = 2048


def best_time(work: Callable[[], object]) -> float:
    """The best of up to five runs, or of as many as start within half a second."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < 0.5:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def step_times(model: ByteModel, trained: ByteModel, text: torch.Tensor) -> dict[int, float]:
    """Seconds by context. Each starts from the trained weights, as the cost follows them."""
    optimiser = Optimiser(model, steps=1000)

    def step(context: int) -> None:
        optimiser.step(model(text[None, :context]).mean())

    times: dict[int, float] = {}
    context = 1024
    while context <= len(text) and max(times.values(), default=0) < SLOWEST_STEP:
        model.load_state_dict(trained.state_dict())
        times[context] = best_time(partial(step, context))
        context *= 2
    return times


def plot_steps(trained: ByteModel, text: torch.Tensor, path: Path) -> None:
    """The models differ in their global heads alone; fastrope computes every window head."""
    exact = ByteModel(trained.config)
    exact.set_tolerance(0)
    lines = {
        "PyTorch's attention": (ByteModel(trained.config, PyTorchAttention), "#D55E00", "^"),
        "fastrope, exact": (exact, "#0072B2", "D"),
        "fastrope, tolerance 0.01": (ByteModel(trained.config), "#009E73", "o"),
    }
    figure = Figure(figsize=(7, 4.2), dpi=110, layout="constrained")
    axes: Any = figure.subplots()
    for name, (model, colour, marker) in lines.items():
        times = step_times(model, trained, text)
        print(name + ":", ", ".join(f"{n}: {t:.3g} s" for n, t in times.items()), flush=True)
        axes.plot(list(times), list(times.values()), label=name, color=colour, marker=marker)
    axes.set_xscale("log", base=2)
    axes.set_yscale("log")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="context (bytes)", ylabel="seconds", title="One training step of the model")
    axes.grid(color="#e4e4e4")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(title="global heads by", frameon=False)
    figure.savefig(path)


def speed_over_exact(layer: BoundedAttention, tokens: int) -> tuple[float, int]:
    """Also the terms of the expansion. Exact time is scaled from the queries in the middle."""
    q, k = torch.randn(2, tokens, layer.query.out_features)
    v = 3 * torch.randn(tokens, layer.value.out_features)  # After tanh, these fill [-1, 1].
    with record_reports() as calls:
        seconds = best_time(lambda: layer.attend(q, k, v))
    seen = (tokens + TIMED_QUERIES) // 2
    # The slice is normalised beforehand, or that would be scaled up with it.
    q, k, v = normalize(q[:TIMED_QUERIES]), normalize(k[:seen]), v[:seen].tanh()
    slice_seconds = best_time(
        lambda: rope_attention(q, k, v, layer.rope, scale=layer.logit_bound, causal=True)
    )
    return slice_seconds * tokens / TIMED_QUERIES / seconds, calls[0].reports[0].terms


def print_sizes() -> None:
    """One causal head of the layer on random tokens, at its default tolerance and value size."""
    torch.manual_seed(0)
    rope = Rotary.from_frequencies(Config().frequencies, "half_split")
    print("| `head_size` | `logit_bound` | Largest ratio of weights | Terms | 2¹⁴ | 2¹⁷ | 2²⁰ |")
    print("|---|---|---|---|---|---|---|")
    for head_size, bounds in LOGIT_BOUNDS.items():
        for bound in bounds:
            layer = BoundedAttention(1, 1, rope, head_size=head_size, logit_bound=bound)
            runs = [speed_over_exact(layer, 2**power) for power in (14, 17, 20)]
            speeds = [f"{ratio:,.{int(ratio < 10)}f}×" if used else "exact" for ratio, used in runs]
            cells = [head_size, bound, f"{math.exp(2 * bound):,.0f}", f"{runs[-1][1]:,}", *speeds]
            print("|", " | ".join(map(str, cells)), "|", flush=True)

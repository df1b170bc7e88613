"""Trains each model of rivals.py over several seeds, and tabulates errors and times.

Every result is saved in a folder as soon as it is known, so an interrupted study goes on from
there.
"""

import functools
import json
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import data
import torch
from data import Samples
from fitting import BATCH, mean_error, train
from rivals import MODELS
from torch.nn import Module

#: The number of test fields on each grid.
TEST_FIELDS = {24: 200, 64: 32, 256: 4, 1024: 1}
#: Unbounded softmax takes quadratic time, and is not tested on larger grids than this.
LARGEST_FOR_SOFTMAX = 64


@dataclass(frozen=True)
class Task:
    """Data to learn, and test sets by their side. Each is made when it is first needed."""

    name: str
    training: Callable[[], list[Samples]]
    tests: dict[int, Callable[[], Samples]]


def own_task(steps: int, sides: Sequence[int]) -> Task:
    tests: dict[int, Callable[[], Samples]] = {
        side: functools.cache(functools.partial(data.test_set, side, TEST_FIELDS[side]))
        for side in sides
    }
    return Task("own", functools.cache(lambda: data.training_sets(steps * BATCH)), tests)


def package_task(wheel: Path) -> Task:
    tests: dict[int, Callable[[], Samples]] = {
        side: functools.partial(data.from_wheel, wheel, f"test_{side}") for side in (16, 32)
    }
    return Task("package", lambda: [data.from_wheel(wheel, "train_16")], tests)


def _parameters(network: Module) -> int:
    """The real numbers that the output depends on. Some rivals never use their Q and K."""
    return sum(
        weights.numel() * (2 if weights.is_complex() else 1)
        for weights in network.parameters()
        if weights.grad is not None
    )


def _run(task: Task, kind: str, seed: int, steps: int, folder: Path) -> dict[str, float]:
    """Trains and tests one model, as far as the folder lacks the results."""
    stem = f"{task.name}-{kind}-{steps}-steps-seed-{seed}"
    record, state = folder / f"{stem}.json", folder / f"{stem}.pt"
    torch.manual_seed(seed)
    network = MODELS[kind]()
    results: dict[str, float]
    if record.exists():
        results = json.loads(record.read_text())
        for weights, saved in zip(network.parameters(), torch.load(state), strict=True):
            weights.data.copy_(saved)
    else:
        print(f"{kind}, seed {seed}", flush=True)
        sets, start = task.training(), time.process_time()
        train(network, sets, steps, seed)
        results = {"training": time.process_time() - start, "parameters": _parameters(network)}
        torch.save([weights.data for weights in network.parameters()], state)
        record.write_text(json.dumps(results))
    for side, make in task.tests.items():
        if f"error {side}" in results or ("softmax" in kind and side > LARGEST_FOR_SOFTMAX):
            continue
        samples, start = make(), time.process_time()
        results[f"error {side}"] = mean_error(network, samples)
        results[f"seconds {side}"] = (time.process_time() - start) / len(samples.signs)
        record.write_text(json.dumps(results))
        print(f"{kind}, seed {seed}: {results[f'error {side}']:.4f} on {side} x {side}", flush=True)
    return results


def _spread(numbers: Sequence[float]) -> str:
    """The mean and the standard deviation."""
    mean = f"{statistics.mean(numbers):.4f}"
    return mean if len(numbers) == 1 else f"{mean} ± {statistics.stdev(numbers):.4f}"


def print_table(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    print()
    for cells in (heading, ["---"] * len(heading), *rows):
        print("|", " | ".join(cells), "|")


def compare(
    task: Task, kinds: Sequence[str], seeds: Sequence[int], steps: int, folder: Path
) -> None:
    """Prints the errors, and the median processor times of training and of one prediction."""
    runs: dict[str, list[dict[str, float]]] = {kind: [] for kind in kinds}
    for seed in seeds:
        for kind in kinds:
            runs[kind].append(_run(task, kind, seed, steps, folder))

    def cells(kind: str, names: Sequence[str], show: Callable[[list[float]], str]) -> list[str]:
        columns = [[run[name] for run in runs[kind] if name in run] for name in names]
        return [show(column) if column else "" for column in columns]

    grids = [f"{side} × {side}" for side in task.tests]
    errors = [f"error {side}" for side in task.tests]
    times = ["training", *(f"seconds {side}" for side in task.tests)]
    print_table(
        ["Model", "Parameters", *grids],
        [[k, f"{runs[k][0]['parameters']:,}", *cells(k, errors, _spread)] for k in kinds],
    )
    print_table(
        ["Model", "Training", *grids],
        [[k, *cells(k, times, lambda all: f"{statistics.median(all):.3g} s")] for k in kinds],
    )

"""What the sections on trained models share: judging a run that drops keys, and its table cells."""

import math
from collections.abc import Sequence

import numpy as np

from library import Attention
from page import Row
from problem import Problem
from timing import time_once, wait_until_idle

HEADER = ["Heads that drop", "Kept", "Largest error", "RMS error", "Error / bound"]
EXACT = "tiled"


def judge(run: Attention, exact: Attention) -> Row:
    """Compares two finished runs. Raises if a head misses its bound or the tolerance."""
    tolerance = run.tolerance
    sparse = [at for at, report in enumerate(run.reports) if report.method == "sparse"]
    bounds = [x.error_bound if at in sparse else tolerance for at, x in enumerate(run.reports)]
    difference = run.output - exact.output
    if not (np.abs(difference).max(axis=(1, 2)) <= bounds).all():
        # The rounding of the exact run in float can be to blame, so one in double decides.
        wide = Attention(run.problem.astype(np.float64), EXACT)
        wide.run()
        difference = run.output - wide.output
    errors = np.abs(difference).max(axis=(1, 2)).tolist()
    for error, bound in zip(errors, bounds, strict=True):
        if not error <= bound <= tolerance:
            raise RuntimeError(f"error {error:.3g}, bound {bound:.3g}, tolerance {tolerance:g}")
    # A head in double has a rounding bound that is 2^29 times smaller, but for storing its output.
    pairs = zip(run.reports, exact.reports, strict=True)
    return {
        "heads": len(errors),
        "sparse": len(sparse),
        "in_double": sum(ours.rounding_bound < 0.1 * base.rounding_bound for ours, base in pairs),
        "pairs": len(errors) * run.problem.visible_pairs,
        "kept": sum(report.kept_share for report in run.reports) * run.problem.visible_pairs,
        "error": max(errors),
        "squares": float(np.square(difference).mean(axis=(1, 2)).sum()),
        "over_bound": max((errors[at] / run.reports[at].error_bound for at in sparse), default=0),
        "rounding": [run.reports[at].rounding_bound for at in sparse],
    }


def combine(parts: Sequence[Row]) -> Row:
    """The findings of judge() on several layers or steps, as one."""
    summed = ("heads", "sparse", "in_double", "pairs", "kept", "squares")
    total = {name: sum(part[name] for part in parts) for name in summed}
    return total | {name: max(part[name] for part in parts) for name in ("error", "over_bound")}


def cells(total: Row) -> list[str]:
    return [
        f"{total['sparse']:,} of {total['heads']:,}",
        f"{total['kept'] / total['pairs']:.0%}",
        f"{total['error']:.1e}" if total["error"] else "0",
        f"{math.sqrt(total['squares'] / total['heads']):.1e}" if total["error"] else "0",
        f"{total['over_bound']:.3f}" if total["sparse"] else "–",
    ]


def contenders(problem: Problem, tolerances: Sequence[float]) -> dict[str, Attention]:
    automatic = {f"{x:g}": Attention(problem, "automatic", x) for x in tolerances}
    return {EXACT: Attention(problem, EXACT)} | automatic


def time_each(runs: dict[str, Attention], turn: int) -> Row:
    """One run of each. `turn` shifts who goes first."""
    names = list(runs)
    first = turn % len(names)
    wait_until_idle()
    return {x: time_once(runs[x].contender()).seconds for x in names[first:] + names[:first]}


def race_layer(problem: Problem, tolerances: Sequence[float], turn: int) -> Row:
    """Times and judges tiled, and automatic at each tolerance."""
    runs = contenders(problem, tolerances)
    seconds = time_each(runs, turn)
    exact = runs.pop(EXACT)
    return {
        "seconds": seconds,
        "findings": {name: judge(run, exact) for name, run in runs.items()},
        "window": problem.window,
        "largest_value": float(np.abs(problem.v).max()),
        "mean_square": float(np.square(exact.output).mean()),
        "logit_bounds": [report.logit_bound for report in exact.reports],
    }


def summarise(layers: Sequence[Row]) -> Row:
    """Of race_layer()'s results on all layers."""

    def seconds(name: str) -> float:
        return float(sum(layer["seconds"][name] for layer in layers))

    def spread(values: list[float]) -> list[float]:
        return [float(x) for x in np.quantile(values, [0, 0.5, 1])] if values else []

    names = list(layers[0]["findings"])
    return {
        "tiled": seconds(EXACT),
        "rows": [
            {"tolerance": float(name), "seconds": seconds(name)}
            | combine([layer["findings"][name] for layer in layers])
            for name in names
        ],
        "largest_value": max(layer["largest_value"] for layer in layers),
        "output_rms": math.sqrt(sum(layer["mean_square"] for layer in layers) / len(layers)),
        "logit_bounds": spread([x for layer in layers for x in layer["logit_bounds"]]),
        "rounding": spread(
            [x for layer in layers for x in layer["findings"][names[-1]]["rounding"]]
        ),
    }

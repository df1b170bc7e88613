"""What the sections on trained models share: judging a run, and its table cells."""

import math
from collections.abc import Sequence

import numpy as np

from library import Attention
from page import Row
from problem import Problem
from timing import time_once, wait_until_idle

HEADER = ["`sparse`, `quantized`", "Kept", "Largest error", "RMS error", "Error / bound"]
EXACT = "tiled"
LEGEND = """
    Tolerances and errors are relative to the largest |V| of each head, and errors are against
    `tiled`. `sparse`, `quantized` counts the heads that took each of them. Kept is the share of the
    pairs of a query and a key whose value was used. Error / bound is the largest over those
    heads."""


def judge(run: Attention, exact: Attention) -> Row:
    """Compares two finished runs. Raises if a head misses its bound or the tolerance."""
    problem, tolerance = run.problem, run.relative_tolerance
    methods = [report.method for report in run.reports]
    bounds = np.array([report.error_bound for report in run.reports]) / problem.largest_values
    allowed = np.where(bounds > 0, bounds, tolerance)
    errors = problem.relative_errors(run.output, exact.output)
    if not (errors.max(axis=(1, 2)) <= allowed).all():
        # The rounding of the exact run in float can be to blame, so one in double decides.
        wide = Attention(problem.astype(np.float64), EXACT)
        wide.run()
        errors = problem.relative_errors(run.output, wide.output)
    largest = errors.max(axis=(1, 2))
    for error, bound in zip(largest, allowed, strict=True):
        if not error <= bound <= tolerance:
            raise RuntimeError(f"error {error:.3g}, bound {bound:.3g}, tolerance {tolerance:g}")
    return {
        "heads": len(methods),
        "sparse": methods.count("sparse"),
        "quantized": methods.count("quantized"),
        "pairs": len(methods) * problem.visible_pairs,
        "kept": sum(report.kept_share for report in run.reports) * problem.visible_pairs,
        "exact_rows": sum(report.exact_rows for report in run.reports),
        "error": float(largest.max()),
        "squares": float(np.square(errors).mean(axis=(1, 2)).sum()),
        "over_bound": float((largest / allowed)[bounds > 0].max(initial=0)),
    }


def combine(parts: Sequence[Row]) -> Row:
    """The findings of judge() on several layers or steps, as one."""
    summed = ("heads", "sparse", "quantized", "pairs", "kept", "exact_rows", "squares")
    total = {name: sum(part[name] for part in parts) for name in summed}
    return total | {name: max(part[name] for part in parts) for name in ("error", "over_bound")}


def cells(total: Row) -> list[str]:
    return [
        f"{total['sparse']:,} and {total['quantized']:,} of {total['heads']:,}",
        f"{total['kept'] / total['pairs']:.0%}",
        f"{total['error']:.1e}" if total["error"] else "0",
        f"{math.sqrt(total['squares'] / total['heads']):.1e}" if total["error"] else "0",
        f"{total['over_bound']:.3f}" if total["over_bound"] else "–",
    ]


def contenders(problem: Problem, tolerances: Sequence[float]) -> dict[str, Attention]:
    runs = {f"{x:g}": Attention(problem, "automatic", relative_tolerance=x) for x in tolerances}
    return {EXACT: Attention(problem, EXACT)} | runs


def time_each(runs: dict[str, Attention], turn: int) -> Row:
    """One run of each. `turn` shifts who goes first."""
    names = list(runs)
    first = turn % len(names)
    wait_until_idle()
    return {x: time_once(runs[x].contender()).seconds for x in names[first:] + names[:first]}


def race_layer(runs: dict[str, Attention], turn: int) -> Row:
    """Times some contenders(), and judges them against tiled."""
    seconds = time_each(runs, turn)
    exact = runs.pop(EXACT)
    problem = exact.problem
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
            {"name": name, "seconds": seconds(name)}
            | combine([layer["findings"][name] for layer in layers])
            for name in names
        ],
        "largest_value": max(layer["largest_value"] for layer in layers),
        "output_rms": math.sqrt(sum(layer["mean_square"] for layer in layers) / len(layers)),
        "logit_bounds": spread([x for layer in layers for x in layer["logit_bounds"]]),
    }

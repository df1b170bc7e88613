"""The sections on fft and low_rank: time against n, where each method wins, and accuracy."""

import math
from dataclasses import replace
from operator import itemgetter
from pathlib import Path

import numpy as np

import plots
from exact import time_naive
from library import UNAVAILABLE, Attention
from page import PEERS, Row, Section, agreement, paragraph, peers_in, ratio, table, timed
from peers import race
from pieces import Pieces
from problem import Array, Problem, bounded8, distance, general4, uniform
from sizes import TOLERANCE, Sizes
from timing import alternate, take_turn

DIMENSIONS = (4, 8, 16, 32, 64)
LOGIT_SIZES = (0.25, 0.5, 1, 2, 4, 8, 16)


def run_forced(attention: Attention, expected: Array, rounding: float, repeat_for: float) -> Row:
    """Times a run, and holds its last rows to its bound. `rounding` is the error of `expected`."""
    contender = attention.contender()
    seconds = take_turn(contender).seconds
    if seconds < repeat_for:
        seconds = min(seconds, alternate({"": contender}, repeat_for)[0][""].seconds)
    report = attention.reports[0]
    error = distance(attention.output[:, -expected.shape[1] :], expected)
    if error > report.error_bound + rounding or report.error_bound > attention.tolerance:
        raise RuntimeError(f"error {error:.3g}, bound {report.error_bound:.3g}: the bound failed")
    members = ("error_bound", "degree", "terms", "exact_rows")
    return {"seconds": seconds, "error": error} | {name: getattr(report, name) for name in members}


def slice_of(problem: Problem, pairs: int) -> Problem:
    """At least 512 queries, so that each of a peer's threads gets a whole block of them."""
    return problem.last_queries(max(pairs // problem.n, 512))


def measure_length(n: int, shorter: list[Row], sizes: Sizes) -> Row:
    problem = bounded8(n)
    part = slice_of(problem, sizes.pairs)
    row, output = race(part, sizes, {}, sizes.seconds / 3)
    for name in "tiled", *PEERS:
        row[name].pop("without_rotation", None)
        row[name] |= {"seconds": row[name]["seconds"] * n / part.m, "scaled": part.m < n}
    naive = time_naive(part, output, sizes)
    row["naive"] = {"seconds": naive["seconds"] * n / part.m}
    row["naive"]["scaled"] = naive["scaled"] or part.m < n
    for method in "low_rank", "fft":
        # A slice saves these nothing, so they end where the next run would take too long.
        before = shorter[-1].get(method) if shorter else None
        if before and before["seconds"] * n / shorter[-1]["n"] > sizes.scaling_time_limit:
            continue
        if not before and any(method in earlier for earlier in shorter):
            continue
        try:
            attention = Attention(problem, method, TOLERANCE, 2 * sizes.scaling_time_limit)
            row[method] = run_forced(attention, output, 1e-5, sizes.seconds / 3)
        except UNAVAILABLE as error:
            print(f"    {method}: {error}")
    print(f"  n = {n:,}")
    return {"n": n} | row


def measure_scaling(sizes: Sizes, pieces: Pieces) -> Row:
    rows: list[Row] = []
    for n in sizes.scaling:
        rows.append(pieces.once(f"n = {n}", measure_length, n, rows, sizes))
    return {"rows": rows}


def scaling_caution(rows: list[Row]) -> str:
    """A slice repeats the work that is done once for each key, so its scaled time is too high."""
    last = rows[-1]
    whole = [row for row in rows if not row["tiled"]["scaled"]][-1]
    if whole is last:
        return ""
    growth = (last["n"] / whole["n"]) ** 2
    fastest = min(peers_in(last), key=lambda peer: last[peer]["seconds"])
    ours, theirs = (last[x]["seconds"] / whole[x]["seconds"] / growth for x in ("tiled", fastest))
    return f"""
        Times that are scaled from a slice can run high: at {last["n"]:,} tokens, `tiled`'s is
        {ours:.1f} and {fastest}'s {theirs:.1f} times what the square law gives from the whole runs
        at {whole["n"]:,}."""


def render_scaling(result: Row, folder: Path) -> Section:
    rows = result["rows"]
    peers = peers_in(rows[0])
    names = ("naive", *peers, "tiled", "fft", "low_rank")
    plots.time_against_length(rows, names, folder / "scaling.png")
    summary = f"""
        One head of `bounded8` (d = 8, Q and K uniform on ±1), not causal, with `fft` and
        `low_rank` forced at tolerance {TOLERANCE:g}. Naive is softmax(QKᵀ)V in PyTorch.
        {agreement(rows)} A line ends where its next run would take too long.
        {scaling_caution(rows)}"""
    legend = """
        A dash is a run that was refused or would take too long. The last columns are `low_rank`'s,
        with its error taken on the rows that `tiled` computed."""
    body = []
    for row in rows:
        cells = [f"{row['n']:,}"] + [timed(row[name]) if name in row else "–" for name in names]
        if fast := row.get("low_rank"):
            peer = min(row[peer]["seconds"] for peer in peers_in(row))
            cells += [ratio(peer / fast["seconds"]), f"{fast['error_bound']:.1e}"]
            cells += [f"{fast['error']:.1e}"]
        body.append(cells if fast else cells + ["–"] * 3)
    header = ["n", "Naive", *peers, "`tiled`", "`fft`", "`low_rank`", "Over the fastest peer"]
    headline = "`low_rank` ran at no length"
    if with_low_rank := [row for row in rows if "low_rank" in row]:
        longest = max(with_low_rank, key=itemgetter("n"))
        fastest = min((longest[peer] for peer in peers_in(longest)), key=itemgetter("seconds"))
        headline = (
            f"With small logits, d = 8 and {longest['n']:,} tokens, `low_rank` is "
            f"{ratio(fastest['seconds'] / longest['low_rank']['seconds'])} as fast as the fastest "
            "peer" + (", whose time is scaled from a slice" if fastest.get("scaled") else "")
        )
    return Section(
        "Time against length",
        headline,
        [paragraph(summary)],
        plot="![Time against the number of tokens](plots/scaling.png)",
        tables=[paragraph(legend), table([*header, "Bound", "Error"], body)],
    )


def measure_cell(problem: Problem, tiled: float, sizes: Sizes) -> Row:
    """A fast method is cancelled once it has lost."""
    exact = Attention(problem.last_queries(64), "tiled")
    exact.run()
    seconds = {"tiled": tiled}
    for method in "low_rank", "fft":
        attention = Attention(problem, method, TOLERANCE, min(seconds.values()))
        try:
            plan = attention.plan()
            # A term costs a token at least a tenth of what a key costs it in tiled.
            if plan.terms < 10 * problem.n and plan.exact_rows < problem.m:
                run = run_forced(attention, exact.output, 1e-5, sizes.seconds / 15)
                seconds[method] = run["seconds"]
        except UNAVAILABLE:
            continue
    automatic = Attention(problem, "automatic", TOLERANCE).plan().method
    return {"seconds": seconds, "automatic": automatic}


def measure_head_size(d: int, sizes: Sizes) -> Row:
    unit = uniform(sizes.map, d, 1)
    part = slice_of(unit, sizes.pairs // 2)
    timings, _ = alternate({"": Attention(part, "tiled").contender()}, sizes.seconds / 2)
    tiled = timings[""].seconds * unit.m / part.m
    norms = [float(np.linalg.norm(x, axis=-1).max()) for x in (unit.q, unit.k)]
    cells = []
    for size in LOGIT_SIZES:
        gain = math.sqrt(size * math.sqrt(d) / math.prod(norms))
        problem = replace(unit, q=gain * unit.q, k=gain * unit.k)
        cells.append({"d": d, "logit_size": size} | measure_cell(problem, tiled, sizes))
    print(f"  d = {d}")
    return {"cells": cells}


def measure_map(sizes: Sizes, pieces: Pieces) -> Row:
    rows = [pieces.once(f"d = {d}", measure_head_size, d, sizes) for d in DIMENSIONS]
    return {"n": sizes.map, "cells": [cell for row in rows for cell in row["cells"]]}


def render_map(result: Row, folder: Path) -> Section:
    cells = result["cells"]
    plots.winners(cells, result["n"], folder / "map.png")
    agreed = sum(min(c["seconds"], key=c["seconds"].get) == c["automatic"] for c in cells)
    summary = f"""
        One rotary head of {result["n"]:,} tokens, not causal, at tolerance {TOLERANCE:g}. Q and K
        are uniform, scaled so that R = max‖q‖ · max‖k‖ / √d. `tiled` is timed once for each d, on
        a slice, and scaled. `low_rank` and `fft` are forced; each is left out where it refuses or
        plans ten terms a key or every row exact, and is cancelled once it has lost.
        `Method::automatic` chooses the winner in {agreed} of the {len(cells)} cells. `sparse`
        is not timed, so choosing it counts as a miss."""
    image = "![The fastest method by head size and logit size](plots/map.png)"
    expanded = sum(min(cell["seconds"], key=cell["seconds"].get) != "tiled" for cell in cells)
    headline = (
        f"An expansion wins in {expanded} of {len(cells)} pairs of a head size and a logit size, "
        f"and `Method::automatic` picks the winner in {agreed} of the {len(cells)}"
    )
    return Section("Which method wins", headline, [paragraph(summary)], plot=image)


def measure_tolerance(sizes: Sizes, _pieces: Pieces) -> Row:
    sweeps = []
    for method, workload in ("low_rank", bounded8), ("fft", general4):
        single = workload(sizes.tolerance)
        double = single.astype(np.float64)
        exact = Attention(double, "naive")
        exact.run()
        for name, problem, digits in (
            ("float", single, range(1, 6)),
            ("double", double, range(1, 12, 2)),
        ):
            points = []
            for tolerance in (10.0**-digit for digit in digits):
                point: Row = {"tolerance": tolerance}
                try:
                    attention = Attention(problem, method, tolerance, sizes.time_limit)
                    point |= run_forced(attention, exact.output, 1e-15, 0)
                except UNAVAILABLE as error:
                    point["refusal"] = str(error)
                points.append(point)
            sweep = {"method": method, "workload": workload.__name__, "type": name}
            averaging = problem.averaging_error(exact.output)
            sweeps.append(sweep | {"points": points, "averaging_error": averaging})
    return {"n": sizes.tolerance, "sweeps": sweeps}


def render_tolerance(result: Row, folder: Path) -> Section:
    plots.accuracy(result["sweeps"], folder / "tolerance.png")
    averaging = min(sweep["averaging_error"] for sweep in result["sweeps"])
    summary = f"""
        {result["n"]:,} tokens, not causal. `general4` has d = 4, Q and K uniform on ±0.5, and
        2 × 2 blocks drawn anew for each lag. The error is the largest over all entries, against
        `naive` in double. Plain averaging of V is off by at least {averaging:.3f}."""
    body = [
        [f"`{sweep['method']}`", sweep["type"], f"{point['tolerance']:.0e}"]
        + (
            ["–"] * 5
            if "refusal" in point
            else [f"{point[name]:.1e}" for name in ("error_bound", "error")]
            + [f"{point[name]:,}" for name in ("degree", "terms", "exact_rows")]
        )
        for sweep in result["sweeps"]
        for point in sweep["points"]
    ]
    header = ["Method", "Type", "Tolerance", "Bound", "Error", "Degree", "Terms", "Exact rows"]
    runs = [run for sweep in result["sweeps"] for run in sweep["points"] if "refusal" not in run]
    kept = sum(run["error"] <= run["error_bound"] <= run["tolerance"] for run in runs)
    return Section(
        "Tolerance, bound and error",
        f"In {kept} of {len(runs)} runs, error ≤ reported bound ≤ tolerance",
        [paragraph(summary)],
        plot="![The reported bound and the measured error](plots/tolerance.png)",
        tables=["A dash is a run that was refused or took too long.", table(header, body)],
    )

"""The section on the Toeplitz product."""

from dataclasses import replace
from itertools import product
from pathlib import Path

import fastrope
import numpy as np
import scipy.linalg

from page import Row, Section, milliseconds, paragraph, ratio, table
from pieces import Pieces
from problem import distance
from sizes import THREADS, Sizes
from timing import Contender, alternate, time_once


def measure_product(name: str, n: int, sizes: Sizes) -> Row:
    dtype, allowed = ("f4", 1e-4) if name == "float" else ("f8", 1e-12)
    column, row, x = np.random.default_rng(0).standard_normal((3, n)).astype(dtype)
    row[0] = column[0]
    results = {"fastrope": x, "SciPy": x}

    def by_fastrope() -> None:
        results["fastrope"] = fastrope.toeplitz_product(column, row, x)

    def by_scipy() -> None:
        results["SciPy"] = scipy.linalg.matmul_toeplitz((column, row), x, workers=THREADS)

    contenders = {
        "fastrope": Contender(by_fastrope, lambda: results["fastrope"]),
        "SciPy": Contender(by_scipy, lambda: results["SciPy"]),
    }
    first = {who: time_once(contender).seconds for who, contender in contenders.items()}
    timings, _ = alternate(contenders, sizes.seconds / 3)
    difference = distance(*results.values()) / np.abs(results["SciPy"]).max()
    if difference > allowed:
        raise RuntimeError(f"SciPy's product differs from fastrope's by {difference:.3g}")
    best = {who: timing.seconds for who, timing in timings.items()}
    return {"type": name, "n": n, "first": first, "best": best, "difference": float(difference)}


def measure(sizes: Sizes, _pieces: Pieces) -> Row:
    measure_product("float", 8, replace(sizes, seconds=0))  # Loads what either loads lazily.
    cases = product(("float", "double"), sizes.toeplitz)
    return {"rows": [measure_product(name, n, sizes) for name, n in cases]}


def render(result: Row, _plots: Path) -> Section:
    summary = """
        `fastrope.toeplitz_product` against `scipy.linalg.matmul_toeplitz`, for an n × n
        matrix and one vector. Ours takes one thread; SciPy is offered them all.
        Both times include the set-up from the first column and row."""
    legend = """
        Both libraries keep FFT plans between calls, so the first call at each size is given too.
        The difference is relative to the largest entry of the product."""
    body = [
        [row["type"], f"{row['n']:,}"]
        + [
            cell
            for times in (row["best"], row["first"])
            for cell in (
                milliseconds(times["fastrope"]),
                milliseconds(times["SciPy"]),
                ratio(times["SciPy"] / times["fastrope"]),
            )
        ]
        + [f"{row['difference']:.1e}"]
        for row in result["rows"]
    ]
    header = ["Type", "n", "fastrope", "SciPy", "Speed-up", "fastrope, first", "SciPy, first"]
    header += ["Speed-up, first", "Difference"]
    gains = [row["best"]["SciPy"] / row["best"]["fastrope"] for row in result["rows"]]
    headline = f"`toeplitz_product` is {ratio(min(gains))} to {ratio(max(gains))} as fast as SciPy"
    tables = [paragraph(legend), table(header, body)]
    return Section("Toeplitz product", headline, [paragraph(summary)], tables=tables)

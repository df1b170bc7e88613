"""The sections on exact attention: prefill, small heads and decoding."""

from dataclasses import replace
from itertools import product
from pathlib import Path
from statistics import geometric_mean

import numpy as np

import library
from page import PEERS, Row, Section, agreement, paragraph, peer_cell, ratio, speed_up, table, timed
from peers import checked, race
from problem import Array, Problem, normal
from sizes import THREADS, Sizes
from timing import alternate

HEADS = 8
LONG = 4096


def time_naive(problem: Problem, form: str, expected: Array, sizes: Sizes) -> Row:
    """Times the last queries alone if all would take long. The loop skips masked keys."""
    is_loop = form == "loop"
    operations = sizes.naive_operations / (6 if is_loop else 1)
    # An exponential costs about as much as 64 other operations.
    rows = int(operations / (len(problem.q) * problem.n * (4 * problem.d + 64)))
    part = problem.last_queries(max(rows, THREADS if is_loop else 32))
    contender = library.naive(part, form)
    seconds = alternate({form: contender}, sizes.seconds / 50)[0][form].seconds
    # A float sum over a million keys drifts.
    checked(f"naive attention ({form})", part, contender.output(), expected[:, -part.m :], 5e-3)
    share = part.visible_pairs / problem.visible_pairs if is_loop else part.m / problem.m
    return {"seconds": seconds / share, "scaled": part.m < problem.m}


def measure_grid(dimensions: tuple[int, ...], lengths: tuple[int, ...], sizes: Sizes) -> Row:
    rows = []
    for d, n in product(dimensions, lengths):
        unmasked = normal(HEADS, HEADS, n, n, d)
        for problem in unmasked, replace(unmasked, causal=True):
            row, output = race(problem, sizes, {}, sizes.seconds)
            row |= {form: time_naive(problem, form, output, sizes) for form in ("loop", "products")}
            rows.append({"d": d, "n": n, "causal": problem.causal} | row)
            print(f"  {label(rows[-1])}: {ratio(speed_up(row))}")
    return {"rows": rows}


def measure_prefill(sizes: Sizes) -> Row:
    return measure_grid((64, 128), sizes.prefill, sizes)


def measure_small_heads(sizes: Sizes) -> Row:
    return measure_grid((8, 16), sizes.small_heads, sizes)


def label(row: Row) -> str:
    return f"d = {row['d']}, n = {row['n']:,}" + (", causal" if row["causal"] else "")


def render_grid(title: str, rows: list[Row]) -> Section:
    worst = min(rows, key=speed_up)
    summary = f"""
        {HEADS} heads of normal Q and K in float, dv = d. Against the faster peer, rotation
        included, `tiled` runs at **{ratio(geometric_mean(map(speed_up, rows)))}** as a geometric
        mean and at **{ratio(speed_up(worst))}** on its worst shape ({label(worst)}).
        {agreement(rows)}"""
    header = ["d", "n", "Causal", "`tiled`", *PEERS, "Speed-up", "Naive loop", "Eigen products"]
    body = [
        [row["d"], f"{row['n']:,}", "yes" if row["causal"] else "no", timed(row["tiled"])]
        + [peer_cell(row[peer]) for peer in PEERS]
        + [ratio(speed_up(row)), timed(row["loop"]), timed(row["products"])]
        + [row[PEERS[1]]["form"], row["rounds"]]
        for row in sorted(rows, key=lambda row: (row["d"], row["causal"], row["n"]))
    ]
    sizes = ", ".join(str(d) for d in sorted({row["d"] for row in rows}))
    headline = (
        f"`tiled` is {ratio(geometric_mean(map(speed_up, rows)))} as fast as the faster peer on "
        f"average at d = {sizes}, and {ratio(speed_up(worst))} at worst"
    )
    times = table([*header, "ONNX form", "Rounds"], body)
    return Section(title, headline, [paragraph(summary)], tables=[times])


def render_prefill(result: Row, _plots: Path) -> Section:
    rows = result["rows"]
    pairs = list(zip(rows[::2], rows[1::2], strict=True))
    shortest = min(LONG, max(row["n"] for row in rows))
    names = ("tiled", *PEERS)
    shares = [
        [full["d"], f"{full['n']:,}"]
        + [f"{causal[name]['seconds'] / full[name]['seconds']:.2f}" for name in names]
        for full, causal in pairs
        if full["n"] >= shortest
    ]
    section = render_grid("Prefill", rows)
    section.tables += [
        "Causal time over non-causal time:",
        table(["d", "n", "`tiled`", *PEERS], shares),
    ]
    return section


def render_small_heads(result: Row, _plots: Path) -> Section:
    return render_grid("Small heads", result["rows"])


def measure_decode(sizes: Sizes) -> Row:
    step = normal(32, 8, 1, sizes.cache, 128)
    step = Problem(step.q, step.rotated_k, step.v, keys_rotated=True)
    rows = []
    for name, dtype in ("float", np.float32), ("half", np.float16):
        problem = step.astype(dtype)
        cache = np.stack([problem.k, problem.v])
        readers = {f"read {count}": library.reader(cache, count) for count in (1, 2, 4, 8)}
        row, _ = race(problem, sizes, readers, 3 * sizes.seconds)
        reading = min(row.pop(reader)["seconds"] for reader in readers)
        rows.append({"type": name, "bytes": cache.nbytes, "reading": reading} | row)
        print(f"  {name}: {ratio(speed_up(row))}")
    return {"n": sizes.cache, "rows": rows}


def render_decode(result: Row, _plots: Path) -> Section:
    summary = f"""
        One query on each of 32 heads, against 8 heads of {result["n"]:,} rotated keys, d = dv =
        128. The bandwidth is that of the fastest of four plain reads of a buffer of the cache's
        size, on the same threads and in the same rounds; the share is that read's time over
        ours. {agreement(result["rows"])}"""
    body = [
        [row["type"], timed(row["tiled"])]
        + [f"{peer_cell(row[peer])}, {row[peer]['form']}" for peer in PEERS]
        + [ratio(speed_up(row)), f"{row['bytes'] / row['reading'] / 1e9:.1f} GB/s"]
        + [f"{row['reading'] / row['tiled']['seconds']:.0%}", row["rounds"]]
        for row in result["rows"]
    ]
    header = ["Type", "`tiled`", *PEERS, "Speed-up", "Bandwidth", "Share", "Rounds"]
    gains = " and ".join(f"{ratio(speed_up(row))} in {row['type']}" for row in result["rows"])
    headline = f"Over the faster peer, `tiled` runs at {gains}"
    return Section("Decoding", headline, [paragraph(summary)], tables=[table(header, body)])

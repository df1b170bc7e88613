"""The sections on exact attention: prefill, small heads and decoding."""

from dataclasses import replace
from importlib import import_module
from itertools import product
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from page import (
    PEERS,
    Row,
    Section,
    agreement,
    paragraph,
    peer_cell,
    peers_in,
    ratio,
    speed_up,
    table,
    timed,
)
from peers import checked, race
from pieces import Pieces
from problem import Array, Problem, normal
from sizes import Sizes
from timing import alternate

HEADS = 8
LONG = 4096


def time_naive(problem: Problem, expected: Array, sizes: Sizes) -> Row:
    """Times the last queries alone if all would take long."""
    # An exponential costs about as much as 64 other operations.
    rows = int(sizes.naive_operations / (len(problem.q) * problem.n * (4 * problem.d + 64)))
    part = problem.last_queries(max(rows, 32))
    contender = import_module("pytorch_forms").naive(part)
    seconds = alternate({"": contender}, sizes.seconds / 50)[0][""].seconds
    # A float sum over a million keys drifts.
    checked("naive attention", part, contender.output(), expected[:, -part.m :], 5e-3)
    return {"seconds": seconds * problem.m / part.m, "scaled": part.m < problem.m}


def measure_shape(d: int, n: int, causal: bool, sizes: Sizes) -> Row:
    problem = replace(normal(HEADS, HEADS, n, n, d), causal=causal)
    row, output = race(problem, sizes, {}, sizes.seconds)
    row["naive"] = time_naive(problem, output, sizes)
    row = {"d": d, "n": n, "causal": causal} | row
    print(f"  {label(row)}: {ratio(speed_up(row))}")
    return row


def measure_grid(
    dimensions: tuple[int, ...], lengths: tuple[int, ...], sizes: Sizes, pieces: Pieces
) -> Row:
    shapes = product(dimensions, lengths, (False, True))
    return {"rows": [pieces.once(str(shape), measure_shape, *shape, sizes) for shape in shapes]}


def measure_prefill(sizes: Sizes, pieces: Pieces) -> Row:
    return measure_grid((64, 128), sizes.prefill, sizes, pieces)


def measure_small_heads(sizes: Sizes, pieces: Pieces) -> Row:
    return measure_grid((8, 16), sizes.small_heads, sizes, pieces)


def label(row: Row) -> str:
    return f"d = {row['d']}, n = {row['n']:,}" + (", causal" if row["causal"] else "")


def render_grid(title: str, rows: list[Row]) -> Section:
    worst = min(rows, key=speed_up)
    lengths = [row["n"] for row in rows]
    peers = peers_in(rows[0])
    summary = f"""
        {HEADS} heads of normal Q and K in float, dv = d, from {min(lengths):,} to {max(lengths):,}
        tokens. Against the fastest peer, rotation included,
        `tiled` runs at **{ratio(geometric_mean(map(speed_up, rows)))}** as a geometric
        mean and at **{ratio(speed_up(worst))}** on its worst shape ({label(worst)}).
        {agreement(rows)}"""
    naive = ["Naive"] if "naive" in rows[0] else []
    header = ["d", "n", "Causal", "`tiled`", *peers, "Speed-up", *naive]
    body = [
        [row["d"], f"{row['n']:,}", "yes" if row["causal"] else "no", timed(row["tiled"])]
        + [peer_cell(row[peer]) for peer in peers]
        + [ratio(speed_up(row)), *(timed(row["naive"]) for _ in naive)]
        + [row[PEERS[1]]["form"], row["rounds"]]
        for row in sorted(rows, key=lambda row: (row["d"], row["causal"], row["n"]))
    ]
    sizes = ", ".join(str(d) for d in sorted({row["d"] for row in rows}))
    headline = (
        f"`tiled` is {ratio(geometric_mean(map(speed_up, rows)))} as fast as the fastest peer on "
        f"average at d = {sizes}, and {ratio(speed_up(worst))} at worst"
    )
    times = table([*header, "ONNX form", "Rounds"], body)
    return Section(title, headline, [paragraph(summary)], tables=[times])


def render_prefill(result: Row, _plots: Path) -> Section:
    rows = result["rows"]
    pairs = list(zip(rows[::2], rows[1::2], strict=True))
    shortest = min(LONG, max(row["n"] for row in rows))
    peers = peers_in(rows[0])
    names = ("tiled", *peers)
    shares = [
        [full["d"], f"{full['n']:,}"]
        + [f"{causal[name]['seconds'] / full[name]['seconds']:.2f}" for name in names]
        for full, causal in pairs
        if full["n"] >= shortest
    ]
    section = render_grid("Prefill", rows)
    section.tables += [
        "Causal time over non-causal time:",
        table(["d", "n", "`tiled`", *peers], shares),
    ]
    return section


def render_small_heads(result: Row, _plots: Path) -> Section:
    return render_grid("Small heads", result["rows"])


def measure_step(name: str, sizes: Sizes) -> Row:
    step = normal(32, 8, 1, sizes.cache, 128)
    step = Problem(step.q, step.rotated_k, step.v, keys_rotated=True)
    problem = step.astype(np.float16 if name == "half" else np.float32)
    size = problem.k.nbytes + problem.v.nbytes
    readers = import_module("pytorch_forms").readers(size)
    row, _ = race(problem, sizes, readers, 3 * sizes.seconds)
    reading = min(row.pop(reader)["seconds"] for reader in readers)
    print(f"  {name}: {ratio(speed_up(row))}")
    return {"type": name, "bytes": size, "reading": reading} | row


def measure_decode(sizes: Sizes, pieces: Pieces) -> Row:
    rows = [pieces.once(name, measure_step, name, sizes) for name in ("float", "half")]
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
    headline = f"Over the fastest peer, `tiled` runs at {gains}"
    return Section("Decoding", headline, [paragraph(summary)], tables=[table(header, body)])

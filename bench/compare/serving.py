"""The sections on exact attention with a few queries on a cache, and with masks."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from page import PEERS, Row, Section, agreement, paragraph, peer_cell, ratio, speed_up, table, timed
from peers import race
from pieces import Pieces
from problem import Array, Problem, normal
from sizes import Sizes

# The peers are much faster in float than in half, so some rows give everyone a float cache.
CHUNKS = {"half": (4, 8, 15, 16, 32, 63), "float": (8, 32)}
SEQUENCES = 16
BAND = 256


def measure_chunk(name: str, m: int, sizes: Sizes) -> Row:
    step = normal(32, 8, m, sizes.chunk_cache, 128)
    step = Problem(step.q, step.rotated_k, step.v, causal=True, keys_rotated=True)
    problem = step.astype(np.float16 if name == "half" else np.float32)
    row, _ = race(problem, sizes, {}, sizes.seconds)
    print(f"  {m} queries in {name}: {ratio(speed_up(row))}")
    return {"type": name, "m": m} | row


def measure_few_queries(sizes: Sizes, pieces: Pieces) -> Row:
    cases = [(name, m) for name, counts in CHUNKS.items() for m in counts]
    rows = [pieces.once(f"{m} in {name}", measure_chunk, name, m, sizes) for name, m in cases]
    return {"n": sizes.chunk_cache, "rows": rows}


def times(row: Row) -> list[str]:
    peers = (f"{peer_cell(row[peer])}, {row[peer]['form']}" for peer in PEERS)
    return [timed(row["tiled"]), *peers, ratio(speed_up(row)), row["rounds"]]


def span(rows: list[Row]) -> str:
    low, high = (ratio(pick(map(speed_up, rows))) for pick in (min, max))
    return low if low == high else f"{low} to {high}"


def render_few_queries(result: Row, _plots: Path) -> Section:
    rows = result["rows"]
    summary = f"""
        Speculative decoding and chunked prefill: the newest 4 to 63 queries on each of 32 heads,
        against 8 heads of {result["n"]:,} rotated keys, d = dv = 128, causal. {agreement(rows)}"""
    half = [row for row in rows if row["type"] == "half"]
    headline = (
        f"Over the fastest peer on a half cache, `tiled` runs at "
        f"{span([row for row in half if row['m'] < 16])} with 4 to 15 queries and "
        f"{span([row for row in half if row['m'] >= 16])} with 16 to 63; on a float cache, at "
        f"{span([row for row in rows if row not in half])}"
    )
    header = ["Type", "Queries", "`tiled`", *PEERS, "Speed-up", "Rounds"]
    body = ([row["type"], row["m"], *times(row)] for row in rows)
    return Section("A few queries", headline, [paragraph(summary)], tables=[table(header, body)])


def masks(n: int) -> dict[str, Array]:
    causal = np.tri(n, dtype=bool)
    sequence = np.arange(n) * SEQUENCES // n
    return {
        "causal": causal,
        f"a band of {BAND} keys": causal & ~np.tri(n, k=-BAND, dtype=bool),
        f"{SEQUENCES} packed sequences": causal & (sequence[:, None] == sequence),
        "a random half": (np.random.default_rng(0).random((n, n)) < 0.5) | np.eye(n, dtype=bool),
    }


def measure_mask(name: str, mask: Array, sizes: Sizes) -> Row:
    problem = replace(normal(8, 8, sizes.masked, sizes.masked, 64), mask=mask)
    row, _ = race(problem, sizes, {}, sizes.seconds)
    print(f"  {name}: {ratio(speed_up(row))}")
    return {"mask": name} | row


def measure_masks(sizes: Sizes, pieces: Pieces) -> Row:
    cases = masks(sizes.masked).items()
    rows = [pieces.once(name, measure_mask, name, mask, sizes) for name, mask in cases]
    return {"n": sizes.masked, "rows": rows}


def render_masks(result: Row, _plots: Path) -> Section:
    rows = result["rows"]
    summary = f"""
        8 heads of {result["n"]:,} tokens in float, d = dv = 64, with one mask for all heads and no
        other word of its shape. fastrope gets it as booleans, and the peers ready to add to the
        logits. {agreement(rows)}"""
    gains = ", ".join(f"{ratio(speed_up(row))} ({row['mask']})" for row in rows)
    body = ([row["mask"], *times(row)] for row in rows)
    tables = [table(["Mask", "`tiled`", *PEERS, "Speed-up", "Rounds"], body)]
    headline = f"Over the fastest peer, `tiled` runs at {gains}"
    return Section("Masks", headline, [paragraph(summary)], tables=tables)

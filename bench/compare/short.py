"""The section on short calls: the drop-in against PyTorch's attention, and in transformers.

It also runs by itself, with just PyTorch, transformers and fastrope, and then prints its tables.
"""

import argparse
from importlib import import_module
from pathlib import Path
from statistics import geometric_mean

from page import Row, Section, figure, milliseconds, paragraph, ratio, table
from pieces import Pieces
from sizes import Sizes

PASSES = {"forward": "Forward", "training": "Forward and backward"}


def measure(sizes: Sizes, pieces: Pieces) -> Row:
    runs = import_module("short_runs")  # PyTorch takes long to import.
    return pieces.once("all", runs.measure, sizes.short_seconds)


def label(row: Row) -> str:
    batch, heads, key_heads, m, n, d, causal = row["shape"]
    grouped = f"{heads} on {key_heads}" if heads != key_heads else heads
    return f"{batch}, {grouped}, {m} × {n}, {d}" + (", causal" if causal else "")


def gain(times: Row) -> float:
    return float(times["theirs"] / times["ours"])


def render(result: Row, _plots: Path | None = None) -> Section:
    rows = result["calls"]
    means = {part: ratio(geometric_mean(gain(row[part]) for row in rows)) for part in PASSES}
    worst = {part: ratio(min(gain(row[part]) for row in rows)) for part in PASSES}

    def cells(times: Row) -> list[str]:
        return [figure(1e6 * times["ours"]), figure(1e6 * times["theirs"]), ratio(gain(times))]

    header = ["Batch, heads, m × n, d"]
    for title in PASSES.values():
        header += [f"{title}, µs", "PyTorch", "Speed"]
    body = [[label(row), *cells(row["forward"]), *cells(row["training"])] for row in rows]
    for name, found in (("Geometric mean", means), ("Worst", worst)):
        body.append([f"**{name}**", "", "", found["forward"], "", "", found["training"]])
    method = f"""
        [`fastrope.scaled_dot_product_attention`](python.md#a-drop-in-for-pytorchs-attention)
        against PyTorch's, from Python, in float and with no rotation. Speed is PyTorch's time over
        ours. The two take turns of a few milliseconds, and the median of their ratios within a
        round counts. Outputs and gradients differ by at most
        {max(row["difference"] for row in rows):.1e}; plain averaging of V is off by at least
        {min(row["averaging_error"] for row in rows):.2f}."""
    losses = {part: sum(gain(row[part]) < 1 for row in rows) for part in PASSES}
    verdict = f"""
        PyTorch is faster on {losses["forward"]} of these {len(rows)} shapes forward, and on
        {losses["training"]} with the backward pass."""
    in_model = f"""
        Below, a Llama of {result["layers"]} layers with random weights reads a short prompt in
        transformers, timed in the same way. The wide one has SmolLM2-135M's layers. In the narrow
        one, the cost of the calls is most of the time."""
    prompts = (
        [row["name"], milliseconds(row["ours"]), milliseconds(row["theirs"]), ratio(gain(row))]
        for row in result["prompts"]
    )
    text = [paragraph(method), table(header, body), paragraph(verdict), paragraph(in_model)]
    text.append(table(["Model, batch × tokens", "fastrope, ms", "`sdpa`", "Speed"], prompts))
    headline = (
        f"Up to {max(row['shape'][4] for row in rows)} keys, {means['forward']} PyTorch's speed "
        f"forward and {means['training']} with the backward pass; at worst {worst['forward']} and "
        f"{worst['training']}"
    )
    return Section("Short calls", headline, text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seconds", type=float, default=Sizes().short_seconds, help="for each pair of times"
    )
    parser.add_argument("--ways", action="store_true", help="time each way of making one call")
    arguments, runs = parser.parse_args(), import_module("short_runs")
    if arguments.ways:
        short, long = (runs.time_ways(keys, 3 * arguments.seconds) for keys in (16, 2048))
        rows = ([way, figure(1e6 * short[way]), figure(1e6 * long[way])] for way in short)
        print(table(["", "16 keys", "2,048 keys"], rows))
        return
    section = render(runs.measure(arguments.seconds))
    print(*section.text, section.headline, sep="\n\n")


if __name__ == "__main__":
    main()

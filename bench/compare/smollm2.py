"""The section on the speed that a tolerance buys on all heads of SmolLM2, and on normal data."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import fastrope
import numpy as np

import dropping
from corpus import Reading, readings
from library import Attention
from page import Row, Section, milliseconds, paragraph, table
from pieces import Pieces
from problem import Array, Problem, normal
from sizes import MODEL_TOLERANCES, RECOMMENDED, Sizes
from timing import interleave

# A step of decoding is taken at the end of the text, and this many tokens before it.
STEPS_BACK = (0, 101, 202, 303)
DECLARATIONS = ("none", "`value_bound`", "`value_bounds`")
NORMAL_TOLERANCES = (1e-3, RECOMMENDED)
SPARSE, QUANTIZED = (f"`{method}` at {RECOMMENDED:g}" for method in ("sparse", "quantized"))
CACHE_LINE = 64


def aligned_half(array: Array) -> Array:
    memory = np.empty(2 * array.size + CACHE_LINE, dtype=np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    copy = memory[start : start + 2 * array.size].view(np.float16).reshape(array.shape)
    copy[:] = array
    return copy


def step_of(layer: Problem, n: int) -> Problem:
    k, v = aligned_half(layer.rotated_k[:, :n]), aligned_half(layer.v[:, :n])
    return replace(layer, q=layer.q[:, n - 1 : n].copy(), k=k, v=v, keys_rotated=True)


def run_in_turn(layers: list[Attention]) -> None:
    for layer in layers:
        layer.run()


def measure_step(reading: Reading, back: int, sizes: Sizes) -> Row:
    steps = [
        step_of(reading.layer(at), reading.tokens - back) for at in range(reading.layer_count())
    ]
    exact = [Attention(step, "tiled") for step in steps]
    runs = {}
    for declaration in DECLARATIONS:
        for tolerance in MODEL_TOLERANCES:
            layers = [Attention(step, "automatic", relative_tolerance=tolerance) for step in steps]
            runs[f"{declaration} {tolerance:g}"] = layers
    for at, layer in enumerate(exact):
        bounds = fastrope.bound_values(layer.problem.v)
        for tolerance in MODEL_TOLERANCES:
            runs[f"`value_bound` {tolerance:g}"][at].options["value_bound"] = float(bounds.max())
            runs[f"`value_bounds` {tolerance:g}"][at].options["value_bounds"] = bounds
    everyone = {"tiled": exact} | runs
    times, _ = interleave(
        {x: partial(run_in_turn, layers) for x, layers in everyone.items()}, 3 * sizes.seconds
    )
    return {"tiled": {"seconds": times["tiled"]}} | {
        name: {"seconds": times[name]}
        | dropping.combine([dropping.judge(*pair) for pair in zip(layers, exact, strict=True)])
        for name, layers in runs.items()
    }


def measure_decoding(reading: Reading, sizes: Sizes, pieces: Pieces) -> Row:
    steps = [pieces.once(f"step {back}", measure_step, reading, back, sizes) for back in STEPS_BACK]

    def seconds(name: str) -> float:
        return float(sum(step[name]["seconds"] for step in steps) / len(steps))

    rows = [
        {"declaration": declaration, "name": f"{tolerance:g}", "seconds": seconds(name)}
        | dropping.combine([step[name] for step in steps])
        for declaration in DECLARATIONS
        for tolerance in MODEL_TOLERANCES
        for name in [f"{declaration} {tolerance:g}"]
    ]
    return {"tiled": seconds("tiled"), "rows": rows}


def forced(problem: Problem, method: str) -> Attention:
    return Attention(problem, method, relative_tolerance=RECOMMENDED)


def measure_normal(d: int, m: int, n: int, causal: bool, sizes: Sizes) -> Row:
    problem = replace(normal(4, 4, m, n, d), causal=causal)
    runs = dropping.contenders(problem, NORMAL_TOLERANCES)
    runs[QUANTIZED] = forced(problem, "quantized")
    # tiled runs twice, to show how far noise moves a ratio.
    runs["tiled again"] = Attention(problem, "tiled")
    times, rounds = interleave({x: run.run for x, run in runs.items()}, 2 * sizes.seconds)
    found = dropping.judge(runs[f"{RECOMMENDED:g}"], runs["tiled"])
    return {"d": d, "m": m, "n": n, "causal": causal, "rounds": rounds, "seconds": times} | found


def measure(sizes: Sizes, pieces: Pieces) -> Row:
    reading = readings(sizes)[0]

    def race(at: int) -> Row:
        layer = reading.layer(at)
        both = {SPARSE: forced(layer, "sparse"), QUANTIZED: forced(layer, "quantized")}
        return dropping.race_layer(dropping.contenders(layer, MODEL_TOLERANCES) | both, at)

    layers = [pieces.once(f"layer {at}", race, at) for at in range(reading.layer_count())]
    decoding = measure_decoding(reading, sizes, pieces)
    n = 2 * sizes.trial
    shapes = ((n, n, False), (n, n, True), (n // 4, n // 4, True), (n // 64, n, True))
    normals = [
        pieces.once(f"normal {d} {shape}", measure_normal, d, *shape, sizes)
        for d in (64, 128)
        for shape in shapes
    ]
    prefill = dropping.summarise(layers)
    return {"tokens": reading.tokens, "prefill": prefill, "decoding": decoding, "normal": normals}


def gain(part: Row, name: str, declaration: str | None = None) -> str:
    """The speed over tiled, in prefill or with that declaration in decoding."""
    rows = (row for row in part["rows"] if row.get("declaration") == declaration)
    seconds = next(row["seconds"] for row in rows if row["name"] == name)
    return f"{part['tiled'] / seconds:.2f}×"


def details(part: Row) -> str:
    first = ["Declaration"] if "declaration" in part["rows"][0] else []
    body = (
        [row[name.lower()] for name in first]
        + [row["name"], milliseconds(row["seconds"]), *dropping.cells(row)]
        for row in part["rows"]
    )
    return table([*first, "Tolerance", "Time", *dropping.HEADER], body)


def on_normal_data(rows: list[Row]) -> list[str]:
    about = """
        On 4 heads of normal Q and K, few keys are faint, so only the integers can gain. The last
        column is the speed of a second `tiled` in the same rounds, which shows the noise."""
    names = [*(f"{x:g}" for x in NORMAL_TOLERANCES), QUANTIZED, "tiled again"]
    body = (
        [row["d"], f"{row['m']:,}", f"{row['n']:,}", "yes" if row["causal"] else "no"]
        + [f"{row['seconds']['tiled'] / row['seconds'][name]:.2f}×" for name in names]
        for row in rows
    )
    header = ["d", "Queries", "Keys", "Causal", *(f"At {x:g}" for x in NORMAL_TOLERANCES)]
    header += [QUANTIZED, "`tiled` again"]
    return [paragraph(about), table(header, body)]


def render(result: Row, _plots: Path) -> Section:
    prefill, decoding = result["prefill"], result["decoding"]
    source = f"""
        The speed of `Method::automatic` over `tiled`, on Q, K and V of all
        {prefill["rows"][0]["heads"]} heads of SmolLM2-135M after {result["tokens"]:,} tokens of
        prose: 9 query heads on 3 key heads, d = 64, causal. The kernels were tuned on
        these heads. Prefill is a call for each layer, in float; the contenders take turns layer by
        layer, with one run each, and their times are summed. A step of decoding reads
        the half caches of all layers in turn, aligned to {CACHE_LINE} bytes, with Q and the output
        in float; times are averaged over {len(STEPS_BACK)} steps near the end of the text. Here and
        on normal data, the contenders run back to back and the median ratio in a round counts.
        `value_bound` is the layer's largest entry of V. `value_bounds` come from `bound_values()`,
        whose time is left out, since a step calls it on one token."""
    speeds = (
        [x, gain(prefill, x), *(gain(decoding, x, name) for name in DECLARATIONS)]
        for x in (f"{tolerance:g}" for tolerance in MODEL_TOLERANCES)
    )
    header = ["Relative tolerance", "Prefill", "Step, nothing declared", "Step, `value_bound`"]
    worst = max(row["over_bound"] for part in (prefill, decoding) for row in part["rows"])
    findings = f"""
        Forced on every head, {SPARSE} runs prefill at {gain(prefill, SPARSE)}, and {QUANTIZED} at
        {gain(prefill, QUANTIZED)}. [Performance](performance.md#integer-products) says what limits
        that. No head's error is over {worst:.3f} of its reported bound.
        Keys are dropped one at a time because whole tiles can rarely be: on 3,072 tokens, even
        with the true weights known, 3% of the tiles of 128 queries by 96 keys could go for 0.001 of
        each row's weight, and 9% of those of 16 by 96."""
    low, middle, high = prefill["logit_bounds"]
    legend = f"""
        {dropping.LEGEND} The outputs have a root mean square (RMS) of
        {prefill["output_rms"]:.2f}, and the largest entry of V is {prefill["largest_value"]:.0f}.
        `Report::logit_bound` runs from {low:.0f} to {high:.0f}, with median {middle:.0f}, which is
        beyond any expansion."""
    tables = [
        paragraph(legend),
        "## Prefill",
        f"`tiled` takes {milliseconds(prefill['tiled'])} ms.",
        details(prefill),
        "## A step of decoding",
        f"`tiled` takes {milliseconds(decoding['tiled'])} ms. Each step's heads count anew.",
        details(decoding),
    ]
    usual = f"{RECOMMENDED:g}"
    headline = (
        f"At a relative tolerance of {usual}, prefill is {gain(prefill, usual)} as fast as "
        f"`tiled`, and decoding with `value_bounds` {gain(decoding, usual, DECLARATIONS[2])}"
    )
    text = [paragraph(source), table([*header, "Step, `value_bounds`"], speeds)]
    text += [paragraph(findings), *on_normal_data(result["normal"])]
    return Section("All heads of SmolLM2", headline, text, tables=tables)

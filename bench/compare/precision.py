"""The section on prefill in which everyone may use their fastest arithmetic."""

from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from itertools import product
from pathlib import Path

from library import Attention
from page import PEERS, Row, Section, milliseconds, paragraph, ratio, table
from peers import MODULES, best_form
from pieces import Pieces
from problem import normal
from sizes import RECOMMENDED, Sizes
from timing import alternate

HEADS = 8
OURS = ("`tiled`", f"fastrope at {RECOMMENDED:g}")
# Further off than this, a contender has computed something else.
MOST_ERROR = 0.05


def measure_shape(d: int, causal: bool, sizes: Sizes) -> Row:
    problem = replace(normal(HEADS, HEADS, sizes.masked, sizes.masked, d), causal=causal)
    contenders = {
        OURS[0]: Attention(problem, "tiled").contender(),
        OURS[1]: Attention(problem, "automatic", relative_tolerance=RECOMMENDED).contender(),
    }
    for peer in PEERS:
        contenders[f"{peer}, float"] = best_form(peer, problem, sizes)
        if build := getattr(import_module(MODULES[peer]), "in_bfloat16", None):
            with suppress(NotImplementedError):
                contenders[f"{peer}, bfloat16"] = build(problem)
    timings, _ = alternate(contenders, 4 * sizes.seconds)
    expected = contenders[OURS[0]].output()
    errors = {
        name: float(problem.relative_errors(contender.output(), expected).max())
        for name, contender in contenders.items()
    }
    if not all(error <= MOST_ERROR for error in errors.values()):
        raise RuntimeError(f"the outputs differ from tiled's by {errors}")
    seconds = {name: timing.seconds for name, timing in timings.items()}
    return {"d": d, "causal": causal, "seconds": seconds, "errors": errors}


def measure(sizes: Sizes, pieces: Pieces) -> Row:
    shapes = product((64, 128), (False, True))
    rows = [pieces.once(str(shape), measure_shape, *shape, sizes) for shape in shapes]
    return {"n": sizes.masked, "rows": rows}


def over_fastest_peer(row: Row, ours: str) -> float:
    peers = (seconds for name, seconds in row["seconds"].items() if name not in OURS)
    return float(min(peers) / row["seconds"][ours])


def render(result: Row, _plots: Path) -> Section:
    rows = result["rows"]
    method = f"""
        {HEADS} heads of {result["n"]:,} normal tokens, with times in milliseconds. fastrope has a
        relative tolerance, and each peer is also tried in bfloat16 if it offers that on the
        processor. The error is the largest against `tiled`, on values of ±1."""
    header = ["", *(f"d = {row['d']}" + (", causal" if row["causal"] else "") for row in rows)]
    body = (
        [name, *(milliseconds(row["seconds"][name]) for row in rows)]
        + [f"{error:.0e}" if (error := max(row["errors"][name] for row in rows)) else "–"]
        for name in rows[0]["seconds"]
    )
    elsewhere = """
        The other sections hold the peers to float arithmetic. bfloat16 is fast only on a processor
        that has products for it, and its error has no bound. On such a processor `tiled` loses: on
        a Zen 5, without a mask, OpenVINO in bfloat16 takes 0.74 (d = 64) and 0.64 (d = 128) of its
        time. `quantized` has not been timed against that."""

    def span(ours: str) -> str:
        gains = [over_fastest_peer(row, ours) for row in rows]
        return f"{ratio(min(gains))} to {ratio(max(gains))}"

    headline = (
        f"Over the fastest peer in any precision, `tiled` runs at {span(OURS[0])}, and a relative "
        f"tolerance of {RECOMMENDED:g} at {span(OURS[1])}"
    )
    text = [paragraph(method), table([*header, "Error"], body), paragraph(elsewhere)]
    return Section("Each in its fastest precision", headline, text)

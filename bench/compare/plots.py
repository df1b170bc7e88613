"""The pictures."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

from page import Row
from sizes import TOLERANCE

# Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = {
    "naive": "#777777",
    "PyTorch": "#D55E00",
    "ONNX Runtime": "#E69F00",
    "OpenVINO": "#56B4E9",
    "tiled": "#0072B2",
    "fft": "#CC79A7",
    "low_rank": "#009E73",
}
MARKERS = dict(zip(COLOURS, "v^sXDPo", strict=True))


def canvas(width: float, height: float) -> Any:
    return Figure(figsize=(width, height), dpi=120, layout="constrained")


def tidy(axes: Any) -> None:
    axes.grid(color="#e4e4e4")
    axes.spines[["top", "right"]].set_visible(False)
    axes.minorticks_off()


def time_against_length(rows: Sequence[Row], names: Sequence[str], path: Path) -> None:
    figure = canvas(8, 5)
    axes = figure.subplots()
    for name in names:
        runs = [(row["n"], row[name]) for row in rows if name in row]
        if not runs:
            continue
        style = {"color": COLOURS[name], "marker": MARKERS[name]}
        axes.plot([n for n, _ in runs], [run["seconds"] for _, run in runs], label=name, **style)
        for n, run in runs:
            if run.get("scaled"):
                axes.plot(n, run["seconds"], markerfacecolor="white", **style)
    axes.plot([], [], "o", color="black", markerfacecolor="white", label="scaled from a slice")
    axes.set_xscale("log", base=2)
    axes.set_yscale("log")
    axes.set_xticks([row["n"] for row in rows], [f"{row['n']:,}" for row in rows])
    axes.set(xlabel="tokens, n", ylabel="seconds")
    axes.set_title(f"One head, d = 8, Q and K in ±1; fft and low_rank at tolerance {TOLERANCE:g}")
    tidy(axes)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path)


def winners(cells: Sequence[Row], n: int, path: Path) -> None:
    figure = canvas(8, 4.4)
    axes = figure.subplots()
    dimensions = sorted({cell["d"] for cell in cells})
    logit_sizes = sorted({cell["logit_size"] for cell in cells})
    gains = [cell["seconds"]["tiled"] / min(cell["seconds"].values()) for cell in cells]
    for cell, gain in zip(cells, gains, strict=True):
        x, y = logit_sizes.index(cell["logit_size"]), dimensions.index(cell["d"])
        winner = min(cell["seconds"], key=cell["seconds"].get)
        depth = 0.15 + 0.6 * math.log(gain) / math.log(max(*gains, 2))
        colour = to_rgba(COLOURS[winner], depth)
        axes.bar(x, 1, 1, y - 0.5, color=colour, edgecolor="white", linewidth=2)
        gain_line = "" if winner == "tiled" else f"\n{gain:.{1 if gain < 10 else 0}f}×"
        axes.text(x, y, winner + gain_line, ha="center", va="center")
    axes.set_xticks(range(len(logit_sizes)), [f"{size:g}" for size in logit_sizes])
    axes.set_yticks(range(len(dimensions)), dimensions)
    axes.set(xlabel="bound on the logits, R", ylabel="head size, d")
    axes.set_title(f"Fastest method and its speed over tiled, n = {n:,}, tolerance {TOLERANCE:g}")
    axes.margins(0)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    figure.savefig(path)


def accuracy(sweeps: Sequence[Row], path: Path) -> None:
    figure = canvas(9, 4.4)
    for axes, scalar in zip(figure.subplots(1, 2), ("float", "double"), strict=True):
        own = [sweep for sweep in sweeps if sweep["type"] == scalar]
        asked = [point["tolerance"] for point in own[0]["points"]]
        axes.loglog(asked, asked, color="black", linewidth=1, label="tolerance")
        for sweep in own:
            points = [point for point in sweep["points"] if "refusal" not in point]
            x = [point["tolerance"] for point in points]
            name = f"{sweep['method']} on {sweep['workload']}"
            style = {"color": COLOURS[sweep["method"]], "marker": MARKERS[sweep["method"]]}
            bounds, errors = ([p[key] for p in points] for key in ("error_bound", "error"))
            axes.plot(x, bounds, label=f"{name}: reported bound", **style)
            axes.plot(x, errors, "--", label=f"{name}: measured error", mfc="white", **style)
        axes.set_xticks(asked)
        axes.invert_xaxis()
        axes.set(title=scalar, xlabel="requested tolerance", ylabel="largest absolute error")
        tidy(axes)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    order = [*range(1, len(labels)), 0]
    entries = ([handles[at] for at in order], [labels[at] for at in order])
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path)


def model_study(readings: Sequence[Row], path: Path) -> None:
    figure = canvas(11, 4.2)
    speed, error, perplexity = figure.subplots(1, 3, sharex=True)
    asked = [row["tolerance"] for row in readings[0]["scores"]]
    models = list(dict.fromkeys(reading["model"] for reading in readings))
    for reading in readings:
        colour = (COLOURS["tiled"], COLOURS["PyTorch"])[models.index(reading["model"])]
        style: Row = {"color": colour, "marker": "o"}
        if reading["text"] == "code":
            style |= {"linestyle": "--", "marker": "s", "markerfacecolor": "white"}
        name = f"{reading['model']}, {reading['tokens']:,} tokens of {reading['text']}"
        rows, scores = reading["rows"], reading["scores"]
        at = [row["tolerance"] for row in scores]
        speed.plot(at, [reading["tiled"] / row["seconds"] for row in rows], label=name, **style)
        error.plot(at, [row["error"] or math.nan for row in rows], **style)
        changes, spreads = ([100 * x[key] for x in scores] for key in ("change", "standard_error"))
        perplexity.errorbar(at, changes, spreads, capsize=3, elinewidth=0.8, **style)
    reference = {"color": "black", "linewidth": 1, "zorder": 1.8}
    speed.axhline(1, **reference)
    perplexity.axhline(0, **reference)
    error.loglog(asked, asked, label="the tolerance", **reference)
    perplexity.set_ylabel("% ± standard error; linear within ±0.1")
    perplexity.set_yscale("symlog", linthresh=0.1)
    perplexity.yaxis.set_major_formatter("{x:g}")
    error.legend(frameon=False)
    speed.set_title("Speed of attention over tiled")
    error.set_title("Largest error, over the head's largest |V|")
    perplexity.set_title("Change in perplexity")
    for axes in figure.axes:
        axes.set_xticks(asked, [f"{x:g}" for x in asked])
        axes.set_xlabel("relative tolerance")
        tidy(axes)
    entries = speed.get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path)

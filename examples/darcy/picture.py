"""Draws a field, its pressure and the error of a prediction."""

from pathlib import Path

import flow
import numpy as np
from matplotlib.figure import Figure


def _read(path: Path) -> flow.Field:
    array: flow.Field = np.load(path).astype(np.float64)
    if array.ndim != 2:
        raise ValueError(f"{path}: the shape is {array.shape}; it must be (rows, columns)")
    return array


def draw(field: Path, solution: Path, prediction: Path, output: Path) -> None:
    a, true, found = _read(field), _read(solution), _read(prediction)
    for path, array in ((solution, true), (prediction, found)):
        if array.shape != a.shape:
            raise ValueError(f"{path}: the shape is {array.shape}; it must be {a.shape}")
    error = 100 * (found - true) / true.max()
    largest = np.abs(error).max()
    panels = [
        (f"Permeability, {a.shape[0]} × {a.shape[1]} cells", a, "Greys", 0, 1.25 * flow.HIGH),
        ("Pressure, by the solver", true, "viridis", 0, true.max()),
        ("Pressure, by attention", found, "viridis", 0, true.max()),
        ("Error, % of the peak pressure", error, "RdBu_r", -largest, largest),
    ]
    figure = Figure(figsize=(10, 3.1), layout="constrained")
    for axes, (title, values, colours, low, high) in zip(
        figure.subplots(1, len(panels)), panels, strict=True
    ):
        image = axes.imshow(values, cmap=colours, vmin=low, vmax=high)
        axes.set(xticks=[], yticks=[])
        axes.set_title(title, fontsize=10)
        ticks = [flow.LOW, flow.HIGH] if values is a else None
        figure.colorbar(image, location="bottom", shrink=0.85, pad=0.03, ticks=ticks)
    figure.savefig(output, dpi=100)

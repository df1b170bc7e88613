"""The section on what a tolerance does to a model's predictions. It times nothing."""

from functools import lru_cache
from importlib import import_module
from typing import Any

from corpus import Reading, readings
from page import Row
from pieces import Pieces
from sizes import MODEL_TOLERANCES, RECOMMENDED, Sizes


@lru_cache(maxsize=1)
def scorer(reading: Reading) -> Any:
    return import_module("forward").Scorer(reading)  # PyTorch takes long to import.


def score(reading: Reading, tolerance: float | None, whole: bool) -> Row:
    """At a relative tolerance, or for None with PyTorch's attention in bfloat16."""
    row: Row = scorer(reading).score(tolerance, whole)
    if tolerance is None:
        row |= import_module("forward").bfloat16_errors(reading)
    print(f"  {reading.name} at {tolerance or 'bfloat16'}: {row['change']:+.3%}")
    return {"model": reading.model, "text": reading.text, "tolerance": tolerance} | row


def measure(sizes: Sizes, pieces: Pieces) -> Row:
    rows = [
        pieces.once(f"{reading.name} at {tolerance}", score, reading, tolerance, False)
        for reading in readings(sizes)
        for tolerance in (*MODEL_TOLERANCES, None)
    ]
    whole = pieces.once("the whole text", score, readings(sizes)[0], RECOMMENDED, True)
    return {"tail": sizes.tail, "rows": rows, "whole": whole}

"""The section on what a tolerance does to a model's predictions. It times nothing."""

from functools import lru_cache
from importlib import import_module
from typing import Any

from corpus import Reading, readings
from page import Row
from pieces import Pieces
from sizes import MODEL_TOLERANCES, WHOLE_TOLERANCES, Sizes


@lru_cache(maxsize=1)
def scorer(reading: Reading) -> Any:
    return import_module("forward").Scorer(reading)  # PyTorch takes long to import.


def score(reading: Reading, tolerance: float, whole: bool) -> Row:
    row: Row = scorer(reading).score(tolerance, whole)
    print(f"  {reading.name} at {tolerance:g}: {row['change']:+.3%}")
    return {"model": reading.model, "text": reading.text, "tolerance": tolerance} | row


def measure(sizes: Sizes, pieces: Pieces) -> Row:
    rows = [
        pieces.once(f"{reading.name} at {tolerance:g}", score, reading, tolerance, False)
        for reading in readings(sizes)
        for tolerance in MODEL_TOLERANCES
    ]
    whole = [
        pieces.once(f"the whole text at {x:g}", score, readings(sizes)[0], x, True)
        for x in WHOLE_TOLERANCES
    ]
    return {"tail": sizes.tail, "rows": rows, "whole": whole}

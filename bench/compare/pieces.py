"""Lets a long section stop between its pieces, and go on from there in a later run."""

import json
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from zlib import crc32

import fastrope

from page import Row
from sizes import THREADS, Sizes

# For what is too large for the repository: it lies in the virtual environment.
STORE = Path(sys.prefix) / "fastrope-store"


class OutOfTimeError(Exception):
    """The run's time is up. The finished pieces are kept."""


class Pieces:
    """The finished pieces of a section, which count only for the same build, threads and sizes."""

    def __init__(self, section: str, sizes: Sizes, deadline: float = math.inf) -> None:
        modules = sorted(Path(fastrope.__file__).parent.glob("*.so"))
        build = [crc32(module.read_bytes()) for module in modules]
        self.path = STORE / f"{section}-{crc32(repr((build, THREADS, sizes)).encode()):08x}.json"
        self.deadline = deadline
        self.done: dict[str, Row] = json.loads(self.path.read_text()) if self.path.exists() else {}

    def once(self, name: str, measure: Callable[..., Row], *arguments: object) -> Row:
        if name not in self.done:
            if time.perf_counter() > self.deadline:
                raise OutOfTimeError(f"stopped before {name}")
            self.done[name] = measure(*arguments)
            STORE.mkdir(exist_ok=True)
            unfinished = self.path.with_suffix(".partial")
            unfinished.write_text(json.dumps(self.done))
            unfinished.replace(self.path)
        return self.done[name]

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)

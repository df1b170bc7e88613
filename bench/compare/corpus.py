"""The trained models, the texts that they read, and the files that keep their activations."""

import inspect
import os
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from pydoc_data.topics import topics

import numpy as np

from page import Row
from pieces import STORE
from problem import Problem
from sizes import Sizes

SMOLLM2 = "SmolLM2-135M"
GEMMA = "Gemma 3 270M"
TEXTS = ("prose", "code")
# Chapters of Python's language reference that are mostly running text.
TOPICS = ["objects", "execmodel", "exceptions", "import", "calls", "types"]
TOPICS += ["compound", "specialnames", "comparisons", "assignment"]
MODULES = ("argparse", "tarfile")


def text(kind: str) -> str:
    """No paragraph of the prose comes twice, since a model would only copy it."""
    if kind == "code":
        return "\n".join(inspect.getsource(import_module(name)) for name in MODULES)
    paragraphs = "\n\n".join(topics[topic] for topic in TOPICS).split("\n\n")
    return "\n\n".join(dict.fromkeys(" ".join(paragraph.split()) for paragraph in paragraphs))


def model_source(model: str) -> tuple[str, Row]:
    """The arguments of `from_pretrained`. FASTROPE_GEMMA may name a folder or a GGUF file."""
    if model == SMOLLM2:
        return "HuggingFaceTB/SmolLM2-135M", {}
    place = os.environ.get("FASTROPE_GEMMA", "google/gemma-3-270m")
    if place.endswith(".gguf"):
        return str(Path(place).parent), {"gguf_file": Path(place).name, "local_files_only": True}
    return place, {}


def weights_name(model: str) -> str:
    """The last part of the name of the model's file, folder or place on the Hub."""
    place, arguments = model_source(model)
    return str(arguments.get("gguf_file", Path(place).name))


@dataclass(frozen=True)
class Reading:
    """A model on the first `tokens` of a text, of which the last `tail` are studied."""

    model: str
    text: str
    tokens: int
    tail: int

    @property
    def name(self) -> str:
        return f"{self.model}, {self.text}"

    @property
    def folder(self) -> Path:
        return STORE / f"{weights_name(self.model)}-{self.text}-{self.tokens}-{self.tail}"

    def keep(self, layers: list[Problem]) -> None:
        unfinished = self.folder.with_name(self.folder.name + ".partial")
        unfinished.mkdir(parents=True, exist_ok=True)
        for at, layer in enumerate(layers):
            arrays: Row = {"q": layer.q, "k": layer.k, "v": layer.v}
            np.savez(unfinished / f"{at}.npz", base=layer.base, window=layer.window, **arrays)
        unfinished.replace(self.folder)

    def layer_count(self) -> int:
        """Runs the model first, if its activations are not kept yet."""
        if not self.folder.exists():
            import_module("forward").read_exactly(self)  # PyTorch takes long to import.
        return len(list(self.folder.iterdir()))

    def layer(self, at: int) -> Problem:
        """What a layer's attention got in the exact run. Q and K are not rotated."""
        with np.load(self.folder / f"{at}.npz") as kept:
            q, k, v = (kept[name] for name in "qkv")
            return Problem(q, k, v, True, base=float(kept["base"]), window=int(kept["window"]))


def readings(sizes: Sizes) -> list[Reading]:
    smollm2 = [Reading(SMOLLM2, kind, sizes.smollm2, sizes.tail) for kind in TEXTS]
    return [*smollm2, Reading(GEMMA, "prose", sizes.gemma, sizes.tail)]

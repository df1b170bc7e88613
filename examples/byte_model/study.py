"""What the bounded heads are worth: the held-out loss of each kind of global head, over seeds."""

import statistics
import time
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import checkpoint
import torch
from model import ByteModel
from training import Corpus, Recipe, held_out_bits, scored_pieces, train

# A piece's first bytes lack even a window of text, which is no fault of the global heads.
WARM_UP_BYTES = 256


def gain_from_one_context(model: ByteModel, corpus: Corpus, in_pieces: torch.Tensor) -> float:
    """The bits per byte saved on the scored pieces if all the held-out text is one context."""
    with torch.no_grad():
        whole = scored_pieces(model(corpus.held_out[None])[0], in_pieces.shape[1])
    return float((in_pieces - whole)[:, min(WARM_UP_BYTES, whole.shape[1] // 2) :].mean())


def spread(numbers: Sequence[float], sign: str = "") -> str:
    """The mean and the standard deviation."""
    if not numbers:
        return ""
    mean = f"{statistics.mean(numbers):{sign}.4f}"
    return mean if len(numbers) == 1 else f"{mean} ± {statistics.stdev(numbers):.4f}"


def compare(
    corpus: Corpus, recipe: Recipe, kinds: Sequence[str], seeds: Sequence[int], folder: Path
) -> None:
    """Prints a table, and leaves the checkpoints of the bounded models in the folder."""
    bits, gains, seconds = (defaultdict[str, list[float]](list) for _ in range(3))
    for seed in seeds:
        for kind in kinds:
            start = time.process_time()
            model = train(corpus, recipe, kind, seed)
            seconds[kind].append(time.process_time() - start)
            in_pieces = held_out_bits(model, corpus, recipe.context)
            bits[kind].append(float(in_pieces.mean()))
            print(f"{kind}, seed {seed}: {bits[kind][-1]:.4f} held out", flush=True)
            if kind == "bounded":
                checkpoint.save(model, corpus.known_bytes(), folder / f"seed_{seed}.bin")
                gains[kind].append(gain_from_one_context(model, corpus, in_pieces))
                print(f"{kind}, seed {seed}: one context saves {gains[kind][-1]:+.4f}", flush=True)

    print(f"\n| Global heads | Bits per byte | Less {kinds[0]}, seed by seed ", end="")
    print("| Saved by one context | Processor time |\n|---|---|---|---|---|")
    for kind in kinds:
        paired = [own - first for own, first in zip(bits[kind], bits[kinds[0]], strict=True)]
        cells = (
            kind,
            spread(bits[kind]),
            spread(paired, "+") if kind != kinds[0] else "",
            spread(gains[kind], "+"),
            f"{statistics.mean(seconds[kind]):.0f} s",
        )
        print("|", " | ".join(cells), "|")

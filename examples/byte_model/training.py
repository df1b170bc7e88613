"""The text, the training loop and the held-out loss."""

import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from model import GLOBAL_HEADS, ByteModel, Config

HELD_OUT_BYTES = 2**20
PIECE_STEP = 4  # Of the held-out text's pieces, every fourth is scored.


@dataclass(frozen=True)
class Recipe:
    steps: int = 400
    context: int = 4096  # Each step takes one passage of this many bytes.


def as_tensor(text: bytes) -> torch.Tensor:
    return torch.from_numpy(np.frombuffer(text, np.uint8).copy())


class Corpus:
    """A text whose end is held out: 2**20 bytes, or a quarter if that is less."""

    def __init__(self, path: Path | None, context: int) -> None:
        """Without a path, it is the King James Bible of Debian's package bible-kjv."""
        if path is None:
            whole_bible = ["bible", "-l0", "gen1:1-rev22:21"]  # -l0: a verse on each line
            text = subprocess.run(whole_bible, capture_output=True, check=True).stdout
        else:
            text = path.read_bytes()
        held_out = min(HELD_OUT_BYTES, len(text) // 4)
        if held_out < context:
            raise ValueError(
                f"the text has {len(text)} bytes and {held_out} are held out; that must be at "
                f"least the context of {context}"
            )
        self.training, self.held_out = as_tensor(text[:-held_out]), as_tensor(text[-held_out:])

    def known_bytes(self) -> list[int]:
        return [int(value) for value in np.unique(self.training.numpy())]


class Optimiser:
    """Muon for the layers, which in so few steps gets much further than Adam; Adam for the rest."""

    def __init__(self, model: ByteModel, steps: int) -> None:
        ends = [
            {"params": model.embedding.parameters(), "lr": 0.1},
            {"params": model.classifier.parameters(), "lr": 0.01},
        ]
        self.parts = [
            torch.optim.Adam(ends, betas=(0.9, 0.95)),
            torch.optim.Muon(model.layers.parameters(), lr=0.02, momentum=0.9, weight_decay=0.0),
        ]

        def share_of_rate(step: int) -> float:
            """Rises for ten steps, and falls to 0 over the last two thirds."""
            return min((step + 1) / 10, 1, 1.5 * (steps - step) / steps)

        self.schedules = [
            torch.optim.lr_scheduler.LambdaLR(part, share_of_rate) for part in self.parts
        ]

    def step(self, loss: torch.Tensor) -> None:
        torch.autograd.backward(loss)
        for part, schedule in zip(self.parts, self.schedules, strict=True):
            part.step()
            part.zero_grad()
            schedule.step()


def train(corpus: Corpus, recipe: Recipe, heads: str, seed: int) -> ByteModel:
    """The seed decides the first weights and the passages, alike for every kind of head."""
    torch.manual_seed(seed)
    model = ByteModel(Config(), GLOBAL_HEADS[heads])
    optimiser = Optimiser(model, recipe.steps)
    passages = shuffled_passages(corpus.training, recipe)
    start, recent = time.process_time(), []
    for step, passage in enumerate(passages, 1):
        loss = model(passage[None]).mean()
        optimiser.step(loss)
        recent.append(loss.item())
        if step % 50 == 0 or step == recipe.steps:
            print(
                f"{heads}, seed {seed}: step {step} of {recipe.steps}, {np.mean(recent):.3f} bits "
                f"per byte, {time.process_time() - start:.0f} s of processor time",
                flush=True,
            )
            recent.clear()
    return model


def shuffled_passages(text: torch.Tensor, recipe: Recipe) -> list[torch.Tensor]:
    """One for each step. None comes again before all have come."""
    pieces = text.unfold(0, recipe.context, recipe.context)
    order: list[int] = []
    while len(order) < recipe.steps:
        order += torch.randperm(len(pieces)).tolist()
    return [pieces[index] for index in order[: recipe.steps]]


def scored_pieces(along_text: torch.Tensor, context: int) -> torch.Tensor:
    """The pieces that the held-out loss is taken on, as (pieces, context)."""
    return along_text.unfold(0, context, PIECE_STEP * context)


def held_out_bits(model: ByteModel, corpus: Corpus, context: int) -> torch.Tensor:
    """The bits of each byte of the scored pieces, where each piece is a context of its own."""
    with torch.no_grad():
        return torch.cat([model(piece[None]) for piece in scored_pieces(corpus.held_out, context)])

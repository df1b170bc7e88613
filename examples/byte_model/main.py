"""Trains a byte-level language model with bounded heads, and measures it. See docs/training.md."""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import checkpoint
import fastrope
import study
import torch
from model import GLOBAL_HEADS
from training import Corpus, Recipe, as_tensor, held_out_bits, train

import timing

HERE = Path(__file__).resolve().parent
BUILD = HERE.parents[1] / "build-train"
Parser = argparse.ArgumentParser


def positive(word: str) -> int:
    if not word.isdecimal() or int(word) < 1:
        raise argparse.ArgumentTypeError(f"{word!r} is not a whole number above 0")
    return int(word)


def writable(path: Path) -> Path:
    """Fails now, if writing would fail after minutes of work."""
    if path.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder")
    path.parent.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=path.parent).close()
    return path


def run_model(args: argparse.Namespace) -> None:
    corpus, output = Corpus(args.text, args.context), writable(args.output)
    model = train(corpus, Recipe(args.steps, args.context), "bounded", args.seed)
    checkpoint.save(model, corpus.known_bytes(), output)
    bits = held_out_bits(model, corpus, args.context).mean()
    print(f"{bits:.4f} bits per byte on held-out text. Wrote {output}")


def run_study(args: argparse.Namespace) -> None:
    if len(set(args.heads)) < len(args.heads) or len(set(args.seeds)) < len(args.seeds):
        raise ValueError("--heads and --seeds must not repeat a value")
    corpus = Corpus(args.text, args.context)
    writable(args.output / "seed.bin")
    study.compare(corpus, Recipe(args.steps, args.context), args.heads, args.seeds, args.output)


def run_score(args: argparse.Namespace) -> None:
    model, text = checkpoint.load(args.checkpoint), as_tensor(args.file.read_bytes())
    if len(text) == 0:
        raise ValueError(f"{args.file} is empty, so it has no bits per byte")
    with torch.no_grad():
        print(f"bits per byte {model(text[None]).double().mean():.5f}")


def run_steps(args: argparse.Namespace) -> None:
    text = Corpus(None, Recipe.context).held_out
    timing.plot_steps(checkpoint.load(HERE / "bible.bin"), text, writable(args.output))


def make_parser(shared: Parser) -> Parser:
    parser = Parser(prog="scripts/train", description=__doc__, parents=[shared])
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Callable[[argparse.Namespace], None], job: str) -> Parser:
        one = commands.add_parser(name, help=job, description=job, parents=[shared])
        one.set_defaults(run=run)
        return one

    def add(to: Parser, name: str, default: object, meaning: str, **rules: Any) -> None:
        to.add_argument(name, default=default, help=meaning + " [%(default)s]", **rules)

    model = command("model", run_model, "train the model; this is the default command")
    compare = command("study", run_study, "compare kinds of global heads, over seeds")
    for one in (model, compare):
        one.add_argument("--text", type=Path, help="a file to learn [the King James Bible]")
        add(one, "--steps", Recipe.steps, "steps, of one passage each", type=positive)
        add(one, "--context", Recipe.context, "bytes in a passage", type=positive)
    add(model, "--seed", 0, "decides the first weights and the passages", type=int)
    add(model, "--output", BUILD / "model.bin", "the checkpoint to write", type=Path)
    add(compare, "--seeds", [0, 1, 2], "a run for each", type=int, nargs="+")
    kinds = list(GLOBAL_HEADS)
    add(compare, "--heads", kinds, "the kinds to compare", choices=kinds, nargs="+")
    add(compare, "--output", BUILD, "a folder for the bounded models' checkpoints", type=Path)

    score = command("score", run_score, "score a file as one context, in PyTorch")
    score.add_argument("checkpoint", type=Path)
    score.add_argument("file", type=Path)
    steps = command("steps", run_steps, "plot the time of a training step against the context")
    add(steps, "--output", BUILD / "training.png", "the picture to write", type=Path)
    command("sizes", lambda _: timing.print_sizes(), "time the layer's head sizes and bounds")
    return parser


def main(words: list[str]) -> None:
    shared = Parser(prog="scripts/train", add_help=False)  # may stand before or after the command
    shared.add_argument("--threads", type=positive, help="threads to use [PyTorch's choice]")
    settings, words = shared.parse_known_args(words)
    if not words or (words[0].startswith("-") and words[0] not in ("-h", "--help")):
        words = ["model", *words]
    args = make_parser(shared).parse_args(words)
    if settings.threads:
        torch.set_num_threads(settings.threads)
    try:
        args.run(args)
    except (OSError, ValueError, subprocess.CalledProcessError, fastrope.Error) as error:
        sys.exit(f"scripts/train: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main(sys.argv[1:])

"""Trains a neural operator for Darcy flow, and compares it with others. See docs/darcy.md."""

import argparse
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import data
import fastrope
import flow
import numpy as np
import picture
import solver_study
import study
import torch
import weights
from fitting import BATCH, mean_error, train
from network import Transformer
from rivals import MODELS

BUILD = Path(__file__).resolve().parents[2] / "build-darcy"
Parser = argparse.ArgumentParser


def at_least(least: int) -> Callable[[str], int]:
    def parse(word: str) -> int:
        if not word.isdecimal() or int(word) < least:
            raise argparse.ArgumentTypeError(f"{word!r} is not a whole number of {least} or more")
        return int(word)

    return parse


def writable(folder: Path) -> Path:
    """Fails now, if writing into the folder would fail after minutes of work."""
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    return folder


def run_train(args: argparse.Namespace) -> None:
    folder = writable(args.output)
    torch.manual_seed(args.seed)
    network = Transformer()
    train(network, data.training_sets(args.steps * BATCH), args.steps, args.seed)
    weights.save(network, folder)
    for side in (24, 64):
        error = mean_error(network, data.test_set(side, study.TEST_FIELDS[side]))
        print(f"error on new fields of {side} x {side}: {error:.4f}")
    print(f"Wrote {folder}")


def run_field(args: argparse.Namespace) -> None:
    folder, a = writable(args.output), flow.random_field(args.number, args.side)
    np.save(folder / "field.npy", a.astype(np.float32))
    np.save(folder / "solution.npy", flow.solve(a).astype(np.float32))
    print(f"Wrote field.npy and solution.npy in {folder}")


def run_picture(args: argparse.Namespace) -> None:
    picture.draw(args.field, args.solution, args.prediction, args.output)


def run_study(args: argparse.Namespace) -> None:
    for name in ("models", "seeds", "sides"):
        values = getattr(args, name)
        if len(set(values)) < len(values):
            raise ValueError(f"--{name} is {values}; it must not repeat a value")
    task = study.package_task(args.wheel) if args.wheel else study.own_task(args.steps, args.sides)
    study.compare(task, args.models, args.seeds, args.steps, writable(args.output))


def make_parser() -> Parser:
    parser = Parser(prog="scripts/darcy", description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Callable[[argparse.Namespace], None], job: str) -> Parser:
        one = commands.add_parser(name, help=job, description=job)
        one.set_defaults(run=run)
        return one

    def add(to: Any, name: str, default: object, meaning: str, **rules: Any) -> None:
        to.add_argument(name, default=default, help=meaning + " [%(default)s]", **rules)

    model = command("train", run_train, "solve for training data, and train the operator")
    add(model, "--steps", 3000, f"steps, of {BATCH} fields each", type=at_least(1))
    add(model, "--seed", 0, "decides the first weights and the order of fields", type=at_least(0))
    add(model, "--output", BUILD / "weights", "the folder to write", type=Path)

    field = command("field", run_field, "write a random field and its solution")
    add(field, "--side", 1024, "cells on a side", type=at_least(1))
    add(field, "--number", 0, "which field; training takes those from 10000 on", type=at_least(0))
    add(field, "--output", BUILD, "the folder to write", type=Path)

    draw = command("picture", run_picture, "draw a field, its pressure and a prediction's error")
    for name in ("field", "solution", "prediction", "output"):
        draw.add_argument(name, type=Path)

    compare = command("study", run_study, "compare the operator with other models, over seeds")
    add(compare, "--steps", 1000, f"steps, of {BATCH} fields each", type=at_least(1))
    add(compare, "--seeds", [0, 1, 2], "a run for each", type=at_least(0), nargs="+")
    add(compare, "--models", list(MODELS), "those to compare", choices=list(MODELS), nargs="+")
    add(compare, "--output", BUILD / "study", "a folder for the finished runs", type=Path)
    source, sides = compare.add_mutually_exclusive_group(), list(study.TEST_FIELDS)
    add(source, "--sides", sides, "the test grids", choices=sides, type=int, nargs="+")
    source.add_argument("--wheel", type=Path, help="use the data in neuraloperator 0.3.0's wheel")

    command("solver", lambda _: solver_study.compare(), "time the solver on the study's fields")
    return parser


def main(words: list[str]) -> None:
    args = make_parser().parse_args(words or ["train"])
    try:
        args.run(args)
    except (OSError, EOFError, ValueError, fastrope.Error) as error:
        sys.exit(f"scripts/darcy: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main(sys.argv[1:])

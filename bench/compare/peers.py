"""Finds each peer's fastest form for a problem, and races the peers against tiled."""

import os
from dataclasses import replace
from importlib import import_module

import numpy as np

from library import Attention
from page import PEERS, Row
from problem import Array, Problem, distance
from sizes import Sizes
from timing import Contender, Form, alternate, take_turn

MEMORY = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
# Imported on first use, which takes seconds.
MODULES = dict(zip(PEERS, ("pytorch_forms", "onnx_forms", "openvino_forms"), strict=True))
RANKINGS: dict[object, list[Form]] = {}
# Forms that took 20 times as long as the peer's best on a cache, by type. They get no more tries.
HOPELESS: set[tuple[str, str, object]] = set()


def checked(
    name: str, problem: Problem, output: Array, expected: Array, allowed: float = 2e-4
) -> float:
    """The distance between two outputs. Raises if it is over `allowed` times the largest value."""
    if output.dtype == np.float16:
        allowed = max(allowed, 5e-3)
    difference = distance(output, expected)
    if difference > allowed * float(np.abs(problem.v).max()):
        raise RuntimeError(f"{name} differs from fastrope by {difference:.3g}")
    return difference


def folded(form: Form) -> Form:
    def build(problem: Problem) -> Contender:
        contender = form.build(problem.fold())
        return replace(contender, output=lambda: contender.output().reshape(problem.q.shape))

    return replace(form, name=f"{form.name}, folded", build=build)


def rank(peer: str, problem: Problem) -> list[Form]:
    """The forms that apply, fastest first."""
    known: list[Form] = import_module(MODULES[peer]).FORMS
    forms = [form for form in known if not form.only_folded]
    if problem.m < problem.n and len(problem.q) > len(problem.k):
        forms += [folded(form) for form in known]
        forms = [form for form in forms if (peer, form.name, problem.k.dtype) not in HOPELESS]
    if len(forms) == 1:
        return forms
    ours = Attention(problem, "tiled")
    ours.run()
    ranked: list[tuple[float, Form]] = []
    for form in forms:
        try:
            contender = form.build(problem)
        except NotImplementedError:
            continue
        seconds = take_turn(contender).seconds
        checked(f"{peer}'s {form.name}", problem, contender.output(), ours.output)
        # The first run pays for memory, but that does not make a form five times slower.
        if not ranked or seconds < 5 * min(best for best, _ in ranked):
            seconds = min(seconds, take_turn(contender).seconds)
        ranked.append((seconds, form))
    ranked.sort(key=lambda entry: entry[0])
    if problem.keys_rotated:
        slow = (form for seconds, form in ranked if seconds > 20 * ranked[0][0])
        HOPELESS.update((peer, form.name, problem.k.dtype) for form in slow)
    print(f"    {peer}:", "; ".join(f"{form.name} {1e3 * s:.3g} ms" for s, form in ranked))
    return [form for _, form in ranked]


def best_form(peer: str, problem: Problem, sizes: Sizes) -> Contender:
    is_large = problem.m * problem.n > sizes.trial**2
    trial = problem.first_tokens(sizes.trial) if is_large else problem
    key = (peer, trial.q.shape, trial.k.shape, trial.q.dtype, trial.causal, trial.mask is None)
    if key not in RANKINGS:
        RANKINGS[key] = rank(peer, trial)
    logits_fit = 4 * len(problem.q) * problem.m * problem.n <= MEMORY / 4
    for form in RANKINGS[key]:
        if logits_fit or not form.stores_logits(problem):
            contender = form.build(problem)
            if is_large and form.stores_logits(problem):
                take_turn(contender)  # Keeps the first touch of its memory out of the race.
            return replace(contender, form=form.name)
    raise RuntimeError(f"no form of {peer} runs on Q {problem.q.shape} and K {problem.k.shape}")


def race(
    problem: Problem, sizes: Sizes, others: dict[str, Contender], seconds: float
) -> tuple[Row, Array]:
    """Times and checks tiled and the peers, and times `others`. Also returns tiled's output."""
    contenders = {"tiled": Attention(problem, "tiled").contender()}
    contenders |= {peer: best_form(peer, problem, sizes) for peer in PEERS}
    timings, rounds = alternate(contenders | others, seconds)
    output = contenders["tiled"].output()
    row: Row = {name: {"seconds": timing.seconds} for name, timing in timings.items()}
    for peer in PEERS:
        row[peer]["without_rotation"] = timings[peer].without_rotation
        row[peer]["form"] = contenders[peer].form
        row[peer]["difference"] = checked(peer, problem, contenders[peer].output(), output)
    return row | {"rounds": rounds, "averaging_error": problem.averaging_error(output)}, output
